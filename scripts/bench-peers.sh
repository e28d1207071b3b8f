#!/usr/bin/env bash
# Compares pleatfs (on ext4) with ext4, btrfs (compress=zstd:3) and bindfs, each on a loop image
# under $TMPDIR (or /var/tmp). Needs root.
#
# Usage: scripts/bench-peers.sh [OPTIONS]
#   --only LIST           rows, of write,space,read,read-without-root,random-read,overwrite,
#                         sustained,append,database,sqlite,pgbench,untar,tree-read,tree-space
#   --peers LIST          of ext4,btrfs,bindfs,pleatfs
#   --runs N              report the median of N runs [5]
#   --size SIZE           use this much of the data [256M]
#   --data FILE           the large file [from Debian's linux-source-6.1]
#   --long-data FILE      the file for the sustained overwrites [1 GiB of the same]
#   --tree TAR            the tree [its fs, include, net and kernel folders]
#   --mount-options TEXT  options for pleatfs mount
#   --default-read-ahead  undo pleatfs's raise of the read-ahead, as for a daemon without root
#   --output DIR          where peers.md, .json and .svg go [target/bench-results]
# shellcheck source-path=SCRIPTDIR
source "$(dirname "$0")/bench-lib.sh"

all_peers=ext4,btrfs,bindfs,pleatfs
all_rows=write,space,read,read-without-root,random-read,overwrite,sustained,append,database
all_rows+=,sqlite,pgbench,untar,tree-read,tree-space
only=$all_rows peers=$all_peers runs=5 size=256M data='' long_data='' tree='' default_read_ahead=no
parse_options "only peers runs size data long-data tree mount-options default-read-ahead! output" "$@"
check_choices "$only" $all_rows
check_choices "$peers" $all_peers
check_counts "$runs"

table="Beside peers"
# Each row's title, and the most that our figure may be of btrfs's.
declare -A rows=(
    [write]="write with dd bs=1M conv=fsync|0.9"
    [space]="space for it|1.0"
    [read]="cold sequential read|1.0"
    [read-without-root]="the same with the read-ahead of a daemon without root|1.0"
    [random-read]="3,000 cold random 4 KiB reads|1.0"
    [overwrite]="2,000 random 4 KiB overwrites, fsync each 100|1.5"
    [sustained]="100,000 of them on 1 GiB, fdatasync each 32|1.0"
    [sustained:cpu]="CPU of the whole machine for them|1.3"
    [sustained:slowest]="their slowest batch|2"
    [sustained:space]="space after them|0.65"
    [append]="2,000 appends of about 100 bytes, fsync each|1.0"
    [database]="the database test on 4 MiB|1.2"
    [sqlite:delete]="SQLite, 500 transactions of 5 updates, journal mode delete|0.8"
    [sqlite:truncate]="the same, truncate|0.8"
    [sqlite:persist]="the same, persist|0.8"
    [sqlite:wal]="the same, wal|0.8"
    [pgbench]="pgbench, 20,000 transactions|0.65"
    [pgbench:slowest]="its slowest transaction|1.0"
    [pgbench:space]="space for its cluster|0.45"
    [untar]="untar the tree|2.5"
    [tree-read]="read the tree cold|2.5"
    [tree-space]="space for the tree|1.3"
)

wanted() {
    local row
    for row; do [[ ,$only, == *,"$row",* ]] && return; done
}

# result ROW UNIT VALUE
result() {
    if wanted "${1%:*}"; then record sample "$table" "${rows[$1]%|*}" "$peer" "$2" "$3"; fi
}

mounted() {
    mount_stack
    "$@"
    unmount_stack
}

and_unmount() {
    "$@"
    unmount_stack
}

time_write() {
    mount_stack
    timed and_unmount "${@:2}"
    result "$1" seconds "$seconds"
}

time_read() {
    mounted timed "${@:2}"
    result "$1" seconds "$seconds"
}

space_now() {
    mount_stack
    used_space
    unmount_stack
}

# Formats the image, and leaves the space that it then uses in $empty.
start_afresh() {
    format_stack
    empty=$(space_now)
}

result_space() { result "$1" bytes $(($(space_now) - empty)); }

# time_first_write TIME_ROW SPACE_ROW COMMAND...
time_first_write() {
    start_afresh
    time_write "$1" "${@:3}"
    result_space "$2"
}

# The ticks for which any core has been busy.
busy_ticks() { awk '/^cpu / { print $2 + $3 + $4 + $7 + $8 }' /proc/stat; }

