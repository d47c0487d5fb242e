#!/usr/bin/env bash
# Runs every test. Arguments go to `cargo test`.
# The tests start their own servers from $REDIS_SERVER, or else from the redis-server on PATH.
set -euo pipefail
cd "$(dirname "$0")/.."

[ -n "${REDIS_SERVER:-}" ] || scripts/install.sh redis-server redis-server redis
scripts/install.sh curl curl
cargo test --features full "$@"
