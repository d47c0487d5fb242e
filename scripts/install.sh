#!/usr/bin/env bash
# Installs a command unless it is on PATH: install.sh COMMAND APT_PACKAGE [BREW_PACKAGE]
set -euo pipefail
declare -r command="$1" apt_package="$2" brew_package="${3:-$2}"

if command -v "$command" >/dev/null; then
  exit 0
elif command -v apt-get >/dev/null; then
  echo "Installing $apt_package with apt" >&2
  declare -a as_root=(env DEBIAN_FRONTEND=noninteractive)
  [ "$(id -u)" = 0 ] || as_root=(sudo "${as_root[@]}")
  "${as_root[@]}" apt-get update -qq >&2
  "${as_root[@]}" apt-get install -y -qq --no-install-recommends "$apt_package" >&2
elif command -v brew >/dev/null; then
  brew install "$brew_package" >&2
else
  echo "$command is missing, and there is no apt or brew to install it with." >&2
  exit 1
fi
