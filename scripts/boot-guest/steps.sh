#!/bin/bash
# What the guest of boot-test.sh does: `prepare` its image, the `steps` of one boot, and at a `login`.
#
#   /var/log/app     has a unit, as root
#   /srv/disk        the same, and is a disk's own mount point
#   /srv/données     has the line in /etc/fstab that `compress` would print without systemd
#   /srv/auto        the same, with x-systemd.automount
#   /srv/old/moved   has a unit, and its parent is renamed
#   ~tester/data     has a user's unit
set -euo pipefail
export SYSTEMD_PAGER=cat
logs=(/var/log/app/log /srv/disk/log /srv/données/log)
boot=$(sed -n 's/.*boot_number=//p' /proc/cmdline 2>/dev/null || true)

prepare() {
    useradd --create-home --shell /bin/bash tester
    echo 'steps.sh login >~/said 2>&1; echo $? >/tmp/login-status' >>~tester/.profile
    mkdir -p /var/log/{app,journal} /srv/{disk,données,auto,old/moved} /etc/systemd/system/getty@tty1.service.d
    printf '%s\n' '/dev/vda / ext4 defaults 0 1' '/dev/vdb /srv/disk ext4 defaults 0 2' >/etc/fstab
    printf '%s\n' '[Service]' 'Type=simple' 'ExecStart=' 'ExecStart=-/sbin/agetty --autologin tester %I' \
        >/etc/systemd/system/getty@tty1.service.d/autologin.conf
    printf '%s\n' '[Service]' 'ExecStart=/usr/local/bin/logger.sh' 'KillMode=mixed' \
        '[Install]' 'WantedBy=multi-user.target' >/etc/systemd/system/logger.service
    printf '%s\n' '[Unit]' 'After=logger.service getty@tty1.service' '[Service]' \
        'ExecStart=/usr/local/bin/steps.sh steps' 'StandardOutput=file:/dev/ttyS0' 'StandardError=inherit' \
        '[Install]' 'WantedBy=multi-user.target' >/etc/systemd/system/steps.service
    systemctl --quiet enable logger steps getty@tty1
    systemctl --quiet mask serial-getty@ttyS0
}

is_compressed() {
    [ "$(findmnt -no FSTYPE --mountpoint "$1" | tail -n 1)" = fuse.pleatfs ]
}

has_numbers() {
    seq 100000 | cmp - "$1/numbers"
}

login() {
    if [ "$boot" = 1 ]; then
        mkdir ~/data
        seq 100000 >~/data/numbers
        pleatfs compress ~/data
    fi
    has_numbers ~/data
    [ "$boot" = 5 ] || is_compressed ~/data
    [ "$boot" != 4 ] || pleatfs uncompress ~/data
}

say() {
    printf '\nstep: %s\n' "$*"
}

check_logs() {
    systemctl stop logger
    for log in "${logs[@]}"; do cmp /var/lib/witness "$log"; done
    [ "$(grep -c started /var/lib/witness)" = "$(grep -c stopped /var/lib/witness)" ]
    say "$(wc -l </var/lib/witness) lines, none lost"
}

# Compresses $1 as on a machine without systemd, and adds the line that it prints with the options $2.
compress_for_fstab() {
    mv /run/systemd/system{,.hidden}
    pleatfs compress "$1" | tail -n 1 | sed "s/nofail/nofail$2/" >>/etc/fstab
    mv /run/systemd/system{.hidden,}
    umount "$1"
    systemctl daemon-reload
}

compress_all() {
    check_logs
    for directory in /srv/auto /srv/old/moved; do seq 100000 >$directory/numbers; done
    for directory in /var/log/app /srv/disk /srv/old/moved; do pleatfs compress $directory; done
    compress_for_fstab /srv/données ''
    compress_for_fstab /srv/auto ,x-systemd.automount
    systemctl start "$(systemd-escape --path --suffix=mount /srv/données)"
    systemctl start logger
}

check_all() {
    for directory in /var/log/app /srv/disk /srv/données "$1"; do is_compressed "$directory"; done
    has_numbers "$1"
    if is_compressed /srv/auto; then return 1; fi
    has_numbers /srv/auto
    is_compressed /srv/auto
    pleatfs status >/dev/null
    check_logs
}

steps() {
    trap 'say "boot $boot failed at line $LINENO"; systemctl --failed; journalctl -b -p warning -n 20; systemctl poweroff' ERR
    set -E
    timeout 300 sh -c 'until [ -s /tmp/login-status ]; do sleep 0.2; done'
    cat ~tester/said
    [ "$(cat /tmp/login-status)" = 0 ]
    case $boot in
    1) compress_all ;;
    2)
        check_all /srv/old/moved
        mv /srv/old /srv/new
        pleatfs mount /srv/new/moved
        say "a killed daemon is started again"
        systemctl kill --signal=KILL 'pleatfs-var-log-app-*'
        timeout 60 sh -c 'until stat -fc %T /var/log/app 2>&1 | grep -qx fuseblk; do sleep 0.2; done'
        systemctl start logger
        ;;
    3)
        check_all /srv/new/moved
        for log in "${logs[@]}"; do pleatfs sync "$log"; done
        sync
        say "boot 3 passed"
        sleep 1
        echo o >/proc/sysrq-trigger
        sleep 60
        ;;
    4)
        check_all /srv/new/moved
        systemctl stop srv-auto.automount
        sed -i /pleatfs/d /etc/fstab
        for directory in /var/log/app /srv/{disk,données,auto,new/moved}; do pleatfs uncompress "$directory"; done
        systemctl start logger
        ;;
    5)
        check_logs
        has_numbers /srv/auto
        [ "$(pleatfs status)" = "nothing is mounted" ]
        [ -z "$(find /etc/systemd ~tester/.config /srv -name '*pleatfs*')" ]
        ;;
    esac
    sleep 2
    [ -z "$(systemctl list-units --failed --plain --no-legend)" ]
    say "boot $boot passed"
    systemctl poweroff
}

"$1"
