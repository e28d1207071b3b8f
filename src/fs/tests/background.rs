//! When background work runs, what it costs, and whom it gives way to.

use std::cell::Cell;
use std::io::Write;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use super::rig::{Rig, SECOND, Store, me, text};
use crate::codec::Codec;
use crate::format::{Algorithm, Settings};
use crate::fs::{Action, ControlReply, ControlRequest, Conversions, Effect, Job, ROOT};
use crate::layout::Cooling;
use crate::storage::injected::{BEFORE_WRITE, syncs_below};
use crate::store::{FileReport, Rule};
use crate::sys::{Dir, FilesystemKind};

const HOUR: Duration = Duration::from_secs(3600);
const MIB: usize = 1 << 20;

/// Data whose stored size shrinks to under a half when it is cooled.
fn repetitive(windows: u64) -> Vec<u8> {
    (0..windows).flat_map(|seed| text(seed, MIB / 4).repeat(4)).collect()
}

fn cooling(store: &Store) -> Rig {
    Rig::with(store, |options| options.cold_after = Some(HOUR))
}

fn is_cold(store: &Store, name: &str) -> bool {
    !store.open(name).is_warm(Cooling::default()).unwrap()
}

#[test]
fn data_is_cooled_at_its_time_and_then_nothing_wakes_the_daemon() {
    let store = Store::new();
    store.put("f", Settings::default(), &repetitive(2));
    let rig = cooling(&store);
    rig.pass(HOUR - 10 * SECOND);
    assert!(!is_cold(&store, "f"));
    rig.pass(HOUR / 4);
    assert!(is_cold(&store, "f"));
    assert_eq!(rig.pass(2 * HOUR), None);
    assert!(rig.read("f").unwrap() == repetitive(2));
}

#[test]
fn nothing_is_cooled_unasked_or_in_a_read_only_mount() {
    let store = Store::new();
    store.put("f", Settings::default(), &repetitive(2));
    assert_eq!(Rig::new(&store).pass(9 * HOUR), None);
    let rig = Rig::with(&store, |options| {
        (options.cold_after, options.mode.read_only) = (Some(HOUR), true)
    });
    assert_eq!(rig.pass(9 * HOUR), None);
    assert!(!is_cold(&store, "f"));
}

/// Has the cooler begin on a file that takes one long transaction, and runs `meanwhile` at its first write.
/// Each write, of up to a megabyte, takes 25 ms. Returns how many there were.
fn while_cooling(store: &Store, rig: &Rig, meanwhile: impl FnOnce(&Rig) + 'static) -> usize {
    let mut noise = vec![0; 32 * MIB];
    fastrand::Rng::with_seed(0).fill(&mut noise);
    store.put("f", Settings::new(Algorithm::Chained, Codec::Lz4), &noise);
    rig.clock.step(2 * HOUR);
    let (writes, hooked, mut meanwhile) = (Rc::new(Cell::new(0)), rig.clone(), Some(meanwhile));
    let counted = writes.clone();
    BEFORE_WRITE.set(Some(Box::new(move || {
        if let Some(meanwhile) = meanwhile.take() {
            meanwhile(&hooked);
        }
        hooked.clock.step(SECOND / 40);
        counted.set(counted.get() + 1);
        Ok(())
    })));
    rig.pass(Duration::ZERO);
    BEFORE_WRITE.set(None);
    writes.get()
}

#[test]
fn cooling_gives_way_to_a_writer_within_half_a_second() {
    let store = Store::new();
    let (rig, is_served) = (cooling(&store), Arc::new(AtomicBool::new(false)));
    let told = is_served.clone();
    let writes = while_cooling(&store, &rig, |rig| {
        rig.fs.serve(Effect::Change.on(rig.id("f")), |_| Ok(()), move |_| told.store(true, SeqCst));
    });
    assert!((1..=20).contains(&writes) && is_served.load(SeqCst), "{writes} writes");
    assert_eq!(store.open("f").settings().unwrap().algorithm(), Algorithm::Chained);
}

