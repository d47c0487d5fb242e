#!/usr/bin/env bash
# Fuzzes the parsers: fuzz.sh [SECONDS_EACH [TARGET...]]. Keep each finding as an ordinary test.
set -euo pipefail
cd "$(dirname "$0")/.."
declare -r seconds="${1:-180}"
declare -a targets=("${@:2}")
[ "${#targets[@]}" -gt 0 ] || targets=(limit_text forwarding host redis_reply provider_headers rules_file)

scripts/install.sh c++ g++
cargo fuzz --version >/dev/null 2>&1 || cargo install --locked cargo-fuzz
for target in "${targets[@]}"; do
  # The crate has no unsafe code, so it needs no sanitizer and therefore no nightly compiler.
  cargo fuzz run --sanitizer none "$target" -- \
    -max_total_time="$seconds" -max_len=512 -timeout=5 -dict=fuzz/words.dict
done
