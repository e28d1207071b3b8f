#!/usr/bin/env bash
# Builds pleatfs and installs it with cargo, and fuse3 if that is missing.
# Given a store and a mount point, with any mount options, it then mounts. With --compress it
# compresses a directory where it is. Run by root, it also installs what mount(8) and umount(8) call.
#
# usage: scripts/install.sh [[OPTIONS] STORE MOUNTPOINT]
#        scripts/install.sh --compress [OPTIONS] DIR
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
program=$root/bin/pleatfs
# With an install root of the caller's choice, nothing goes outside it.
if [ "$(id -u)" = 0 ] && [ -z "${CARGO_INSTALL_ROOT:-}" ] && [ ! -e /usr/bin/pleatfs ]; then
    # A copy, since a home directory may not be there when /etc/fstab is read.
    install "$program" /usr/local/bin/pleatfs
    program=/usr/local/bin/pleatfs
    ln -sfn "$program" /sbin/umount.fuse.pleatfs
fi
case ${1-} in
'') ;;
--compress) "$program" compress "${@:2}" ;;
*) "$program" mount "$@" ;;
esac
