//! The mount as the layers of an overlay, as container storage uses it.

use super::harness::{needs, with_samples};

#[test]
fn overlayfs_copies_up_renames_and_removes_as_on_a_plain_disk() {
    needs!(root, "mkfs.ext4", "getfattr");
    let scratch = with_samples();
    let script = r#"truncate -s 64M image; mkfs.ext4 -q image; mkdir disk; mount -o loop image disk
        pleatfs mount --log log disk/store mnt; mkdir merged
        describe() { (cd $1; find . -printf '%p %y %m %U\n' | sort; find . -type f | sort | xargs cksum); }
        for top in disk mnt; do
            mkdir -p $top/{lower/{sub,gone/deep,moved},upper,work}
            for f in changed renamed removed owned sub/f gone/deep/f moved/f; do cp text $top/lower/$f; done
            overlay="mount -t overlay overlay -o lowerdir=$top/lower,upperdir=$top/upper,workdir=$top/work,redirect_dir=on merged"
            $overlay
            (cd merged; echo more >> changed; mv renamed sub/f; rm removed; chown 7 owned; ln owned link
             rm -r gone; mkdir gone; mv moved elsewhere; cp ../noise new; mv new renamed)
            describe merged > $top.before; umount merged
            [ $top = disk ] || { pleatfs unmount mnt; pleatfs mount --log log disk/store mnt; }
            $overlay; describe merged | diff - $top.before; umount merged
            { describe $top/upper; cd $top/upper; getfattr -Rd -m 'opaque|redirect' gone elsewhere; cd $S; } >> $top.before
        done
        diff disk.before mnt.before; grep -c '^./removed c' mnt.before
        pleatfs info --json mnt/upper/changed | grep -c layered; pleatfs unmount mnt; pleatfs check disk/store > /dev/null"#;
    assert_eq!(scratch.sh(&scratch.isolated(script)), "1\n1\n");
    assert_eq!(scratch.log(), "");
}
