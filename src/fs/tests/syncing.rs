//! A sync, a freeze or a checkpoint has every earlier write, or says what it lacks.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use rustix::io::Errno;

use super::rig::{Rig, SECOND, Store, fail_writes, me, text};
use crate::fs::{ControlReply, ControlRequest, Effect, Filesystem, Handle, NewNode, ROOT, Wait};
use crate::sys::Caller;

#[test]
fn a_checkpoint_fetches_the_kernels_writes_within_thirty_seconds() {
    let store = Store::new();
    let rig = Rig::new(&store);
    rig.write(rig.create("log").unwrap(), 0, b"line").unwrap();
    rig.pass(20 * SECOND);
    assert_eq!(store.get("log"), b"");
    rig.pass(10 * SECOND);
    assert_eq!(store.get("log"), b"line");
    assert!(!store.open("log").awaits_first_sync());
}

#[test]
fn sync_and_freeze_name_a_file_whose_writes_they_lack() {
    for is_disk_full in [false, true] {
        let store = Store::new();
        let rig = Rig::new(&store);
        rig.write(rig.create("log").unwrap(), 0, b"line").unwrap();
        fail_writes(is_disk_full.then_some(Errno::NOSPC));
        rig.kernel.is_out_of_reach.store(!is_disk_full, SeqCst);
        assert!(rig.ask(ControlRequest::SyncAll).unwrap_err().to_string().contains("log"));
        let frozen = rig.ask(ControlRequest::Freeze).unwrap();
        assert!(
            matches!(&frozen, ControlReply::Frozen(Some(why)) if why.contains("log")),
            "{frozen:?}"
        );
        rig.ask(ControlRequest::Thaw).unwrap();

        fail_writes(None);
        rig.kernel.is_out_of_reach.store(false, SeqCst);
        rig.ask(ControlRequest::SyncAll).unwrap();
        assert_eq!(store.get("log"), b"line");
    }
}

#[test]
fn the_kernel_takes_writes_for_under_five_seconds_without_asking() {
    let store = Store::new();
    let rig = Rig::new(&store);
    let file = rig.create("log").unwrap();
    for pause in [0, 1, 30] {
        rig.pass(pause * SECOND);
        rig.write(file, 0, b"line").unwrap();
        let last_until = rig.kernel.inodes.lock()[&file.id].attributes_last_until.unwrap();
        assert!(last_until < rig.clock.now() + 5 * SECOND);
    }
}

#[test]
fn a_thousand_requests_wait_with_no_thread_until_the_freezes_holder_is_dead() {
    let store = Store::new();
    let (rig, served) = (Rig::new(&store), Arc::new(AtomicUsize::new(0)));
    let mut holder =
        std::process::Command::new("cat").stdin(std::process::Stdio::piped()).spawn().unwrap();
    rig.ask_as(Caller { pid: holder.id(), ..me() }, ControlRequest::Freeze).unwrap();
    for index in 0..1000 {
        let (node, served) = (NewNode { caller: me(), mode: 0o755, umask: 0 }, served.clone());
        let make = move |fs: &Filesystem| fs.names.mkdir(ROOT, index.to_string().as_ref(), node);
        rig.fs.serve(Effect::Change.at_once(), make, move |made| {
            _ = served.fetch_add(made.is_ok().into(), SeqCst)
        });
    }
    rig.pass(60 * SECOND);
    assert_eq!((served.load(SeqCst), store.path("").read_dir().unwrap().count()), (0, 0));
    // The daemon never gets a release for the holder's directory handle.
    holder.kill().and_then(|()| holder.wait()).unwrap();
    rig.pass(SECOND / 2);
    assert_eq!(served.load(SeqCst), 1000);
}

#[test]
fn on_an_old_kernel_munmap_is_kept_waiting_while_its_writes_come() {
    let store = Store::new();
    let rig = Rig::with(&store, |options| options.kernel_waits_for_writes = false);
    let (mapped, answers) = (rig.create("mapped").unwrap(), Arc::new(AtomicUsize::new(0)));
    rig.fs.files.flush(mapped).unwrap();
    let send = |page: u64| {
        rig.write(mapped, page << 12, &text(page, 4096)).unwrap();
        rig.kernel.send_writes(mapped.id);
    };
    (0..8).for_each(send);
    let answered = answers.clone();
    rig.fs.serve(
        Effect::Writes.after(Wait::QueuedWrites(mapped.id)),
        |_| Ok(()),
        move |_| _ = answered.fetch_add(1, SeqCst),
    );
    for page in 8..40 {
        send(page);
        rig.pass(Duration::from_millis(10));
    }
    assert_eq!(answers.load(SeqCst), 0);
    rig.pass(SECOND / 10);
    assert_eq!(answers.load(SeqCst), 1);
}

#[test]
fn the_mount_listens_from_a_change_until_a_checkpoint_has_covered_it() {
    let store = Store::new();
    let rig = Rig::new(&store);
    let is_armed = || rig.kernel.is_armed.load(SeqCst);
    let file = rig.create("log").unwrap();
    for (offset, expected) in [(0, "line"), (4, "lineline")] {
        // A `stat` must not let the kernel take a write of which the daemon knows nothing.
        let lifetime = rig.fs.metadata.getattr(file.id, None, me()).unwrap().lifetime;
        assert!(is_armed() || lifetime.is_zero());
        rig.write(file, offset, b"line").unwrap();
        assert!(is_armed());
        rig.fs.janitor.hear_sync();
        assert_eq!(store.get("log"), expected.as_bytes());
        rig.pass(60 * SECOND);
        assert!(!is_armed() && !rig.kernel.has_failed_sync.load(SeqCst));
    }
    assert_eq!(rig.pass(60 * SECOND), None, "an idle mount sleeps, though a file is open");
}

#[test]
fn the_times_of_a_mapped_file_do_not_wait_for_a_close_that_waits_for_them() {
    let store = Store::new();
    let rig = Rig::new(&store);
    let [mapped, other] = ["mapped", "other"].map(|name| rig.create(name).unwrap());
    rig.fs.shared.writers.add(Handle { reader: true, ..mapped });
    rig.pass(60 * SECOND);
    rig.kernel.closed.lock().clear();
    rig.fs.serve(Effect::Writes.after(Wait::QueuedWrites(mapped.id)), |_| Ok(()), drop);
    rig.pass(SECOND);
    assert_eq!(*rig.kernel.closed.lock(), [other.id]);
}

#[test]
fn a_sync_that_has_failed_covers_nothing() {
    let store = Store::new();
    let rig = Rig::new(&store);
    rig.write(rig.create("log").unwrap(), 0, b"line").unwrap();
    fail_writes(Some(Errno::NOSPC));
    for _ in 0..3 {
        rig.fs.janitor.hear_sync();
        assert!(rig.kernel.has_failed_sync.swap(false, SeqCst));
    }
    fail_writes(None);
    rig.fs.janitor.hear_sync();
    assert!(!rig.kernel.has_failed_sync.load(SeqCst));
    assert_eq!(store.get("log"), b"line");
}
