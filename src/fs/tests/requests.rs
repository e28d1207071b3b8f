//! Requests whose faults take another user, or another kind of program, to see.

use std::collections::BTreeSet;
use std::io::Write;

use rustix::fs::XattrFlags;
use rustix::io::Errno;

use super::rig::{Rig, SECOND, Store, me};
use crate::fs::ROOT;
use crate::sys::Caller;

#[test]
fn only_the_owner_changes_a_system_xattr() {
    let store = Store::new();
    let rig = Rig::new(&store);
    let (id, name) = (rig.create("f").unwrap().id, "system.nfs4_acl".as_ref());
    let stranger = Caller { uid: me().uid + 1, ..me() };
    assert!(
        rig.fs
            .xattrs
            .set(id, stranger, name, b"", XattrFlags::empty())
            .unwrap_err()
            .is(Errno::PERM)
    );
    assert!(rig.fs.xattrs.remove(id, stranger, name).unwrap_err().is(Errno::PERM));
    assert!(!rig.fs.xattrs.remove(id, me(), name).unwrap_err().is(Errno::PERM));
}

#[test]
fn directory_offsets_fit_a_32_bit_program_and_work_in_any_handle() {
    let store = Store::new();
    (0..3000).for_each(|n| std::fs::write(store.path(&n.to_string()), "").unwrap());
    let (rig, mut listed, mut offset) = (Rig::new(&store), BTreeSet::new(), 0);
    loop {
        let mut entries = rig
            .fs
            .listings
            .read(ROOT, rig.fs.listings.open(ROOT, false, <_>::default()).0, offset)
            .unwrap();
        entries.truncate(37);
        let Some(last) = entries.last() else { break };
        offset = last.next;
        assert!(
            entries
                .into_iter()
                .all(|entry| entry.next <= i32::MAX as u64 && listed.insert(entry.name))
        );
    }
    assert_eq!(listed.len(), 3002);
}

#[test]
fn an_append_through_an_outside_link_is_never_overwritten() {
    let store = Store::new();
    std::fs::write(store.path("log"), "first\n").unwrap();
    let rig = Rig::new(&store);
    let inside = rig.open("log", true).unwrap();
    rig.write(inside, 6, b"inside\n").unwrap();
    rig.kernel.send_writes(inside.id);
    rig.fs.files.fsync(inside.id).unwrap();
    std::fs::File::options()
        .append(true)
        .open(store.path("log"))
        .unwrap()
        .write_all(b"outside\n")
        .unwrap();
    let written = rig.fs.data.write(inside.id, 13, b"inside\n", crate::fs::WriteMode::Deferred);
    assert!(written.unwrap_err().is_stale());
    assert_eq!(store.get("log"), b"first\ninside\noutside\n");
}

#[test]
fn a_detached_mount_is_served_for_as_long_as_a_file_is_open() {
    let store = Store::new();
    let rig = Rig::new(&store);
    let (log, closes) =
        (rig.create("log").unwrap(), || rig.fs.gate.close_if(2 * SECOND, || !rig.fs.is_in_use()));
    rig.pass(60 * SECOND);
    assert!(!closes());
    rig.write(log, 0, b"late").and_then(|()| rig.close(log)).unwrap();
    assert!(!closes());
    rig.pass(2 * SECOND);
    assert!(closes() && rig.create("other").unwrap_err().is(Errno::NOTCONN));
}
