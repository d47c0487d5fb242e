#!/usr/bin/env bash
# Installs Python packages into target/python, where the tests look for them, unless they are there:
# test-fetch-python.sh PACKAGE==VERSION
set -euo pipefail
cd "$(dirname "$0")/.."
declare -r package="$1" folder="$PWD/target/python"

if [ ! -e "$folder/$package" ]; then
  python3 -m pip --version >/dev/null 2>&1 || scripts/install.sh pip3 python3-pip python
  python3 -m pip install --quiet --disable-pip-version-check --upgrade --target "$folder" "$package" >&2
  touch "$folder/$package"
fi
