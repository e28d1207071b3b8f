//! Files that are written into a directory while it is not mounted.

use super::super::harness::{needs, with_samples};
use crate::support::Scratch;

#[test]
fn they_are_set_aside_together_and_those_that_the_store_has_are_dropped() {
    needs!(root, "setpriv");
    let script = r#"
        mkdir -p mnt/d mnt/same; cp text mnt/d/db; cp text mnt/same; ln -s d mnt/link
        compress mnt > /dev/null; pleatfs unmount mnt; chmod u+rwx mnt
        mkdir mnt/d mnt/same; echo late > mnt/d/db; echo new > mnt/d/db-wal; cp text mnt/same; ln -s d mnt/link
        printf '\x89PLEAT\r\n' > mnt/odd; chmod 555 mnt/same
        (exec 3>> mnt/d/db; refuses mnt/d/db pleatfs mount mnt)
        refuses read-only pleatfs mount --read-only mnt
        pleatfs mount mnt 2>&1 | grep -c 'dropped 2 files\|2 names .* unmounted.pleatfs-stray'
        refuses stray pleatfs status mnt; cmp text mnt/d/db; wc -c < mnt/unmounted.pleatfs-stray/odd
        pleatfs unmount mnt; chmod u+rwx mnt; echo last > mnt/last; uncompress mnt
        cd mnt; find . ! -type d | sort | xargs; cat unm*/d/* unm*/last"#.to_string();
    let expected = "2\n8\n./d/db ./link ./same/text ./unmounted.2.pleatfs-stray/last \
        ./unmounted.pleatfs-stray/d/db ./unmounted.pleatfs-stray/d/db-wal \
        ./unmounted.pleatfs-stray/odd\nlate\nnew\nlast\n";
    Scratch::as_both(with_samples, &script, expected);
}

#[test]
fn a_service_that_starts_before_the_mount_costs_its_database_no_row() {
    needs!("sqlite3");
    let script = "mkdir mnt
        sqlite3 mnt/db 'pragma journal_mode = wal' 'create table t(n)' \
            'insert into t select value from generate_series(1, 50000)' > /dev/null
        compress mnt; pleatfs unmount mnt; chmod u+rwx mnt
        sqlite3 mnt/db 'pragma journal_mode = wal' 'create table t(n)' '.shell kill -KILL $PPID' > /dev/null || true
        test -s mnt/db-wal; pleatfs mount mnt; sqlite3 mnt/db 'select count(*) from t'";
    assert_eq!(Scratch::new().run(script), "50000\n");
}

#[test]
fn a_directory_that_root_has_made_there_does_not_keep_its_user_from_mounting() {
    needs!(root, "setpriv");
    let script = "mkdir mnt; cp text mnt; chown -R 65534:65534 mnt; as_user() { $NOBODY pleatfs \"$@\"; }
        as_user compress --no-autostart mnt > /dev/null; as_user unmount mnt; mkdir mnt/volume; echo x > mnt/file
        as_user mount mnt 2>&1 | grep -c \"volume is another user's\"; $NOBODY ls mnt | xargs
        refuses volume as_user status mnt; refuses volume as_user uncompress mnt; $NOBODY cmp text mnt/text
        as_user unmount mnt; pleatfs mount mnt 2> /dev/null; ls mnt/unmounted.2*; uncompress mnt";
    assert_eq!(with_samples().with_nobody(script), "1\ntext unmounted.pleatfs-stray\nvolume\n");
}
