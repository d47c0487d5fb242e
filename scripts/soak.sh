#!/usr/bin/env bash
# Runs three apps and two proxies on one Redis, on loopback, for under three minutes, while Redis
# is killed, frozen and restarted; then a Cluster, one of whose primaries is frozen for good.
# Exits non-zero if a promise of the manual is broken. Linux only.
set -euo pipefail
cd "$(dirname "$0")/.."

source scripts/build-benches.sh
target/release/soak
