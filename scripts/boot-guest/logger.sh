#!/bin/bash
# A service that logs from its first moment to its last, to each directory and to a plain witness.
set -euo pipefail
exec 3>>/srv/app/log 4>>/srv/disk/log 5>>/srv/données/log 6>>/var/lib/witness

log() {
    local line fd
    line="$1 $(cat /proc/sys/kernel/random/uuid)"
    for fd in 3 4 5 6; do echo "$line" >&$fd; done
}

is_stopping=
trap 'is_stopping=1' TERM
log started
until [ "$is_stopping" ]; do
    log running
    sleep 0.1
done
# A mount that went before the service would be gone by now.
sleep 1
exec 3>>/srv/app/log 4>>/srv/disk/log 5>>/srv/données/log
log stopped
