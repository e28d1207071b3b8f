#!/usr/bin/env bash
# Boots Debian's kernel and systemd under qemu several times, with compressed directories that have
# to come back by themselves. boot-guest/steps.sh says what each boot does and checks.
#
#   scripts/boot-test.sh
#
# The guest has no network. Its packages come from this machine's mirror of Debian. It
# needs root and the packages qemu-system-x86 and mmdebstrap.
#
#   BASE     a tar file in which to keep the guest's packages for the next run
#   KEEP     if set, a failure leaves the images and the console's output to be looked at
#   RELEASE  the guest's Debian release, by default this machine's
#   PLEATFS  the binary; built if not given
set -euo pipefail
base=$(realpath -m "${BASE:-base.tar}")
# shellcheck source=scripts/scratch.sh
. "$(dirname "$0")/scratch.sh"
[ -n "${BASE:-}" ] || base=$work/base.tar
for program in qemu-system-x86_64 mmdebstrap; do
    command -v $program >/dev/null || die "$program is missing; install qemu-system-x86 and mmdebstrap"
done

if [ ! -s "$base" ]; then
    release=$(sed -n 's/^VERSION_CODENAME=//p' /etc/os-release)
    # shellcheck disable=SC2016 # The field is apt's.
    mirror=$(apt-get indextargets --format '$(REPO_URI)' "Release: $release" | sed -n 1p)
    mmdebstrap --quiet --variant=essential --format=tar \
        --include=linux-image-cloud-amd64,systemd-sysv,udev,dbus,libpam-systemd,fuse3,e2fsprogs,passwd \
        --include=login,mount,procps,iproute2,needrestart,cron,openssh-server,openssh-client,polkitd \
        "${RELEASE:-$release}" "$base" "$mirror"
fi
mkdir root
tar -xf "$base" -C root
install -s "$PLEATFS" root/usr/local/bin/pleatfs
ln -s /usr/local/bin/pleatfs root/usr/sbin/umount.fuse.pleatfs
install -t root/usr/local/bin "$scripts"/boot-guest/*.sh
chroot root /usr/local/bin/steps.sh prepare
truncate -s 2G system.img
truncate -s 200M data.img usb.img
mkfs.ext4 -q -d root system.img
mkfs.ext4 -q data.img
mkfs.ext4 -q usb.img

for boot in 1 2 3 4 5; do
    usb=(-drive "file=usb.img,format=raw,if=virtio")
    [ $boot != 2 ] || usb=()
    timeout --foreground 900 qemu-system-x86_64 -accel tcg -cpu max -smp 2 -m 1G -nic none -vga std \
        -display none -serial "file:console$boot" -no-reboot -kernel root/boot/vmlinuz-* -initrd root/boot/initrd.img-* \
        -append "root=/dev/vda ro console=ttyS0 loglevel=3 panic=-1 systemd.show_status=1 boot_number=$boot" \
        -drive file=system.img,format=raw,if=virtio -drive file=data.img,format=raw,if=virtio "${usb[@]}" </dev/null
    cp "console$boot" log
    grep -a '^step:' log || true
    grep -aq "^step: boot $boot passed" log || die "boot $boot failed"
    ! grep -av vdc log | grep -aE 'FAILED|ordering cycle|Timed out' || die "systemd met a failure in boot $boot"
    ! grep -aE 'pleatfs.*stop running \([0-9]+min' log || die "the shutdown of boot $boot was held up"
    # Boot 3 ends in a power cut.
    if [ $boot != 3 ] && dumpe2fs -h data.img 2>/dev/null | grep needs_recovery >/dev/null; then
        die "boot $boot did not unmount the data disk"
    fi
done
echo "every directory came back in 5 boots, and the service lost no line"
