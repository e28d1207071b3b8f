# What the bench-*.sh scripts share. Source it.
# shellcheck shell=bash

set -euo pipefail
shopt -s inherit_errexit

# Builds one target, and prints the path of its program.
build() {
    cargo build --release --message-format=json-render-diagnostics "$1" "$2" \
        --manifest-path "$(dirname "${BASH_SOURCE[0]}")/../Cargo.toml" |
        sed -n "/\"name\":\"$2\"/s/.*\"executable\":\"\([^\"]*\)\".*/\1/p"
}

# Hands over to benches/workloads. PLEATFS and PLEATFS_WORKLOADS name the two programs; cargo builds
# any that is not named.
workloads() {
    [[ ${PLEATFS-} ]] || PLEATFS=$(build --bin pleatfs)
    [[ ${PLEATFS_WORKLOADS-} ]] || PLEATFS_WORKLOADS=$(build --bench workloads)
    export PLEATFS
    exec "$PLEATFS_WORKLOADS" "$@"
}