# The work, on $top. A row that changes a file is also run on a copy in $expected, to compare with.
put() { write_file "$scratch/$1" "$top/$1"; }
read_large() { read_file "$top/large"; }
read_randomly() { seconds=$(workloads random-reads 3000 "$scratch/large" "$top/large"); }
overwrite() { workloads overwrites 2000 "$scratch/large" "$top/large"; }
sustain() { slowest=$(workloads sustained-overwrites 100000 "$long_data" "$top/long"); }
put_long() { write_file "$long_data" "$top/long"; }
append() { workloads synced-appends 2000 "$top/log"; }
database() { workloads change-records "$scratch/records" "$top/records"; }
untar() { tar -xf "$tree" -C "$top"; }
# Given /dev/null as its archive, tar would not read the files.
read_tree() { tar -cf - -C "$top" . | cat >/dev/null; }
compare_file() { cmp "$1" "$top/${1##*/}"; }
compare_tree() { diff -rq --no-dereference "$expected/tree" "$top"; }

large_file_rows() {
    time_first_write write space put large
    if wanted read; then time_read read read_large; fi
    if wanted read-without-root; then
        default_read_ahead=yes time_read read-without-root read_large
    fi
    if wanted random-read; then
        mounted read_randomly
        result random-read seconds "$seconds"
    fi
    mounted compare_file "$scratch/large"
    if wanted overwrite; then
        time_write overwrite overwrite
        mounted compare_file "$expected/large"
    fi
}

sustained_rows() {
    local ticks
    start_afresh
    mounted put_long
    mount_stack
    ticks=$(busy_ticks)
    timed and_unmount sustain
    result sustained seconds "$seconds"
    result sustained:cpu seconds "$(calculate "($(busy_ticks) - $ticks) / $(getconf CLK_TCK)")"
    result sustained:slowest seconds "$slowest"
    result_space sustained:space
    mounted compare_file "$expected/long"
}

append_row() {
    format_stack
    time_write append append
    mounted compare_file "$expected/log"
}

database_row() {
    format_stack
    mounted put records
    time_write database database
    mounted compare_file "$expected/records"
}

tree_rows() {
    time_first_write untar tree-space untar
    if wanted tree-read; then time_read tree-read read_tree; fi
    if ((run == 1)); then mounted compare_tree; fi
}

# Also sets $groups, the functions that measure the wanted rows, and $largest, in bytes.
prepare_data() {
    local top=$expected
    groups=() largest=0
    mkdir "$expected"
    if wanted write space read read-without-root random-read overwrite database sqlite; then
        [[ $data ]] || data=$("$repository/scripts/bench-data.sh" file)
    fi
    if wanted write space read read-without-root random-read overwrite; then
        head -c "$(bytes "$size")" "$data" >"$scratch/large"
        groups+=(large_file_rows) largest=$(stat -c %s "$scratch/large")
    fi
    if wanted overwrite; then
        put large
        overwrite
    fi
    if wanted sustained; then
        [[ $long_data ]] || long_data=$("$repository/scripts/bench-data.sh" long)
        put_long
        sustain
        groups+=(sustained_rows) largest=$((largest + $(stat -c %s "$long_data")))
    fi
    if wanted append; then
        append
        groups+=(append_row)
    fi
    if wanted database; then
        head -c 4M "$data" >"$scratch/records"
        put records
        database
        groups+=(database_row)
    fi
    if wanted sqlite; then
        prepare_sqlite
        groups+=(sqlite_rows) largest=$((largest + (64 << 20)))
    fi
    if wanted pgbench; then
        prepare_pgbench
        groups+=(pgbench_rows) largest=$((largest + (1 << 30)))
    fi
    if wanted untar tree-read tree-space; then
        [[ $tree ]] || tree=$("$repository/scripts/bench-data.sh" tree)
        mkdir "$expected/tree"
        top=$expected/tree untar
        groups+=(tree_rows) largest=$((largest + $(stat -c %s "$tree")))
    fi
    sync -f "$scratch"
}

((EUID == 0)) || die "loop images need root"
need losetup mkfs.ext4
[[ $peers != *btrfs* ]] || need mkfs.btrfs
[[ $peers != *bindfs* ]] || need bindfs
find_programs
make_scratch
source "$(dirname "$0")/bench-stacks.sh"
source "$(dirname "$0")/bench-servers.sh"
expected=$scratch/expected
prepare_data

read -ra turns <<<"${peers//,/ }"
for peer in "${turns[@]}"; do attach_image $((512 + 2 * (largest >> 20))); done
for ((run = 1; run <= runs; run++)); do
    for group in "${groups[@]}"; do
        for peer in "${turns[@]}"; do
            progress "Run $run of $runs: ${group//_/ } on $peer"
            "$group"
        done
    done
    # Each peer goes first in turn.
    turns=("${turns[@]:1}" "${turns[0]}")
done

for row in "${rows[@]}"; do record goal "$table" "${row%|*}" pleatfs btrfs "${row#*|}"; done
note="Runs for each median: $runs; pleatfs mounted with ${mount_options[*]:-defaults}"
[[ $default_read_ahead == no ]] || note+=" and a read-ahead of 128 KiB"
[[ ! -e $scratch/large ]] || note+="; the large file has $(stat -c %s "$scratch/large") bytes"
record note "$table" "$note."
publish peers
