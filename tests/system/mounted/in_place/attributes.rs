//! Attributes that a user without root could not put back. Nobody is not in group 7.

use super::super::harness::{needs, with_samples};

/// `as_user` runs pleatfs as `nobody`, who owns `home`.
const PRELUDE: &str = r#"as_user() { $NOBODY pleatfs "$@"; }; mkdir -p home/mnt; cp text home/mnt/other; as_store home/mnt
    own() { chown -R 65534:65534 home; }
"#;

#[track_caller]
fn printed(script: &str) -> String {
    with_samples().with_nobody(&format!("{PRELUDE}{script}"))
}

#[test]
fn compress_leaves_a_file_plain_whose_mode_it_could_not_keep() {
    needs!(root, "setpriv");
    let script = r#"cd home/mnt; for f in 2755 2555 4775 4755; do cp other $f; done; head -c 9000 other > 2644; cd $S
        own; chgrp 7 home/mnt/2*; for f in home/mnt/[24]*; do chmod ${f##*/} $f; done
        as_user compress --no-autostart home/mnt | grep -c 'Left plain: 4 files whose setuid'
        refuses setgid as_user convert home/mnt/2755; as_user unmount home/mnt
        for f in 2755 2555 4775; do refuses "$f: .*set[ug]id" as_user convert home/mnt; done
        chmod 4775 home/mnt/.pleatfs/store/4755; refuses '4755 has .* setuid' as_user uncompress home/mnt
        chmod 4755 home/mnt/.pleatfs/store/4755
        as_user uncompress home/mnt > /dev/null; cd home/mnt; for f in [24]*; do [ $(stat -c %a $f) = $f ]; done"#;
    assert_eq!(printed(script), "1\n");
}

#[test]
fn a_mode_is_not_lifted_if_that_would_drop_setgid() {
    needs!(root, "setpriv");
    let script = "own; as_user convert home/mnt &> /dev/null; chgrp 7 home/mnt/other; chmod 2111 home/mnt/other
        refuses denied as_user check home/mnt; stat -c %a home/mnt/other";
    assert_eq!(printed(script), "2111\n");
}

#[test]
fn another_users_file_is_not_converted_since_its_time_would_move() {
    needs!(root, "setpriv");
    let script = "chown 65534 home/mnt; chmod 666 home/mnt/other; touch -d @1000 home/mnt/other
        refuses 'modification time' as_user convert home/mnt; cmp text home/mnt/other; stat -c %Y home/mnt/other";
    assert_eq!(printed(script), "1000\n");
}

#[test]
fn root_without_the_capability_to_set_capabilities_leaves_such_a_file_alone() {
    needs!(root, "setpriv", "setcap");
    let script = "setcap cap_net_raw+p home/mnt/other
        refuses capabilities setpriv --bounding-set -setfcap pleatfs convert home/mnt
        cmp text home/mnt/other; getcap home/mnt/other | grep -c net_raw";
    assert_eq!(printed(script), "1\n");
}

#[test]
fn a_file_with_no_space_to_save_its_time_is_not_converted() {
    needs!(root, "mkfs.ext4", "setfattr");
    let scratch = with_samples();
    scratch.store_on_image("mkfs.ext4 -q -b 4096 -I 256", "16M");
    let script = "pleatfs put store/ text; n=0; while setfattr -n user.$n store/text 2> /dev/null; do n=$((n + 1)); done
        cp store/text before; refuses 'cannot be saved' pleatfs convert --codec lz4 store/text; cmp before store/text
        pleatfs mount store mnt; echo more | tee -a text >> mnt/text; sync mnt/text; pleatfs unmount mnt
        pleatfs compact store/ > /dev/null; pleatfs get store/ text - | cmp - text";
    assert_eq!(scratch.run(script), "");
}

#[test]
fn a_directory_keeps_a_group_that_its_user_is_not_in_or_is_refused() {
    needs!(root, "setpriv");
    let script = "mkdir home/mnt/shared; own; state() { $NOBODY stat -c '%a %g' home/mnt home/mnt/shared | xargs; }
        there_and_back() {
            chown 0 home; refuses 'group' as_user compress --no-autostart home/mnt; ls -A home/mnt | xargs
            chown 65534 home; as_user compress --no-autostart home/mnt > /dev/null; state
            as_user uncompress home/mnt > /dev/null; state
        }
        chgrp 7 home/mnt; chmod 2770 home/mnt; there_and_back
        chgrp 65534 home/mnt; chgrp 7 home/mnt/shared; chmod 2555 home/mnt/shared; there_and_back";
    let expected = |state: &str| format!("other shared\n{state}\n{state}\n");
    assert_eq!(printed(script), expected("2770 7 755 65534") + &expected("2770 65534 2555 7"));
}
