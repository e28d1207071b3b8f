#!/usr/bin/env bash
# Runs pjdfstest and fsx on a mount of each layout. pjdfstest must pass what it passes on ext4.
#
#   scripts/conformance.sh quick|full [pjdfstest|fsx]
#
# quick gives fsx 1,000 operations a layout. full gives it 100,000, and 5,000 under each of several
# other options. It needs root, and `cargo install pjdfstest fsx`.
#
#   PLEATFS     the binary; built if not given
#   ALGORITHMS  the layouts, by default "0 1 2 3 4 5 6"
#   OPERATIONS  fsx's count for each layout, in place of those
#   SEED        fsx's seed, by default 1; it rises by one for each 100,000 operations
#   TMPDIR      where the stores go
set -euo pipefail

case ${1:-}:${2:-both} in
    quick:both | quick:pjdfstest | quick:fsx) operations=1000 ;;
    full:both | full:pjdfstest | full:fsx) operations=100000 ;;
    *)
        echo "usage: $0 quick|full [pjdfstest|fsx]" >&2
        exit 2
        ;;
esac
# fsx never unmaps what it has read through a mapping, and a process may have only 65,530 of those.
per_run=100000
mode=$1 suite=${2:-both}
read -ra algorithms <<<"${ALGORITHMS:-0 1 2 3 4 5 6}"
# shellcheck source=scripts/scratch.sh
. "$(dirname "$0")/scratch.sh"

cat >pjdfstest.toml <<END
[features]
posix_fallocate = {}
rename_ctime = {}
utime_now = {}
utimensat = {}
[settings]
naptime = 0.02
allow_remount = false
expected_failures = []
[dummy_auth]
entries = [["nobody", "$(id -gn nobody)"], ["daemon", "$(id -gn daemon)"]]
END

mount_store() {
    "$PLEATFS" mount --log log "$@" store mnt
}

# Unmounts, insists on a sound store and a silent daemon, and removes the store.
discard_store() {
    "$PLEATFS" unmount mnt
    "$PLEATFS" check store >report || die "$(cat report)"
    [ ! -s log ] || die "the daemon complained"
    rm -rf store
}

# Prints the summary of a run in the directory $1.
run_pjdfstest() {
    pjdfstest -c pjdfstest.toml -p "$work/$1" >report 2>&1 ||
        die "pjdfstest failed: $(grep -A 3 FAILED report || tail report)"
    tail -n 1 report
}

# The cases that the last run passed. One cannot run on FUSE, for which the C library knows no limit
# on links; a mounted test covers that.
passed_cases() {
    awk '$2 == "ok" && $1 != "link::link_count_max" { print $1 }' report | sort
}

# Runs $1 operations under the remaining options, and compares the file after a remount.
run_fsx() {
    local count=$1 seed=${SEED:-1} left before
    shift
    mount_store "$@"
    for ((left = count; left > 0; left -= per_run, seed++)); do
        fsx -f "$scripts/fsx.toml" -N $((left < per_run ? left : per_run)) -S "$seed" -P . mnt/file >report 2>&1 ||
            die "fsx failed with $* and seed $seed: $(tail -n 30 report)"
    done
    before=$(cksum <mnt/file)
    "$PLEATFS" unmount mnt
    mount_store
    [ "$(cksum <mnt/file)" = "$before" ] || die "a remount changed fsx's file, with $*"
    discard_store
    echo "fsx, $*: $count operations"
}

if [ "$suite" != fsx ]; then
    make_disk 256M
    summary=$(run_pjdfstest disk)
    echo "pjdfstest, ext4: $summary"
    passed_cases >expected
    [ -s expected ] || die "pjdfstest's report names no case that passed"
    for algorithm in "${algorithms[@]}"; do
        mount_store --allow-other --algorithm "$algorithm"
        summary=$(run_pjdfstest mnt)
        echo "pjdfstest, --algorithm $algorithm: $summary"
        passed_cases | diff expected - || die "that differs from ext4"
        discard_store
    done
fi

if [ "$suite" != pjdfstest ]; then
    for algorithm in "${algorithms[@]}"; do
        run_fsx "${OPERATIONS:-$operations}" --algorithm "$algorithm"
    done
    if [ "$mode" = full ]; then
        for option in --dedup --codec={lzw,words,sixbit} --cache=0; do
            for algorithm in "${algorithms[@]}"; do
                run_fsx 5000 --algorithm "$algorithm" "$option"
            done
        done
    fi
fi
