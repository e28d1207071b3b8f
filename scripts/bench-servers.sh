# The rows of bench-peers.sh that run real databases. Source it after bench-stacks.sh.
# shellcheck shell=bash disable=SC2154

# 60 MB: 100,000 rows, each with 560 bytes of $data.
prepare_sqlite() {
    need sqlite3
    head -c 56000000 "$data" | tr -c '[:print:]' ' ' | fold -b -w 560 >"$scratch/rows"
    sqlite3 "$scratch/sqlite" 'CREATE TABLE t (body TEXT)' '.mode ascii' '.separator \t \n' \
        ".import '$scratch/rows' t"
    awk -v rows="$(sqlite3 "$scratch/sqlite" 'SELECT count(*) FROM t')" 'BEGIN {
        srand(1)
        for (n = 0; n < 2500; n++) {
            printf "%sUPDATE t SET body = (SELECT body FROM t WHERE rowid = %d) WHERE rowid = %d;%s\n",
                n % 5 ? "" : "BEGIN;", 1 + rand() * rows, 1 + rand() * rows, n % 5 < 4 ? "" : "COMMIT;"
        }
    }' >"$scratch/updates"
    put sqlite
    update_sqlite delete
}

update_sqlite() {
    sqlite3 -bail "$top/sqlite" "PRAGMA journal_mode = $1" 'PRAGMA synchronous = full' \
        ".read '$scratch/updates'" >/dev/null
}

compare_sqlite() { [[ $(sqlite3 "$top/sqlite" .sha3sum) == "$(sqlite3 "$expected/sqlite" .sha3sum)" ]]; }

sqlite_rows() {
    local mode
    for mode in delete truncate persist wal; do
        format_stack
        mounted put sqlite
        time_write sqlite:$mode update_sqlite $mode
        mounted compare_sqlite
    done
}

# as_postgres PROGRAM ARGUMENT...
as_postgres() {
    (cd "$sockets" && PGHOST=$sockets PGPORT=5432 PGDATABASE=postgres \
        setpriv --reuid postgres --regid postgres --clear-groups "$postgres/$1" "${@:2}")
}

prepare_pgbench() {
    postgres=$(printf '%s\n' /usr/lib/postgresql/*/bin | sort -V | tail -n 1)
    [[ -x $postgres/pgbench ]] || die "PostgreSQL is not installed; --only can leave pgbench out"
    sockets=$scratch/sockets
    chmod 755 "$scratch"
    install -d -m 700 -o postgres "$sockets"
}

# Runs a command while a server runs on $top/cluster. It listens on a Unix socket only.
with_server() {
    trap 'as_postgres pg_ctl stop -s -m immediate -D "$top/cluster"; clean_up' EXIT
    as_postgres pg_ctl start -s -D "$top/cluster" -l "$sockets/log" \
        -o "-c listen_addresses= -c port=5432 -c shared_buffers=32MB -k $sockets"
    "$@"
    as_postgres pg_ctl stop -s -D "$top/cluster"
    trap clean_up EXIT
}

make_cluster() {
    install -d -m 700 -o postgres "$top/cluster"
    as_postgres initdb --auth=trust --no-instructions "$top/cluster" >/dev/null
    with_server as_postgres pgbench --initialize --scale 20 --quiet 2>/dev/null
}

pgbench_rows() {
    local mount_options=("${mount_options[@]}" --allow-other)
    start_afresh
    mounted make_cluster
    time_write pgbench with_server as_postgres pgbench -n -c 4 -t 5000 --log >/dev/null
    result pgbench:slowest seconds "$(awk '$3 > most { most = $3 } END { print most / 1e6 }' "$sockets"/pgbench_log.*)"
    rm "$sockets"/pgbench_log.*
    result_space pgbench:space
}
