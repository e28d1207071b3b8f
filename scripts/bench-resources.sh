#!/usr/bin/env bash
# Measures memory, scaling and idle time, and the size and speed of each layout and codec.
#
# Usage: scripts/bench-resources.sh [OPTIONS]
# --help lists the options.
# shellcheck source-path=SCRIPTDIR
source "$(dirname "$0")/bench-lib.sh"

workloads resources "$@"
