#!/usr/bin/env bash
# Cuts the power to a disk while `compress` or `uncompress` works on a git repository, a SQLite
# database and logs. A rerun has to finish, and leave all as it was. Root and `nobody` take turns.
#
#   scripts/compress-crash-test.sh [CUTS]      by default 40
#
# The disk is an ext4 image of the script's own. It needs root, fuser, git, rsync, sqlite3 and xfs_io.
#
#   KEEP     if set, a failure leaves the image to be looked at
#   PLEATFS  the binary; built if not given
set -euo pipefail
cuts=${1:-40}
[ -n "${IN_NAMESPACE:-}" ] || IN_NAMESPACE=1 exec unshare --mount --propagation private "$0" "$@"
# shellcheck source=scripts/scratch.sh
. "$(dirname "$0")/scratch.sh"

# `nobody` gets a copy of the program, and a /dev/fuse that only this namespace sees.
mkdir tools
mount -t tmpfs tmpfs tools
install "$PLEATFS" tools/pleatfs
mknod -m 666 tools/fuse c 10 229
mount --bind tools/fuse /dev/fuse

mkdir -p twin/logs twin/repo
seq 3000000 >twin/logs/large
seq 200000 | split -l 1000 - twin/repo/
seq 50000 | split -l 1000 - twin/
git -C twin/repo init -q
git -C twin/repo add .
git -C twin/repo -c user.name=test -c user.email=test@example.org commit -qm first
sqlite3 twin/db 'create table t(n); insert into t select value from generate_series(1, 200000)'
make_disk 256M

as_user() {
    setpriv --reuid "$user" --regid "$user" --clear-groups env XDG_STATE_HOME="$work/tools/state$user" "$@"
}

run() {
    local flags=()
    [ "$1" != compress ] || flags=(--no-autostart)
    as_user tools/pleatfs "$1" "${flags[@]}" disk/d >/dev/null
}

cut_power() {
    xfs_io -x -c shutdown disk
    # Every process of pleatfs that this script has started runs its copy.
    fuser --silent --kill tools/pleatfs 2>/dev/null || true
    wait
    while findmnt --mountpoint "$work/disk/d" >/dev/null; do umount --lazy --no-canonicalize "$work/disk/d" || break; done 2>/dev/null
    umount --lazy disk
    timeout 60 sh -c 'while losetup --associated image | grep -q .; do sleep 0.01; done' ||
        die "something still holds the disk"
    mount -o loop image disk
}

compare() {
    local changes
    changes=$(as_user rsync -naHXci --delete twin/ disk/d/)
    [ -z "$changes" ] || die "round $round, $command as user $user: $changes"
}

declare -A milliseconds
for ((round = 0; round < cuts; round++)); do
    user=$((round / 2 % 2 * 65534))
    install -d -o "$user" "tools/state$user"
    chown -R "$user:$user" twin
    rsync -aHX twin/ disk/d
    sync -f disk
    command='compress'
    if ((round % 2)); then
        run compress
        command='uncompress'
    fi
    # The round before has shown about how long the work takes.
    delay=$((RANDOM % ${milliseconds[$command]:-500}))
    run $command 2>/dev/null &
    sleep "$delay"e-3
    cut_power

    start=${EPOCHREALTIME/./}
    # An uncompress that had finished before the cut has nothing left to do.
    run $command 2>said || grep -q 'is not compressed' said || die "round $round: $(cat said)"
    milliseconds[$command]=$((delay + (${EPOCHREALTIME/./} - start) / 1000 + 1))
    compare
    [ $command = uncompress ] || { run uncompress && compare; }
done
echo "compress and uncompress survived $cuts power cuts"
