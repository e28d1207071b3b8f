#!/usr/bin/env bash
# Puts a store on GlusterFS, with one server and two clients in namespaces that end with this script.
# It runs fsx, uses files that are removed, kills the daemon under writers, has the second client take
# over from the first, and counts the bytes that a copy sends. Last it compresses a directory in place.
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

# Opens a file as descriptor 3, has the command take its name away, and then uses it.
use_after() {
    mkdir mnt/folder
    echo old >mnt/folder/file
    exec 3<>mnt/folder/file
    "$@" mnt/folder/file
    rm -r mnt/folder
    cat source.tar >&3
    chmod 600 /dev/fd/3
    sync /dev/fd/3
    dd if=/dev/fd/3 iflag=direct bs=1M status=none | cmp - source.tar
    [ "$(stat --dereference -c %h:%a /dev/fd/3)" = 0:600 ] || die "a removed file has wrong attributes"
}

keeps_no_removed_file() { [ -z "$(find one/store -path '*/.pleatfs-removed*/*')" ]; }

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

use_after rm
use_after mv mnt/copy
"$PLEATFS" reload mnt
[ -z "$(find mnt -name '.pleatfs-*')" ] || die "the mount shows a name of the daemon's own"
"$PLEATFS" freeze mnt -- sh -c 'ls -R one/store >before; touch frozen; sleep 1; ls -R one/store | cmp - before' 3>&- &
retry test -e frozen
exec 3>&-
wait $! || die "a frozen store has changed"
retry keeps_no_removed_file
sync --file-system mnt
[ ! -s log ] || die "the daemon complained"
echo "open files outlive their names"

# The workload's small files alone would not be worth a first pack.
install -D source.tar mnt/packed/source.tar
"$PLEATFS" convert --pack --cold mnt/packed >/dev/null
for _ in $(seq "$kills"); do
    workload kill bash -c "kill_with_standby $daemon"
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
use_after rm
workload cut bash -c "kill_with_standby $daemon $(cat one.pid)"
exec 3>&-
umount --lazy mnt one
start_daemon two
workload verify
[ "$(cksum <mnt/file)" = "$fsx_sum" ] || die "the second client sees another file than fsx left"
"$PLEATFS" unmount mnt
"$PLEATFS" check two/store
[ -z "$(find two -name '.pleatfs-lock-*' -o -name '.pleatfs-removed-*')" ] || die "a lock file or a removed file is left"
echo "the second client took over, with nothing synced lost"

has_files() { diff -r plain "$1/project" || die "$1 sees other files than were compressed"; }
pack_bytes() { cat brick/project/.pleatfs/store/.pleatfs-packs-*/???????? | wc -c; }

start_client one
mkdir plain
cp -r "$scripts"/../{src/pack,docs} plain
cat source.tar source.tar >plain/large
touch -d 2020-01-01 plain/large
cp -r --preserve=timestamps plain one/project
export XDG_STATE_HOME=$work/state-home
"$PLEATFS" compress --no-autostart one/project >/dev/null
"$PLEATFS" info --json one/project/{large,pack/pool.rs} | grep -o '"packed": *true' | wc -l | grep -qx 2 ||
    die "compress has not packed the files"
has_files one
before=$(pack_bytes)
rm plain/large one/project/large
echo more | tee -a {plain,one/project}/pack/pool.rs >/dev/null
"$PLEATFS" unmount one/project
(($(pack_bytes) < before / 2)) || die "the packs still have a removed file"
"$PLEATFS" mount two/project
has_files two
"$PLEATFS" check two/project
"$PLEATFS" uncompress two/project >/dev/null
has_files two
echo "one client compressed and packed a directory, and the other made it plain"
