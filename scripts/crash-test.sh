#!/usr/bin/env bash
# Kills the daemon and the one that takes over, then cuts the power to the disk, while a file and a SQLite database of each
# layout are being written, some are cooled, compacted and recoded, and small files are packed. After
# each round every byte that was acknowledged must be there.
#
#   scripts/crash-test.sh [KILLS [CUTS]]      by default 200 of each
#
# The disk is an ext4 image of the script's own. It needs root, python3 and xfs_io.
#
#   KEEP     if set, a failure leaves the image and the log to be looked at
#   PLEATFS  the binary; built if not given
#   OPTIONS  for `pleatfs mount`
#   RELOADS  if set, the daemon is reloaded again and again before each power cut
#   SEED     chooses the writes, by default 1; where a crash falls among them is up to chance
#   TMPDIR   where the image goes
set -euo pipefail

kills=${1:-200} cuts=${2:-200}
if [[ ! $kills:$cuts =~ ^[0-9]+:[0-9]+$ ]]; then
    echo "usage: $0 [KILLS [CUTS]]" >&2
    exit 2
fi
read -ra options <<<"${OPTIONS:-}"
# shellcheck source=scripts/scratch.sh
. "$(dirname "$0")/scratch.sh"

start_daemon() {
    "$PLEATFS" mount --foreground --log log "${options[@]}" disk/store mnt &
    daemon=$!
    disown
    until findmnt --mountpoint "$work/mnt" >/dev/null; do
        kill -0 "$daemon" || die "the store does not mount"
        sleep 0.01
    done
}

workload() {
    python3 "$scripts/crash_workload.py" mnt state "${SEED:-1}.$round" "$@" ||
        die "round $round failed"
}

# Writers that get no error after the first kill go on, with the daemon that has taken over.
kill_twice() {
    local standby
    until standby=$(pgrep -P "$1" -f ^pleatfs-standby); do sleep 0.01; done
    kill -KILL "$1"
    until pgrep -P "$standby" -f ^pleatfs-standby >/dev/null; do sleep 0.01; done
    sleep 0.3
    kill_with_standby "$standby"
}
export -f kill_twice

# Reloads until the daemon is gone. A reload is refused while a command is at work.
keep_reloading() {
    while kill -0 "$daemon" 2>/dev/null; do
        "$PLEATFS" reload mnt 2>/dev/null || true
        sleep 0.2
    done
}

make_disk 1G
for ((round = 1; round <= kills + cuts; round++)); do
    start_daemon
    [ -z "${RELOADS:-}" ] || ((round <= kills)) || keep_reloading &
    if ((round <= kills)); then
        workload kill bash -c "kill_twice $daemon"
        "$PLEATFS" unmount mnt
    else
        workload cut xfs_io -x -c shutdown disk
        kill_with_standby "$daemon"
        wait
        umount --lazy mnt
        # While the daemon or another mount namespace holds the disk, a new mount would be the old one.
        umount --lazy disk
        timeout 60 sh -c 'while losetup --associated image | grep -q .; do sleep 0.01; done' ||
            die "something still holds the disk"
        mount -o loop image disk
    fi
done

start_daemon
workload verify
"$PLEATFS" unmount mnt
"$PLEATFS" check disk/store
echo "every layout survived $kills kills and $cuts power cuts"
