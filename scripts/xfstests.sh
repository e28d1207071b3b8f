#!/usr/bin/env bash
# Runs the generic `auto` group of xfstests on a mount with default options. It fails unless the tests
# that fail are those in xfstests-expected.txt.
#
#   scripts/xfstests.sh CHECKOUT [TEST...]      as in generic/003; by default the whole group
#
# CHECKOUT is https://git.kernel.org/pub/scm/fs/xfs/xfstests-dev.git, built with make, where every user
# can read it. Neither it nor the machine is changed: the tests get namespaces, users and an ext4 image
# of their own, and may not write to the kernel's settings. It needs root.
#
#   PLEATFS  the binary; built if not given
#   RESULTS  a directory to keep the suite's output in
#   TMPDIR   where the image goes
set -euo pipefail

if [ ! -f "${1-}/check" ]; then
    echo "usage: $0 CHECKOUT [TEST...]" >&2
    exit 2
fi
if [ -z "${IN_NAMESPACES-}" ]; then
    IN_NAMESPACES=1 exec unshare --mount --pid --net --uts --fork --kill-child --mount-proc "$0" "$@"
fi
suite=$(realpath "$1")
tests=("${@:2}")
[ ${#tests[@]} -gt 0 ] || tests=(-g generic/auto)
[ -z "${RESULTS-}" ] || RESULTS=$(realpath --canonicalize-missing "$RESULTS")
# shellcheck source=scripts/scratch.sh
. "$(dirname "$0")/scratch.sh"
[ -x "$suite/ltp/fsx" ] || die "$suite is not built; run make there"
results=${RESULTS:-$work/results}

# Shows the file $2 in place of $1, from now on.
lay_over() {
    mount --bind "$2" "$1"
}

add_users() {
    local file id=54321 name
    for file in passwd group shadow; do cp -p "/etc/$file" "$file"; done
    for name in fsgqa fsgqa2 123456-fsgqa; do
        ! getent passwd "$name" >/dev/null || continue
        echo "$name:x:$((++id)):$id::/tmp:/bin/bash" >>passwd
        echo "$name:x:$id:" >>group
        echo "$name:*:1::::::" >>shadow
    done
    for file in passwd group shadow; do lay_over "/etc/$file" "$file"; done
}

guard_settings() {
    local path
    # Emptying the caches sets nothing, and a daemon sets the read-ahead of its own mount.
    for path in /proc/sys/vm/drop_caches /sys/devices/virtual/bdi; do lay_over "$path" "$path"; done
    for path in /proc/sys /sys; do
        mount --rbind "$path" "$path"
        mount -o remount,bind,ro "$path"
    done
}

# The tests whose line in the list has this verb.
listed() {
    awk -v verb="$1" '$2 == verb { print $1 }' "$scripts/xfstests-expected.txt"
}

# The tests that the suite's summary names after these words.
summary() {
    sed -n "s/^$1: //p" report | tail -n 1 | tr ' ' '\n' | sort
}

ip link set lo up
add_users
make_disk 16G
guard_settings
mkdir -m 1777 tmp
mkdir -p mnt scratch disk/{test,scratch} "$results"
mount -t tmpfs tmpfs /usr/local/sbin
install "$PLEATFS" /usr/local/sbin/pleatfs
export PATH=/usr/local/sbin:$PATH TMPDIR=$work/tmp

# The suite knows the type only as "fuse", and unmounts by source, which here is a directory.
# shellcheck disable=SC2016
sed -e "s|sed -e 's/nfs4/nfs/' |&-e 's/fuse.pleatfs/fuse/' |" \
    -e 's/_unmount $SCRATCH_DEV/_unmount $SCRATCH_MNT/' \
    -e 's/_unmount $TEST_DEV/_unmount $TEST_DIR/' "$suite/common/rc" >rc
# generic/551 takes all the memory that it is told of.
echo "_available_memory_bytes() { echo $((2 << 30)); }" >>rc
lay_over "$suite/common/rc" rc
cat >config <<END
export FSTYP=fuse FUSE_SUBTYP=.pleatfs RESULT_BASE=$results
export TEST_DEV=$work/disk/test TEST_DIR=$work/mnt SCRATCH_DEV=$work/disk/scratch SCRATCH_MNT=$work/scratch
export MOUNT_OPTIONS="-o allow_other" TEST_FS_MOUNT_OPTS="-o allow_other"
END
listed skipped >excluded

(cd "$suite" && HOST_OPTIONS=$work/config ./check -E "$work/excluded" "${tests[@]}") | tee report || true
umount --lazy scratch 2>/dev/null || true

comm -23 <(summary Ran) <({ summary 'Not run'; cat excluded; } | sort) >ran
[ -s ran ] || die "no test has run"
summary Failures >failed
listed fails | sort | comm -12 - ran >expected
echo "$(wc -l <ran) tests ran, and $(($(wc -l <ran) - $(wc -l <failed))) passed"
surprises=$(comm -23 failed expected | xargs)
[ -z "$surprises" ] || die "these are not expected to fail: $surprises"
surprises=$(comm -13 failed expected | xargs)
[ -z "$surprises" ] || echo "these are expected to fail, and passed: $surprises"
