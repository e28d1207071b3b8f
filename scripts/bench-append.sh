#!/usr/bin/env bash
# Grows a file from empty by short lines with fsync after each, in each layout.
#
# Usage: scripts/bench-append.sh [OPTIONS] DIRECTORY
# DIRECTORY is in a pleatfs mount. --help lists the options.
# shellcheck source-path=SCRIPTDIR
source "$(dirname "$0")/bench-lib.sh"

workloads append "$@"
