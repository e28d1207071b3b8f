#!/usr/bin/env bash
# Changes random records of a file and reads it, in each layout and with forced space.
#
# Usage: scripts/bench-database.sh [OPTIONS] DIRECTORY
# DIRECTORY is in a pleatfs mount. --help lists the options.
# shellcheck source-path=SCRIPTDIR
source "$(dirname "$0")/bench-lib.sh"

workloads database "$@"
