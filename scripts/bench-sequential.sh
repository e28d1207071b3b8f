#!/usr/bin/env bash
# Reads a file once uncached and then 100 times, in each layout.
#
# Usage: scripts/bench-sequential.sh [OPTIONS] DIRECTORY
# DIRECTORY is in a pleatfs mount. --help lists the options.
# shellcheck source-path=SCRIPTDIR
source "$(dirname "$0")/bench-lib.sh"

workloads sequential "$@"
