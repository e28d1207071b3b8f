//! Who can use a compressed directory.

use super::super::harness::{needs, with_samples};

#[test]
fn allow_root_lets_root_in_and_nobody_else() {
    needs!(root, "setpriv");
    let script = "mkdir mnt; cp text mnt; chown -R 65534:65534 mnt; : > fuse.conf; mount --bind fuse.conf /etc/fuse.conf
        as_user() { $NOBODY pleatfs \"$@\"; }
        refuses user_allow_other as_user compress --no-autostart --allow-root mnt; ls -A mnt
        as_user compress --no-autostart mnt | grep -c 'lost access, and so has root'; refuses denied cat mnt/text
        as_user unmount mnt; echo user_allow_other > fuse.conf
        as_user compress --no-autostart -o allow_root mnt | grep -c 'than root have lost access'
        cmp text mnt/text; mkdir mnt/d; cp text mnt/d/new; stat -c %u mnt/d/new; pleatfs freeze mnt -- true
        refuses denied setpriv --reuid 1 --regid 1 --clear-groups cat mnt/text; as_user uncompress mnt > /dev/null";
    assert_eq!(with_samples().with_nobody(script), "text\n1\n1\n65534\n");
}

#[test]
fn the_command_that_status_advises_locks_nobody_out() {
    needs!(root, "setpriv");
    let script = r#"mkdir mnt; cp text mnt
        compress mnt; pleatfs unmount mnt
        $( (pleatfs status mnt || true) | sed -n 's/.*`\(pleatfs [^`]*\)`.*/\1/p'); $NOBODY cmp text mnt/text"#;
    assert_eq!(with_samples().with_nobody(script), "");
}

#[test]
fn root_mounts_a_users_directory_without_their_log_and_without_locking_them_out() {
    needs!(root, "setpriv");
    let script = "mkdir mnt; cp text mnt; chown -R 65534:65534 mnt
        $NOBODY pleatfs compress --no-autostart --log nobody/log mnt > /dev/null; $NOBODY pleatfs unmount mnt
        rm nobody/log; refuses 'another user has' compress mnt; pleatfs mount mnt
        $NOBODY cmp text mnt/text; pleatfs unmount mnt; $NOBODY pleatfs uncompress mnt > /dev/null
        ls nobody | grep -c log || true";
    assert_eq!(with_samples().with_nobody(script), "0\n");
}

#[test]
fn a_name_that_is_not_utf8_works_without_root() {
    needs!(root, "setpriv");
    let script = r#"name=home/$'caf\xe9,\\ x'; mkdir -p "$name"; cp text "$name"; chown -R 65534:65534 home
        $NOBODY pleatfs compress --no-autostart "$name" &> /dev/null; grep -ac $'caf\xe9.* /.*caf\xe9' /proc/mounts
        $NOBODY pleatfs uncompress "$name" > /dev/null; cmp text "$name/text""#;
    assert_eq!(with_samples().with_nobody(script), "1\n");
}

#[test]
fn an_selinux_context_reaches_the_kernel_whole() {
    needs!(root, "strace");
    let scratch = with_samples();
    for option in
        ["-o context=a:b:c:s0", r#"-o 'context="a:b:c:s0:c1,c2",noexec'"#, "--context a:b:c:s0"]
    {
        // No policy has that label.
        let script =
            format!("strace -f -s 999 -o calls -e trace=mount pleatfs mount {option} store mnt");
        scratch.fails(1, &script, "SELinux");
        let label = if option.contains("c1") { "a:b:c:s0:c1,c2" } else { "a:b:c:s0" };
        let calls = String::from_utf8(scratch.read("calls")).unwrap();
        assert!(calls.contains(&format!(r#",context=\"{label}\"""#)), "{calls}");
    }
}

#[test]
fn others_go_on_using_what_root_compresses_and_a_user_cannot_compress_theirs() {
    needs!(root, "setpriv");
    let scratch = with_samples();
    let script = "chmod 777 .; mkdir -m 777 mnt; cp text mnt/; $NOBODY pleatfs compress --no-autostart mnt 2>&1 | grep -c 'another user' || true
         pleatfs compress --no-autostart mnt > /dev/null; $NOBODY cp mnt/text mnt/copy; pleatfs uncompress mnt > /dev/null
         chown 65534 mnt; $NOBODY pleatfs compress --no-autostart mnt | grep -c '1 file of other users'
         $NOBODY pleatfs uncompress mnt > /dev/null; cmp text mnt/copy; cmp text mnt/text";
    assert_eq!(scratch.with_nobody(script), "1\n1\n");
}
