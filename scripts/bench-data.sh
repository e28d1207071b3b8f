#!/usr/bin/env bash
# Prints the path of some real data, which it first cuts from Debian's linux-source-6.1 or gets with npm if need be.
#
# Usage: scripts/bench-data.sh file|long|tree|modules|projects|dumps|code
#   file  the first 256 MiB of the tar
#   long  its first GiB
#   tree  a tar of its fs, include, net and kernel folders
#   modules  a tar of a node_modules
#   projects  a tar of that and two more
#   dumps  a tar of seven versions of 40 MB, each with five small insertions and 1% appended
#   code  the first 256 MiB of the shared libraries of rustc
# All are kept in $XDG_CACHE_HOME/pleatfs-bench, by default under ~/.cache.
set -euo pipefail

archive=/usr/src/linux-source-6.1.tar.xz
cache=${XDG_CACHE_HOME:-$HOME/.cache}/pleatfs-bench

cut_start() {
    # xz is cut short on purpose, so the length is the check.
    head -c "$1" <(xz -dc "$archive") >"$work/tar"
    (($(stat -c %s "$work/tar") == $1))
}

cut_file() { cut_start $((256 << 20)); }

cut_long() { cut_start $((1 << 30)); }

cut_tree() {
    tar -xf "$archive" -C "$work" linux-source-6.1/{fs,include,net,kernel}
    tar -cf "$work/tar" --sort=name -C "$work/linux-source-6.1" fs include net kernel
}

cut_modules() {
    npm install --silent --ignore-scripts --prefix "$work" \
        typescript@5.9.3 eslint@9.39.1 webpack@5.102.1 lodash@4.17.21 date-fns@4.1.0 >&2
    tar -cf "$work/tar" --sort=name -C "$work" node_modules
}

cut_projects() {
    mkdir "$work/1"
    tar -xf "$("$0" modules)" -C "$work/1"
    npm install --silent --ignore-scripts --prefix "$work/2" typescript@5 eslint@9 jest@29 express@4 lodash >&2
    npm install --silent --ignore-scripts --prefix "$work/3" \
        typescript@5.4 eslint@8 react react-dom @babel/core@7 @babel/preset-env@7 webpack@5 >&2
    tar -cf "$work/tar" --sort=name -C "$work" {1,2,3}/node_modules
}

cut_dumps() {
    local text day place edits
    text=$("$0" file)
    head -c 40M <(tail -c +100M "$text") >"$work/1"
    for day in {2..7}; do
        edits=()
        for place in {1..5}; do edits+=(-e "$((place * 120000 + day * 9000))i changed on day $day"); done
        LC_ALL=C sed "${edits[@]}" "$work/$((day - 1))" >"$work/$day"
        head -c 400K <(tail -c "+${day}M" "$text") >>"$work/$day"
    done
    tar -cf "$work/tar" -C "$work" {1..7}
}

cut_code() {
    cat "$(rustc --print sysroot)"/lib/lib{LLVM,rustc_driver}*.so* >"$work/tar"
    truncate -s '<256M' "$work/tar"
}

if [[ ! ${1-} =~ ^(file|long|tree|modules|projects|dumps|code)$ ]]; then
    sed -n '2,/^[^#]/s/^# \?//p' "$0"
    [[ ${1-} == --help || ${1-} == -h ]]
    exit
fi
if [[ ! -e $cache/$1.tar ]]; then
    if [[ ! $1 =~ modules|projects|code && ! -r $archive ]]; then
        echo "${0##*/}: $archive is missing; install linux-source-6.1, or name other data" >&2
        exit 1
    fi
    mkdir -p "$cache"
    work=$(mktemp -d "$cache/work.XXXXXX")
    trap 'rm -rf "$work"' EXIT
    "cut_$1"
    mv "$work/tar" "$cache/$1.tar"
fi
echo "$cache/$1.tar"
