#!/usr/bin/env bash
# Measures what pleatfs costs besides time, on a scratch store under $TMPDIR (or /var/tmp).
#
# Usage: scripts/bench-resources.sh [OPTIONS]
#   --only LIST           parts, of
#                           memory    the daemon's peak while it writes, reads and changes a file
#                           scaling   the time for ten times the data
#                           idle      the CPU time of an idle mount
#                           listing   the daemon's memory for each file after ls -lR
#                           compress  writing a prefixed file, beside compress(1)
#                           formats   size and speed of each layout, each codec and --dedup
#   --algorithms LIST     layouts [0,1,2,3,4,4:128,5,6,default]
#   --runs N              report the median of N runs for scaling, compress and formats [3]
#   --size SIZE           of the data for scaling, compress and formats [256M]
#   --memory-size SIZE    of the file for memory [1G]
#   --appends N           the smaller number of appends for scaling [500]
#   --files N             for listing, rounded up to thousands [500000]
#   --idle-seconds N      [10]
#   --data FILE           cut or repeated to each size [from Debian's linux-source-6.1]
#   --mount-options TEXT  options for pleatfs mount
#   --output DIR          where resources.md, .json and .svg go [target/bench-results]
# shellcheck source-path=SCRIPTDIR
source "$(dirname "$0")/bench-lib.sh"

all_parts=memory,scaling,idle,listing,compress,formats
only=$all_parts algorithms=0,1,2,3,4,4:128,5,6,default runs=3 size=256M memory_size=1G
appends=500 files=500000 idle_seconds=10 data=''
parse_options "only algorithms runs size memory-size appends files idle-seconds data \
mount-options output" "$@"
check_choices "$only" $all_parts
check_counts "$runs" "$appends" "$files" "$idle_seconds"
size_bytes=$(bytes "$size") memory_bytes=$(bytes "$memory_size")

# Makes $source from BYTES of the real data.
use_real_data() {
    [[ $data ]] || data=$("$repository/scripts/bench-data.sh" file)
    [[ -s $data ]] || die "$data is missing or empty"
    local length left
    length=$(stat -Lc %s "$data")
    for ((left = $1; left > 0; left -= length)); do head -c "$left" "$data"; done >"$source"
    sync "$source"
}

use_generated_data() {
    workloads generate "$1" "$size_bytes" >"$source"
    sync "$source"
}

