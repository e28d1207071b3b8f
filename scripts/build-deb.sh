#!/usr/bin/env bash
# Builds a .deb with the binary, its man pages, shell completions, the helper for umount(8) and a
# timer for `check`, and prints its path.
# It packages $PLEATFS if that is set, and otherwise a release build.
#
# usage: scripts/build-deb.sh [OUTPUT_DIRECTORY]
set -euo pipefail
source_dir=$(cd "$(dirname "$0")/.." && pwd)
target_dir=${CARGO_TARGET_DIR:-$source_dir/target}
output=${1:-$target_dir/debian}

binary=${PLEATFS:-$target_dir/release/pleatfs}
if [ -z "${PLEATFS:-}" ]; then
    cargo build --locked --release --manifest-path "$source_dir/Cargo.toml"
fi
version=$("$binary" --version | cut -d' ' -f2)
architecture=$(dpkg --print-architecture)
glibc=$(objdump -T "$binary" | grep -o 'GLIBC_[0-9.]*' | cut -d_ -f2 | sort -V | tail -n 1)

stage=$(mktemp -d)
trap 'rm -rf "$stage"' EXIT
umask 022
chmod 755 "$stage"
share=$stage/usr/share

install -D --strip "$binary" "$stage/usr/bin/pleatfs"
install -d "$stage/sbin"
ln -s /usr/bin/pleatfs "$stage/sbin/umount.fuse.pleatfs"
"$binary" man "$share/man/man1"
gzip -9n "$share"/man/man1/*
for completion in bash:bash-completion/completions/pleatfs zsh:zsh/vendor-completions/_pleatfs \
    fish:fish/vendor_completions.d/pleatfs.fish; do
    "$binary" completions "${completion%%:*}" | install -D -m 644 /dev/stdin "$share/${completion#*:}"
done
for manager in system user; do
    install -D -m 644 -t "$stage/usr/lib/systemd/$manager" "$source_dir"/scripts/systemd/*
done
install -D -m 644 "$source_dir/LICENSE" "$share/doc/pleatfs/copyright"
cp -r "$source_dir/README.md" "$source_dir/docs" "$share/doc/pleatfs/"

mkdir "$stage/DEBIAN"
cat >"$stage/DEBIAN/control" <<END
Package: pleatfs
Version: $version
Architecture: $architecture
Maintainer: ${DEBFULLNAME:-The pleatfs maintainers} <${DEBEMAIL:-root@localhost}>
Installed-Size: $(du -sk "$stage/usr" | cut -f1)
Depends: fuse3, libc6 (>= $glibc), libgcc-s1
Section: otherosfs
Priority: optional
Description: transparent compressed filesystem on FUSE
 pleatfs mounts an ordinary directory, with no root and no new partition, and
 stores each file in it compressed and checksummed in one backing file.
END

mkdir -p "$output"
package=$output/pleatfs_${version}_$architecture.deb
dpkg-deb --root-owner-group --build "$stage" "$package" >&2
echo "$package"
