# shellcheck shell=bash
# Sourced by the scripts that mount. It sets $PLEATFS and makes the directory $work (in $TMPDIR),
# which is unmounted however the script ends, and removed unless it fails with $KEEP set.

die() {
    echo "${0##*/}: $*" >&2
    exit 1
}

[ "$(id -u)" = 0 ] || die "this needs root"
scripts=$(dirname "$(realpath "${BASH_SOURCE[0]}")")
if [ -z "${PLEATFS:-}" ]; then
    cargo build --release --locked --manifest-path "$scripts/../Cargo.toml"
    PLEATFS=${CARGO_TARGET_DIR:-$scripts/../target}/release/pleatfs
fi
PLEATFS=$(realpath "$(command -v "$PLEATFS")")
export PLEATFS

work=$(mktemp -d -t pleatfs-XXXXXX)
chmod 755 "$work"

clean_up() {
    local status=$? target
    [ "$status" = 0 ] || [ ! -e "$work/log" ] || tail -n 20 "$work/log" >&2 || true
    cd /
    for target in $(findmnt --raw --noheadings --output TARGET | grep "^$work/" | tac); do
        if findmnt --mountpoint "$target" >/dev/null; then
            "$PLEATFS" unmount "$target" 2>/dev/null || umount --lazy "$target" || true
        fi
    done
    if [ "$status" != 0 ] && [ -n "${KEEP:-}" ]; then
        echo "${0##*/}: kept $work" >&2
    else
        rm -rf --one-file-system "$work"
    fi
    exit "$status"
}
trap clean_up EXIT
trap 'exit 130' INT TERM HUP
cd "$work" || exit

# Kills daemon $1 so that none takes over, and at the same moment any other processes that are given.
kill_with_standby() {
    local standby
    until standby=$(pgrep -P "$1" -f ^pleatfs-standby); do kill -0 "$1" || return; done
    kill -STOP "$1"
    kill -KILL "$standby" "${@:2}" "$1"
}
export -f kill_with_standby

# Mounts a new ext4 image of size $1 at $work/disk.
make_disk() {
    truncate -s "$1" image
    mkfs.ext4 -q -b 4096 -I 256 image
    mkdir disk
    mount -o loop image disk
}