# use_layout LAYOUT [MOUNT_OPTION...]: empties the store, and sets $row, $file and $flags.
use_layout() {
    row="algorithm $1" file=$mountpoint/algorithm$1:data flags=("${@:2}")
    [[ $1 != default ]] || row=default file=$mountpoint/data
    [[ $# == 1 ]] || row=${*:2}
    rm -rf "$store"
    sync -f "$scratch"
}

backing_file() { echo "$store/${file##*/}"; }

mount_cold() {
    if [[ -e $(backing_file) ]]; then evict "$(backing_file)"; fi
    mount_store "${flags[@]}"
    daemon=$(workloads daemon "$mountpoint")
}

time_write() {
    mount_cold
    timed and_unmount "$@"
}

# Reads $file cold, and then compares it with $source.
time_read() {
    mount_cold
    timed read_file "$file"
    and_unmount cmp "$source" "$file"
}

and_unmount() {
    "$@"
    unmount_store
}

# One of the daemon's memory figures, in bytes.
daemon_memory() { echo $(($(awk "/^$1:/ { print \$2 }" "/proc/$daemon/status") << 10)); }

record_speed() { record sample "$1" "$row" "$2" bytes-per-second "$(calculate "$size_bytes / $seconds")"; }

# record_peak TABLE COLUMN COMMAND...
record_peak() {
    mount_cold
    "${@:3}"
    # Folding the log may be the peak, and after the unmount there is no daemon to ask.
    "$PLEATFS" info "$file" >/dev/null
    record sample "$1" "$row" "$2" memory "$(daemon_memory VmHWM)"
    unmount_store
}

measure_memory() {
    local table="Peak memory of the daemon with a file of $memory_size" layout
    use_real_data "$memory_bytes"
    cp "$source" "$scratch/changed"
    workloads overwrites 200 "$source" "$scratch/changed"
    for layout in ${algorithms//,/ }; do
        use_layout "$layout"
        record_peak "$table" write write_file "$source" "$file"
        record_peak "$table" read cmp "$source" "$file"
        record_peak "$table" change workloads overwrites 200 "$source" "$file"
        mount_cold
        and_unmount cmp "$scratch/changed" "$file"
    done
    rm "$scratch/changed"
    record note "$table" "VmHWM of a new daemon for each step. It should be at most 160 MiB."
}

measure_scaling() {
    local run tenths layout work
    local -A tables=(
        [write]="Ten times the data: writing up to $size"
        [read]="Ten times the data: reading up to $size"
        [append]="Ten times the data: up to $((10 * appends)) synced appends"
    )
    for ((run = 0; run < runs; run++)); do
        for tenths in 1 10; do
            use_real_data $((size_bytes * tenths / 10))
            rm -f "$scratch/log"
            workloads synced-appends $((appends * tenths)) "$scratch/log"
            for layout in ${algorithms//,/ }; do
                use_layout "$layout"
                time_write write_file "$source" "$file"
                record sample "${tables[write]}" "$row" "$tenths×" seconds "$seconds"
                time_read
                record sample "${tables[read]}" "$row" "$tenths×" seconds "$seconds"
                use_layout "$layout"
                time_write workloads synced-appends $((appends * tenths)) "$file"
                record sample "${tables[append]}" "$row" "$tenths×" seconds "$seconds"
                source=$scratch/log time_read
                for work in write read append; do
                    record goal "${tables[$work]}" "$row" 10× 1× 12
                done
            done
        done
    done
}

# Nanoseconds on a CPU, and times scheduled, over all the daemon's threads.
daemon_activity() {
    awk '{ time += $1; turns += $3 } END { printf "%.0f %.0f\n", time, turns }' \
        "/proc/$daemon/task/"*/schedstat
}

measure_idle() {
    local table="An idle mount over $idle_seconds s" rest=10 time turns later_time later_turns
    use_layout default
    mount_cold
    workloads generate text 4M >"$file"
    workloads synced-appends 10 "$file"
    sleep $rest
    read -r time turns <<<"$(daemon_activity)"
    sleep "$idle_seconds"
    read -r later_time later_turns <<<"$(daemon_activity)"
    unmount_store
    record sample "$table" daemon "CPU time" seconds "$(calculate "($later_time - $time) / 1e9")"
    record sample "$table" daemon wake-ups count $((later_turns - turns))
    record note "$table" "Counted from $rest s after the last write."
}

measure_listing() {
    local folders=$(((files + 999) / 1000)) index before listed growth
    local table="ls -lR over $((folders * 1000)) files"
    use_layout default
    mount_cold
    mkdir "$mountpoint/1"
    for index in {1000..1999}; do echo "$index" >"$mountpoint/1/file-$index.txt"; done
    unmount_store
    # A backing file stands alone, and copying it is much quicker than writing through the mount.
    for ((index = 2; index <= folders; index++)); do cp -a "$store/1" "$store/$index"; done
    mount_cold
    before=$(daemon_memory VmRSS)
    # shellcheck disable=SC2010
    listed=$(ls -lR "$mountpoint" | grep -c '^-')
    growth=$(($(daemon_memory VmRSS) - before))
    unmount_store
    ((listed == folders * 1000)) || die "ls listed $listed files"
    record sample "$table" daemon growth memory "$growth"
    record sample "$table" daemon "for each file" bytes $((growth / listed))
    record note "$table" "Growth of VmRSS. It should be at most about 300 bytes for each file."
}

run_compress() {
    compress -cf <"$source" >"$scratch/data.Z"
    sync "$scratch/data.Z"
}

measure_compress() {
    local table="Writing $size with LZW, beside compress" run layout theirs
    need compress
    use_real_data "$size_bytes"
    for ((run = 0; run < runs; run++)); do
        rm -f "$scratch/data.Z"
        timed run_compress
        theirs=$seconds
        for layout in ${algorithms//,/ }; do
            [[ $layout != 0 && $layout != default ]] || continue
            use_layout "$layout"
            time_write write_file "$source" "$file"
            record sample "$table" "$row" compress seconds "$theirs"
            record sample "$table" "$row" pleatfs seconds "$seconds"
            record goal "$table" "$row" pleatfs compress 0.4
            time_read
        done
    done
    record note "$table" "A ratio of 0.4 is 2.5 times as fast. compress uses one core, pleatfs all."
}

# compare_formats DESCRIPTION FORMAT...: a format is a layout, or a mount option for the default one.
compare_formats() {
    local table="$size of $1" run format stored
    for ((run = 0; run < runs; run++)); do
        for format in "${@:2}"; do
            if [[ $format == --* ]]; then use_layout default "$format"; else use_layout "$format"; fi
            time_write write_file "$source" "$file"
            stored=$(stat -c %s "$(backing_file)")
            record sample "$table" "$row" stored bytes "$stored"
            record sample "$table" "$row" saving percent "$(calculate "100 - 100 * $stored / $size_bytes")"
            record_speed "$table" write
            time_read
            record_speed "$table" "cold read"
        done
    done
}

measure_formats() {
    local layouts
    read -ra layouts <<<"${algorithms//,/ }"
    use_real_data "$size_bytes"
    compare_formats "real data, by layout" "${layouts[@]}"
    compare_formats "real data, by codec" default --codec={none,lzw,lz4,zstd:1,zstd:3,zstd:9} \
        --codec={words,sixbit} --dedup
    use_generated_data copies
    compare_formats "random bytes in eight copies" default --dedup
    use_generated_data runs
    compare_formats "runs of equal words" default --codec={lz4,words}
    use_generated_data letters
    compare_formats "random letters, digits and spaces" default --codec={lzw,lz4,sixbit}
    use_generated_data random
    compare_formats "random bytes" "${layouts[@]}" --dedup
    record note "$size of random bytes" "A negative saving is growth."
}

find_programs
make_scratch
source=$scratch/source
for part in ${only//,/ }; do
    progress "Measuring $part"
    "measure_$part"
done
publish resources
