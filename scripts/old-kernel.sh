#!/usr/bin/env bash
# Runs the mounted tests whose outcome depends on the kernel on another one, under qemu.
#
#   scripts/old-kernel.sh [FILTER...]      the tests to run, as for `cargo test`
#
# The guest has no network, and sees this machine's files read-only. It needs root, the packages
# qemu-system-x86, busybox-static, kmod and quota, and what `.ci/run` installs.
#
#   KERNEL   a linux-image package, by name or as a .deb; by default Debian's newest 6.1
#   TIMEOUT  in seconds, by default 3600
set -euo pipefail

die() {
    echo "${0##*/}: $*" >&2
    exit 1
}

filters=("$@")
[ $# -gt 0 ] || filters=(mounted::{data,filling,freezing,full_disk,listings,mixed,names,outside_changes,permissions,read_errors,shares,stopping,syncfs,times,unprivileged,working_tree,world_sync}::)
[ "$(id -u)" = 0 ] || die "this needs root"
for program in qemu-system-x86_64 busybox depmod; do
    command -v $program >/dev/null || die "$program is missing; install qemu-system-x86, busybox-static and kmod"
done

cd "$(dirname "$0")/.."
tests=$(cargo test --release --locked --test system --no-run 2>&1 | tee /dev/stderr | sed -n 's/.*Executable.*(\(.*\))$/\1/p')
tests=$(realpath "$tests")
kernel=${KERNEL:-$(apt-cache pkgnames linux-image-6.1.0- | grep -E '[0-9]-amd64$' | sort -V | tail -n 1)}
[ -n "$kernel" ] || die "apt knows no Linux 6.1; run apt-get update, or set KERNEL"
[ ! -f "$kernel" ] || kernel=$(realpath "$kernel")

work=$(mktemp -d -t pleatfs-XXXXXX)
trap 'rm -rf "$work"' EXIT
cd "$work"
if [ ! -f "$kernel" ]; then
    apt-get download -qq -o APT::Sandbox::User=root "$kernel"
    kernel=$(echo ./*.deb)
fi
dpkg-deb --extract "$kernel" kernel
[ -d kernel/lib ] || ln -s usr/lib kernel/lib
version=$(ls kernel/lib/modules)
depmod --basedir kernel "$version"

mkdir -p initrd/{host,modules}
cp "$(command -v busybox)" initrd/
modules=$(modprobe --dirname kernel --set-version "$version" --show-depends --all \
    virtio_pci virtio_blk 9pnet_virtio 9p fuse loop crc32c_generic ext4 btrfs xfs quota_v2 | awk '$1 == "insmod" && !seen[$2]++ { print $2 }')
xargs cp -t initrd/modules <<<"$modules"
cat >initrd/init <<INIT
#!/busybox sh
for module in $(xargs -n 1 basename <<<"$modules" | xargs); do /busybox insmod /modules/\$module 2>/dev/null; done
/busybox mount -t 9p -o trans=virtio,ro,cache=loose,msize=512000 host /host
for mount in proc:proc sysfs:sys devtmpfs:dev tmpfs:run; do
    /busybox mount -t \${mount%:*} none /host/\${mount#*:}
done
/busybox cp /busybox /guest /host/run
exec /busybox switch_root /host /bin/bash /run/guest
INIT
cat >initrd/guest <<GUEST
ln -s /proc/self/fd /dev/fd; ln -s fd/0 /dev/stdin; ln -s fd/1 /dev/stdout; ln -s fd/2 /dev/stderr
export PATH=/usr/local/sbin:/usr/sbin:/usr/bin:/sbin:/bin HOME=/mnt TMPDIR=/mnt CI=true
mkfs.ext4 -q /dev/vda && mount /dev/vda /mnt && chmod 1777 /mnt || /run/busybox poweroff -f
echo "Linux \$(uname -r)"
$(printf '%q ' "$tests" "${filters[@]}") --include-ignored --skip ::rounds --color never --nocapture </dev/null | cat
echo "the tests exited with \${PIPESTATUS[0]}"
/run/busybox poweroff -f
GUEST
chmod +x initrd/init
(cd initrd && find . | busybox cpio -o -H newc 2>/dev/null) >initrd.cpio
truncate -s 20G scratch

timeout --foreground "${TIMEOUT:-3600}" qemu-system-x86_64 -accel tcg -cpu max -smp 2 -m 8G -nographic -nic none -vga none \
    -no-reboot -kernel kernel/boot/vmlinuz-* -initrd initrd.cpio -append 'console=ttyS0 loglevel=2 panic=-1' \
    -drive file=scratch,format=raw,if=virtio,cache=unsafe \
    -virtfs local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap </dev/null | tee console
grep -q '^the tests exited with 0' console || die "the tests failed on Linux $version"
