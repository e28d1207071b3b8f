#!/usr/bin/env bash
# Puts a store on GlusterFS, with one server and two clients in namespaces that end with this script.
# It runs fsx, kills the daemon under writers, has the second client take over from the first, and
# counts the bytes that a copy sends.
#
#   scripts/cluster-test.sh [OPERATIONS [KILLS]]      by default 20,000 of fsx, and 10
#
# It needs root, glusterfs-server, python3 and `cargo install fsx`.
#
#   PLEATFS  the binary; built if not given
#   DATA     the file to copy; by default this project's source
#   TMPDIR   where the server keeps the files
set -euo pipefail

operations=${1:-20000} kills=${2:-10}
if [[ ! $operations:$kills =~ ^[0-9]+:[0-9]+$ ]]; then
    echo "usage: $0 [OPERATIONS [KILLS]]" >&2
    exit 2
fi
if [ -z "${IN_NAMESPACES-}" ]; then
    IN_NAMESPACES=1 exec unshare --mount --pid --net --uts --fork --kill-child --mount-proc "$0" "$@"
fi
[ -z "${DATA-}" ] || DATA=$(realpath "$DATA")
# shellcheck source=scripts/scratch.sh
. "$(dirname "$0")/scratch.sh"
for program in glusterd glusterfs fsx python3; do
    command -v $program >/dev/null || die "$program is missing"
done

retry() {
    for _ in $(seq 200); do
        if "$@" >/dev/null 2>&1; then return; fi
        sleep 0.1
    done
    "$@"
}

start_server() {
    ip link set lo up
    hostname node
    printf '127.0.0.1 localhost\n127.0.1.1 node\n' >hosts
    mount --bind hosts /etc/hosts
    for state in /var/lib/glusterd /var/log /run; do mount -t tmpfs tmpfs "$state"; done
    mkdir /var/log/glusterfs brick one two
    glusterd
    retry gluster --mode=script volume create v "node:$PWD/brick" force
    retry gluster volume start v
}

start_client() {
    glusterfs --pid-file "$PWD/$1.pid" -s node --volfile-id v "$1"
    retry ls "$1"
}

# Mounts the store as the client $1 sees it.
start_daemon() {
    "$PLEATFS" mount --foreground --log log "$1/store" mnt &
    daemon=$!
    disown
    retry findmnt --mountpoint "$work/mnt"
}

workload() {
    python3 "$scripts/crash_workload.py" mnt state "1.$((++round))" "$@" || die "round $round failed"
}

# Prints how many bytes cross the network while the data is copied to the directory $1 and synced.
bytes_sent() {
    local before
    before=$(awk '$1 == "lo:" { print $10 }' /proc/net/dev)
    dd if="${DATA:-source.tar}" of="$1/copy" bs=1M conv=fsync status=none
    echo $(($(awk '$1 == "lo:" { print $10 }' /proc/net/dev) - before))
}

is_refused() { grep -q 'in use' "refusal.${1//\//}"; }

round=0
start_server
start_client one
start_client two
mkdir -p one/store/sub

start_daemon one
fsx -f "$scripts/fsx.toml" -N "$operations" -P . mnt/file >report 2>&1 || die "fsx failed: $(tail -n 30 report)"
fsx_sum=$(cksum <mnt/file)
echo "fsx: $operations operations"

tar -cf source.tar -C "$scripts/.." src tests/engine tests/system docs
echo "bytes sent for a copy: $(bytes_sent mnt) through pleatfs, $(bytes_sent one) without"
[ ! -s log ] || die "the daemon complained"

for _ in $(seq "$kills"); do
    workload kill kill -KILL "$daemon"
    "$PLEATFS" unmount mnt
    start_daemon one
done
echo "every layout survived $kills kills"

for tree in store store/sub .; do
    "$PLEATFS" mount "two/$tree" other 2>"refusal.${tree//\//}" &
done
for tree in store store/sub .; do retry is_refused "$tree"; done
echo "the second client is refused while the first lives"

# The client dies with the daemon, as their machine would, and takes its cache along.
workload cut kill -KILL "$(cat one.pid)" "$daemon"
umount --lazy mnt one
start_daemon two
workload verify
[ "$(cksum <mnt/file)" = "$fsx_sum" ] || die "the second client sees another file than fsx left"
[ -z "$(find mnt -name '.pleatfs-lock*')" ] || die "the mount shows a lock file"
"$PLEATFS" unmount mnt
"$PLEATFS" check two/store
[ -z "$(find two -name '.pleatfs-lock*')" ] || die "a lock file is left"
echo "the second client took over, with nothing synced lost"