#[test]
fn cooling_ends_within_half_a_second_of_rm() {
    let store = Store::new();
    let writes = while_cooling(&store, &cooling(&store), |rig| rig.unlink("f").unwrap());
    assert!((1..=20).contains(&writes), "{writes} writes");
}

/// A program that waits in a request cannot be frozen for a suspend.
#[test]
fn a_live_command_never_waits_in_a_request() {
    let store = Store::new();
    store.put("f", Settings::default(), &repetitive(1));
    let rig = Rig::new(&store);
    let wanted = Settings::new(Algorithm::Contiguous, Codec::Lz4);
    let asked = Conversions { rule: Rule::exactly(wanted), ..Conversions::default() };
    let start = || rig.ask(ControlRequest::Start(Job::new(Action::Convert(asked))));
    assert!(matches!(start(), Ok(ControlReply::NotStarted)));
    rig.fs.control.permit(ROOT, me());
    assert!(matches!(start(), Ok(ControlReply::Working(_))));
    let poll = || rig.ask(ControlRequest::Poll { cancels: false }).unwrap();
    assert!(matches!(poll(), ControlReply::Working(_)));
    rig.pass(Duration::ZERO);
    assert!(matches!(poll(), ControlReply::Finished(_)));
    assert_eq!(FileReport::of(&store.open("f"), false).unwrap().fragments, 0);
    assert_eq!(store.open("f").settings(), Some(wanted));
}

/// Appends `rounds` times to each of many files, and returns the syncs for each file and round.
fn syncs_for_appends(cache: usize, line: &[u8], rounds: usize) -> Option<f64> {
    let store = Store::new();
    if !FilesystemKind::of(Dir::open(&store.path("")).unwrap()).unwrap().syncs_as_a_whole() {
        assert!(
            std::env::var("CI").as_deref() != Ok("true"),
            "TMPDIR has to be on ext4, XFS or btrfs"
        );
        writeln!(
            std::io::stderr(),
            "SKIPPED a test of shared syncs: it needs a TMPDIR on ext4, XFS or btrfs"
        )
        .unwrap();
        return None;
    }
    let rig = Rig::with(&store, |options| options.cache = crate::file::Cache::new(cache));
    let names: Vec<String> = (0..256).map(|n| n.to_string()).collect();
    for name in &names {
        let file = rig.create(name).unwrap();
        rig.write(file, 0, b"start\n").and_then(|()| rig.close(file)).unwrap();
    }
    rig.pass(30 * SECOND);
    let before = syncs_below(&store.path(""));
    let files: Vec<_> = names.iter().map(|name| rig.open(name, true).unwrap()).collect();
    for (round, &file) in (0..rounds).flat_map(|round| files.iter().map(move |file| (round, file)))
    {
        rig.write(file, (6 + round * line.len()) as u64, line).unwrap();
        rig.kernel.send_writes(file.id);
        rig.fs.files.flush(file).unwrap();
        rig.clock.step(Duration::from_micros(500));
    }
    files.into_iter().for_each(|file| rig.close(file).unwrap());
    assert_eq!(rig.pass(60 * SECOND), None);
    let expected = [b"start\n".to_vec(), line.repeat(rounds)].concat();
    assert!(names.iter().all(|name| store.get(name) == expected && store.open(name).is_at_rest()));
    Some((syncs_below(&store.path("")) - before) as f64 / (rounds * names.len()) as f64)
}

#[test]
fn a_line_appended_to_each_of_many_files_shares_its_syncs() {
    let syncs = syncs_for_appends(64 * MIB, b"one more line\n", 1);
    assert!(syncs.is_none_or(|syncs| syncs < 0.5), "{syncs:?}");
}

#[test]
fn many_open_logs_that_outgrow_the_cache_share_their_syncs() {
    let syncs = syncs_for_appends(4 * MIB, &text(1, 16 << 10), 6);
    assert!(syncs.is_none_or(|syncs| syncs < 0.5), "{syncs:?}");
}
