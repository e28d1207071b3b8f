#!/usr/bin/env bash
# Runs fuzz targets side by side. Needs cargo-fuzz.
#
# Usage: scripts/fuzz.sh [SECONDS [TARGET...]]
# The targets are lzw, codecs, image, pack and layout0 to layout6. The default is all, for 600 seconds.
set -euo pipefail

cd "$(dirname "$0")/../tests/fuzz"
seconds=${1:-600}
targets=("${@:2}")
((${#targets[@]})) || targets=(lzw codecs image pack layout{0..6})

cargo fuzz build --fuzz-dir .crate --target-dir "$PWD/target" \
    --sanitizer none --codegen-units 16
programs=target/$(rustc --print host-tuple)/release

fuzz() {
    local target=$1 program=$1
    if [[ $target == layout* ]]; then
        program=backing_file
        export PLEATFS_FUZZ_LAYOUT=${target#layout}
    fi
    mkdir -p "corpus/$target" "artifacts/$target"
    PLEATFS_FUZZ_SEEDS=corpus/$target RAYON_NUM_THREADS=1 exec "$programs/$program" \
        "corpus/$target" -artifact_prefix="artifacts/$target/" -max_total_time="$seconds" \
        -max_len=65536 -timeout=60 -malloc_limit_mb=256 -rss_limit_mb=1024 \
        >"artifacts/$target/log" 2>&1
}

pids=()
trap 'kill "${pids[@]}" 2>/dev/null; exit 130' INT TERM
for target in "${targets[@]}"; do
    fuzz "$target" &
    pids+=($!)
done

status=0
for index in "${!targets[@]}"; do
    target=${targets[index]}
    if wait "${pids[index]}"; then
        echo "$target: $(tail -n 1 "artifacts/$target/log")"
    else
        echo "$target: FAILED, see tests/fuzz/artifacts/$target/log"
        status=1
    fi
done
exit "$status"
