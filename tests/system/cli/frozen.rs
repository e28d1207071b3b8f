//! Stores as a release has left them, also when it was killed. Every later one has to open them.

use crate::support::{Scratch, can_mount, is_root, require};

/// `store` and `images` of release 0.1.0. Each file of the store was `seq 20000`, and its name gives
/// the command and the call of it that the kill came at. Each image had that file as `old`, and was
/// getting it as `new`.
const KILLED: &[u8] = include_bytes!("../../frozen/v1-killed.tar.zst");

fn thawed(packed: &[u8]) -> Scratch {
    let scratch = Scratch::thawed(packed, ".", "--xattrs --no-same-owner");
    scratch.sh("seq 20000 > content");
    scratch
}

#[test]
fn each_file_reads_and_its_conversion_can_be_finished() {
    for rest in ["--algorithm 6 store; pleatfs convert --plain store", "--plain store"] {
        thawed(KILLED).sh(&format!(
            "pleatfs check store; pleatfs get store . out
            for file in out/*; do cmp content $file; done
            as_store store; pleatfs convert {rest}
            diff -r out store"
        ));
    }
}

#[test]
fn each_file_takes_writes_through_a_mount() {
    require!(can_mount(), "FUSE");
    let scratch = thawed(KILLED);
    scratch.mount("");
    scratch.sh("for file in mnt/*; do cmp content $file; echo 20001 >> $file; done");
    scratch.remount("");
    scratch.sh("for file in mnt/*; do seq 20001 | cmp - $file; done; pleatfs check mnt");
}

#[test]
fn each_image_reads_and_takes_changes() {
    let counts = thawed(KILLED).sh("for image in images/*; do
            pleatfs check $image >&2; pleatfs put $image content later
            rm -rf out; pleatfs get $image . out; test -e out/old -a -e out/later
            for file in out/*; do cmp content $file; done
            ls out | wc -l
        done | sort -u");
    assert_eq!(counts, "2\n3\n", "some have the new file, and some not");
}

/// `v0.2-store.tar.zst` is a store of release 0.2.0, whose files were all `seq 20000` with one time. They
/// were written through a mount, which was then killed, or else had their conversion killed.
#[test]
fn a_store_of_release_0_2_is_read_mounted_and_made_plain() {
    require!(can_mount(), "FUSE");
    let scratch = thawed(include_bytes!("../../frozen/v0.2-store.tar.zst"));
    let check = |top: &str| {
        let script = format!(
            "find {top} -type f -exec cmp content {{}} \\; -printf '%T@\\n' | uniq -c | xargs
             getfattr --only-values -n user.pleatfs{} {top}/noted",
            if top == "store" { ".user" } else { "" }
        );
        assert_eq!(scratch.sh(&script), "18 1000000000.0000000000\nmine");
    };
    scratch.sh("pleatfs check store");
    scratch.mount("");
    check("mnt");
    scratch.unmount();
    scratch.sh("pleatfs convert --plain store");
    check("store");
}

/// `v0.3-packed.tar.zst` is a store with xattrs. File `N` of `d`, from 1 to 40, is `seq N 100N`, but
/// that 40 has been removed, and 39 has left its pack and has the line `more` too.
#[test]
fn a_pack_of_release_0_3_opens_with_its_attributes_and_without() {
    require!(can_mount(), "FUSE");
    for options in ["--xattrs --no-same-owner", "--no-xattrs --no-same-owner"] {
        let archive = include_bytes!("../../frozen/v0.3-packed.tar.zst");
        let scratch = Scratch::thawed(archive, "store", options);
        scratch.sh("mkdir -p tree/d; for n in {1..39}; do seq $n ${n}00 > tree/d/$n; done; echo more >> tree/d/39");
        assert_eq!(scratch.info("store/d/7")["packed"], true);
        scratch.mount("");
        scratch.sh("diff -r tree mnt");
        scratch.finish();
    }
}

/// `v0.3-killed.tar.zst` has a directory for each kill of `convert --pack`, `convert --plain` and
/// `compact`, whose file `N`, from 1 to 8, is `seq N 100N`. The two files of `privileged` are
/// `seq 20000`, and a conversion had taken their capability and their setuid bit.
#[test]
fn what_release_0_3_left_at_a_kill_keeps_its_bytes_times_and_privileges() {
    require!(can_mount() && is_root(), "FUSE and root");
    let archive = include_bytes!("../../frozen/v0.3-killed.tar.zst");
    let thawed = || Scratch::thawed(archive, ".", "--xattrs --xattrs-include='*'");
    let check = |scratch: &Scratch, top: &str| {
        let script = format!(
            "cd {top}; for file in *-*/*; do n=${{file#*/}}; seq $n ${{n}}00 | cmp - $file; done
             stat -c %Y *-*/* | uniq -c | xargs
             cd privileged; for file in *; do seq 20000 | cmp - $file; stat -c %Y $file; done
             getfattr -e hex -n security.capability capability | grep ="
        );
        let expected = "80 1000000000\n-1000000000\n-1000000000\n\
                        security.capability=0x0100000200200000000000000000000000000000\n";
        assert_eq!(scratch.sh(&script), expected, "in {top}");
    };
    for rest in ["", "as_store store; pleatfs convert --pack store; pleatfs compact store"] {
        let scratch = thawed();
        scratch.sh(&format!("pleatfs check store; {rest}"));
        scratch.mount("");
        check(&scratch, "mnt");
        scratch.unmount();
        assert_eq!(
            scratch.sh("pleatfs convert --plain store >&2; find store -name '.pleatfs*'"),
            ""
        );
        check(&scratch, "store");
    }
    // Root does not trust what a user has saved, so the owner puts the bit back.
    let script = "cd store/privileged; pleatfs convert --plain setuid >&2; stat -c %a setuid";
    let scratch = thawed();
    assert_eq!(scratch.sh(&scratch.unprivileged("", script)), "4755\n");
}

/// `v0.4-pool.tar.zst` is a store with xattrs. File `N` of `d`, from 1 to 40, is `seq N 100N`, and `copy` and `link`
/// have those of 7. `large` is 3 MB of `yes`, a hole up to 9 MB and `seq 100000`. `over` lies over the same member, with
/// `new` at byte 2,000,000. `moving` is `seq 9999`, and was killed on its way into a pack. The pack that has the most
/// blocks has had its second and its third overwritten.
#[test]
fn a_pool_of_release_0_4_opens_with_its_attributes_and_without_and_heals() {
    for attributes in ["--xattrs", "--no-xattrs"] {
        let archive = include_bytes!("../../frozen/v0.4-pool.tar.zst");
        let scratch = Scratch::thawed(archive, "store", &format!("{attributes} --no-same-owner"));
        let same = "pleatfs get store . out; for n in {1..40}; do seq $n ${n}00 | cmp - out/d/$n; done
            cmp out/d/7 out/copy; cmp out/d/7 out/link; seq 9999 | cmp - out/moving; cmp large out/large
            printf new | dd of=out/large bs=1 seek=2000000 conv=notrunc status=none; cmp out/{large,over}; rm -r out";
        scratch
            .sh("head -c 3000000 <(yes) > large; truncate -s 9000000 large; seq 100000 >> large");
        scratch.sh(same);
        scratch.exits(1, "pleatfs check --repair store");
        scratch.sh(&format!("pleatfs check store; pleatfs compact --prune store; {same}"));
    }
}
