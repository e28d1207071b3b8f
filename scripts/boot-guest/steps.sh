#!/bin/bash
# What the guest of boot-test.sh does: `prepare` its image, the `steps` of one boot, and at a `login`.
#
#   /srv/app         has a unit, as root, and /etc/fstab binds a part of it
#   /srv/disk        the same, and is a disk's own mount point
#   /srv/usb/old     is on a `nofail` disk, which boot 2 lacks
#   /var/log         is compressed by --at-boot, and has the journal
#   ~keyed           the same, and is entered by an ssh key and by cron
#   /srv/données     has the line in /etc/fstab that `compress` would print without systemd
#   /srv/auto        the same, with x-systemd.automount
#   /srv/old/moved   has a unit, and its parent is renamed
#   ~tester/data     has a user's unit
set -euo pipefail
export SYSTEMD_PAGER=cat
logs=(/srv/app/log /srv/disk/log /srv/données/log)
boot=$(sed -n 's/.*boot_number=//p' /proc/cmdline 2>/dev/null || true)

prepare() {
    useradd --create-home --shell /bin/bash tester
    echo 'steps.sh login >~/said 2>&1; echo $? >/tmp/login-status' >>~tester/.profile
    useradd --create-home --password '*' --shell /bin/bash keyed
    ssh-keygen -q -t ed25519 -N '' -f /root/key
    install -D -o keyed -m 600 /root/key.pub ~keyed/.ssh/authorized_keys
    echo '@reboot keyed findmnt -no FSTYPE -T ~ >~/by-cron' >/etc/cron.d/keyed
    # shellcheck disable=SC2016 # It is Perl.
    echo '$nrconf{override_rc}{qr(^(steps|systemd|ssh|cron|polkit|user@))} = 0; $nrconf{interpscan} = 0;' \
        >/etc/needrestart/conf.d/test.conf
    mkdir -p /var/{log/journal,www/{app,disk}} /srv/{app,disk,usb,données,auto,old/moved} /etc/systemd/system/getty@tty1.service.d
    printf '%s\n' '/dev/vda / ext4 defaults 0 1' '/dev/vdb /srv/disk ext4 defaults 0 2' \
        '/dev/vdc /srv/usb ext4 nofail 0 0' >/etc/fstab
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

soon() {
    for _ in {1..150}; do
        if "$@" 2>/dev/null; then return; fi
        sleep 0.5
    done
    "$@"
}

daemon_of() {
    pleatfs status "$1" | grep -oP 'process \K[0-9]+'
}

# The logger goes on through an update of libc and a reload, and a reader through a kill.
stay_up() {
    local libc daemon
    systemctl start logger
    daemon=$(daemon_of /srv/app)
    libc=$(realpath /lib/*-linux-gnu/libc.so.6)
    cp "$libc" "$libc.new"
    mv "$libc.new" "$libc"
    needrestart -r a -l
    pleatfs reload --all
    [ "$(daemon_of /srv/app)" = "$daemon" ]
    systemctl --quiet is-active logger
    check_logs
    say "an update and a reload have stopped nothing"

    exec 3</srv/app/www/numbers
    kill -KILL "$daemon"
    soon daemon_of /srv/app
    if printf '%s\n' 6.9 "$(uname -r)" | sort -VC; then cmp - <(seq 100000) <&3; fi
    systemctl kill --signal=KILL 'pleatfs-srv-app-*'
    soon daemon_of /srv/app
    exec 3<&-
    say "a killed daemon is replaced, and so is one that is killed with its standby"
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
    systemctl start srv-usb.mount
    mkdir /srv/{app/www,disk/www,usb/old}
    for directory in /srv/{auto,old/moved,app/www,disk/www,usb/old} ~keyed; do seq 100000 >"$directory/numbers"; done
    for directory in /srv/{app,disk,old/moved,usb/old}; do pleatfs compress "$directory"; done
    for name in app disk; do echo "/srv/$name/www /var/www/$name none bind 0 0"; done >>/etc/fstab
    { pleatfs compress /var/log 2>&1 || true; } | grep -e --at-boot
    for directory in /var/log ~keyed; do pleatfs compress --at-boot "$directory"; done
    [ -e /var/lib/systemd/linger/tester ]
    compress_for_fstab /srv/données ''
    compress_for_fstab /srv/auto ,x-systemd.automount
    systemctl start "$(systemd-escape --path --suffix=mount /srv/données)"
    systemctl start logger
}

check_all() {
    for directory in /srv/{app,disk,données} /var/log ~keyed "$1"; do is_compressed "$directory"; done
    for directory in /var/www/{app,disk} "$1"; do has_numbers "$directory"; done
    if [ "$boot" != 2 ]; then soon has_numbers /srv/usb/old; fi
    ssh -q -i /root/key -o StrictHostKeyChecking=no keyed@127.0.0.1 cat numbers | cmp - <(seq 100000)
    soon grep -qx fuse.pleatfs ~keyed/by-cron
    rm ~keyed/by-cron
    journalctl --directory /var/log/journal --boot -1 --lines 1 --quiet | grep -q .
    if is_compressed /srv/auto; then return 1; fi
    has_numbers /srv/auto
    is_compressed /srv/auto
    # The directory on the missing disk is reported.
    if pleatfs status; then [ "$boot" != 2 ]; else [ "$boot" = 2 ]; fi
    check_logs
}

steps() {
    trap 'say "boot $boot failed at line $LINENO"; systemctl --failed; journalctl -b -p warning -n 20; journalctl -b -u "pleatfs*" -n 40; systemctl poweroff' ERR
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
        journalctl -b -o cat _PID=1 | grep -E 'Timed out waiting|Reached target local-fs.target' | sed -n 1p | grep Reached
        stay_up
        systemctl start logger
        # Nothing ends this before the mount's unit is stopped.
        systemd-run --property DefaultDependencies=no sh -c 'exec sleep 1d </srv/app/log'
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
        # Stopping the units of the binds would stop local-fs.target too, and end the order of the shutdown.
        systemctl stop srv-auto.automount
        umount /var/www/{app,disk}
        sed -i /pleatfs/d /etc/fstab
        for directory in /srv/{app,disk,données,auto,new/moved,usb/old}; do pleatfs uncompress "$directory"; done
        for directory in /var/log ~keyed; do pleatfs uncompress --at-boot "$directory"; done
        systemctl start logger
        ;;
    5)
        check_logs
        for directory in /srv/auto ~keyed /var/www/{app,disk}; do has_numbers "$directory"; done
        journalctl --directory /var/log/journal --boot -2 --lines 1 --quiet | grep -q .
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
