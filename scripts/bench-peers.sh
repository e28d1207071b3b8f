#!/usr/bin/env bash
# Compares pleatfs with ext4, btrfs and bindfs on a loop image. Needs root.
#
# Usage: scripts/bench-peers.sh [OPTIONS]
# --help lists the options.
# shellcheck source-path=SCRIPTDIR
source "$(dirname "$0")/bench-lib.sh"

workloads peers "$@"
