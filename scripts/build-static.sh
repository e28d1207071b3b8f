#!/usr/bin/env bash
# Builds a pleatfs that needs no shared library, for a rescue system, and prints its path.
#
#   scripts/build-static.sh
#
# It needs the static C library, which Debian has in libc6-dev and Fedora in glibc-static.
set -euo pipefail
cd "$(dirname "$0")/.."

# With a target, the flags spare the procedural macros, which cannot be static.
target=$(rustc --print host-tuple)
RUSTFLAGS="${RUSTFLAGS:-} -C target-feature=+crt-static" CARGO_PROFILE_RELEASE_DEBUG=false CARGO_PROFILE_RELEASE_STRIP=true \
    cargo build --release --locked --target "$target" >&2
realpath "${CARGO_TARGET_DIR:-target}/$target/release/pleatfs"
