#!/usr/bin/env bash
# Runs the sequential, append and database tests on a scratch store: with defaults, and as the report did.
#
# Usage: scripts/bench-all.sh [OPTIONS]
# --help lists the options.
# shellcheck source-path=SCRIPTDIR
source "$(dirname "$0")/bench-lib.sh"

workloads all "$@"
