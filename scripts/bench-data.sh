#!/usr/bin/env bash
# Prints the path of some real data, which it first cuts from Debian's linux-source-6.1 if need be.
#
# Usage: scripts/bench-data.sh file|long|tree
#   file  the first 256 MiB of the tar
#   long  its first GiB
#   tree  a tar of its fs, include, net and kernel folders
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

if [[ ${1-} != file && ${1-} != long && ${1-} != tree ]]; then
    sed -n '2,/^[^#]/s/^# \?//p' "$0"
    [[ ${1-} == --help || ${1-} == -h ]]
    exit
fi
if [[ ! -e $cache/$1.tar ]]; then
    if [[ ! -r $archive ]]; then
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
