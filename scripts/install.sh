#!/usr/bin/env bash
# Builds pleatfs and installs it with cargo, and fuse3 if that is missing.
# Given a store and a mount point, with any mount options, it then mounts. With --adopt it
# compresses a directory where it is.
#
# usage: scripts/install.sh [[OPTIONS] STORE MOUNTPOINT]
#        scripts/install.sh --adopt [OPTIONS] DIR
set -euo pipefail
source_dir=$(cd "$(dirname "$0")/.." && pwd)

as_root() {
    if [ "$(id -u)" = 0 ]; then "$@"; else sudo "$@"; fi
}

if ! command -v cargo >/dev/null; then
    echo "cargo is missing: install Rust 1.89 or later, for example with rustup" >&2
    exit 1
fi

if ! command -v fusermount3 >/dev/null; then
    echo "installing fuse3" >&2
    if command -v apt-get >/dev/null; then
        as_root apt-get update
        as_root apt-get install -y fuse3
    elif command -v dnf >/dev/null; then
        as_root dnf install -y fuse3
    elif command -v pacman >/dev/null; then
        as_root pacman -S --needed fuse3
    else
        echo "fusermount3 is missing: install your distribution's fuse3 package" >&2
        exit 1
    fi
fi

root=${CARGO_INSTALL_ROOT:-${CARGO_HOME:-$HOME/.cargo}}
cargo install --locked --force --root "$root" --path "$source_dir"
if [ "${1-}" = --adopt ]; then
    "$root/bin/pleatfs" adopt "${@:2}"
elif [ $# -gt 0 ]; then
    "$root/bin/pleatfs" mount "$@"
fi
