#!/usr/bin/env bash
# Mounts a scratch store under $TMPDIR (or /var/tmp), and runs the sequential, append and database
# tests twice: with defaults, and as the report did (--cache 0 --block-size 8K).
#
# Usage: scripts/bench-all.sh [OPTIONS]
#   --only LIST           tests, of sequential,append,database
#   --settings LIST       mounts, of defaults,report
#   --runs N              report the median of N runs [1]
#   --patience SECONDS    with the report's settings, skip a case that would take longer [10]
#   --algorithms LIST     layouts [0,1,2,3,4,5,6,default]
#   --size LIST           file sizes [20K,130K,4M; addresses 1M; packets 4M]
#   --data LIST           kinds of generated data [text,addresses,packets]
#   --file FILE           use this file's bytes instead
#   --mount-options TEXT  more options for pleatfs mount
#   --output DIR          results go to DIR/defaults and DIR/report [target/bench-results]
# shellcheck source-path=SCRIPTDIR
source "$(dirname "$0")/bench-lib.sh"

all_tests=sequential,append,database all_settings=defaults,report
only=$all_tests settings=$all_settings runs=1 patience=10
parse_options "only settings runs patience algorithms size data file mount-options output" "$@"
check_choices "$only" $all_tests
check_choices "$settings" $all_settings
check_counts "$runs" "$patience"
passed_on=()
for name in runs algorithms size data file; do
    [[ -z ${!name-} ]] || passed_on+=("--$name" "${!name}")
done
find_programs
make_scratch

for setting in ${settings//,/ }; do
    flags=() limit=()
    if [[ $setting == report ]]; then
        flags=(--cache 0 --block-size 8K) limit=(--patience "$patience")
    fi
    mount=("$PLEATFS" mount "${mount_options[@]}" "${flags[@]}" "$store" "$mountpoint")
    printf '## Mounted with %s\n\n' "${flags[*]:-defaults}"
    "${mount[@]}"
    for test in ${only//,/ }; do
        workloads "$test" "$mountpoint" "${passed_on[@]}" "${limit[@]}" --output "$output/$setting" \
            --remount "${PLEATFS@Q} unmount ${mountpoint@Q} && ${mount[*]@Q}"
    done
    unmount_store
done
