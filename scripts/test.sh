#!/usr/bin/env bash
# Runs every test. Arguments go to `cargo test`.
set -euo pipefail
cd "$(dirname "$0")/.."

cargo test --features full "$@"
