#!/usr/bin/env bash
# Makes the tables and the charts of docs/benchmarks.md and of the README. Needs root, and up to an hour.
#
# Usage: scripts/bench-docs.sh [OPTIONS]
# --help lists the options.
# shellcheck source-path=SCRIPTDIR
source "$(dirname "$0")/bench-lib.sh"

workloads docs "$@"
