#!/usr/bin/env bash
# Makes the tables and the chart of docs/benchmarks.md, and the README's. Needs root, and up to an hour.
#
# Usage: scripts/bench-docs.sh [OPTIONS]
# --help lists the options.
# shellcheck source-path=SCRIPTDIR
source "$(dirname "$0")/bench-lib.sh"

workloads docs "$@"
