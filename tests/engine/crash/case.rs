//! One workload on one kind of file, under every kind of fault.

use std::rc::Rc;
use std::sync::Arc;

use fastrand::Rng;
use pleatfs::Cache;

use super::oracle::{Allowed, Content};
use super::run::{Run, Step};
use super::workloads::Workload;
use crate::engine::disk::{Attributes, Disk, Fault, Image, SECTOR};
use crate::engine::support::{noise, open, read_all};

/// How many states of each kind were found to be allowed.
#[derive(Debug, Default)]
pub struct Tally {
    pub power_cuts: usize,
    pub kills: usize,
    pub cuts_in_recovery: usize,
    pub failures: usize,
}

/// How many faults of each kind to try, at most.
#[derive(Clone, Copy)]
pub struct Effort {
    /// Moments at which to cut the power and to kill.
    pub moments: usize,
    /// Outcomes of each such crash.
    pub outcomes: usize,
    /// Syncs that fail.
    pub syncs: usize,
    /// Calls of any kind that fail.
    pub calls: usize,
    pub capacities: usize,
}

pub struct Case<'a> {
    pub number: u64,
    pub workload: Workload,
    pub as_mount: bool,
    pub as_root: bool,
    pub rng: Rng,
    pub effort: Effort,
    pub tally: &'a mut Tally,
    pub doing: String,
}

impl Drop for Case<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("failed at {}; replay with PLEATFS_CRASH_CASE={}", self.doing, self.number);
        }
    }
}

impl Case<'_> {
    pub fn run(&mut self) {
        let mut run = self.start(None);
        self.workload.steps.iter().for_each(|step| run.play(step).unwrap());
        let counts = run.disk.counts();
        let Effort { moments, outcomes, syncs, calls, capacities } = self.effort;
        for time in self.sample(0..run.disk.now() + 1, moments).repeat(outcomes) {
            self.doing = format!("a power cut after event {time}");
            self.cut_power(&run, time);
            self.doing = format!("a kill after event {time}");
            self.kill(&run, time);
        }
        let syncs = self.sample(run.disk.sync_calls(), syncs).repeat(outcomes);
        for number in [syncs, self.sample(0..counts.calls, calls)].concat() {
            let errno = [libc::ENOSPC, libc::EIO][self.rng.usize(..2)];
            self.fail(Fault::Call { number, errno }, errno);
        }
        for _ in 0..capacities {
            let capacity = self.rng.usize(self.workload.plain.len()..=counts.longest);
            self.fail(Fault::Capacity(capacity.next_multiple_of(SECTOR)), libc::ENOSPC);
        }
    }

    fn sample(&mut self, all: impl IntoIterator<Item = usize>, most: usize) -> Vec<usize> {
        let mut all = Vec::from_iter(all);
        self.rng.shuffle(&mut all);
        all.truncate(most);
        all
    }

    fn start(&self, fault: Option<Fault>) -> Run {
        let (bytes, content) = (self.workload.plain.clone(), Rc::new(self.workload.plain.clone()));
        let attributes = Attributes { is_caller_root: self.as_root, ..Attributes::default() };
        let disk = Disk::new(Image { bytes, attributes, ..Image::default() });
        disk.set_fault(fault);
        let mut run = Run::new(disk, self.workload.budget, content.clone(), Allowed::only(content));
        run.as_mount = self.as_mount;
        run
    }

    fn cut_power(&mut self, run: &Run, time: usize) {
        let (disk, allowed) =
            (run.disk.after_power_cut(time, &mut self.rng), run.allowed_after_power_cut(time));
        self.tally.power_cuts += 1;
        if let Some(content) = allowed.inspect(&disk) {
            let inherited = Allowed { versions: vec![content.clone()], ..allowed };
            self.recover(disk, content, inherited);
        }
    }

    fn kill(&mut self, run: &Run, time: usize) {
        let disk = run.disk.after_kill(time, &mut self.rng);
        let content = run.allowed_after_kill(time).inspect(&disk).unwrap();
        let inherited = run.allowed_after_power_cut(time);
        self.tally.kills += 1;
        // What a failed sync dropped from a new file or a plain one, no later sync brings back.
        let is_plain = disk.image().mark.is_none_or(|mark| mark == b"plain");
        if !(disk.sync_failed() && (inherited.fragile || is_plain)) {
            self.recover(disk, content, inherited);
        }
    }

    /// Settles the file, or goes on writing to it, and cuts the power during that and after it.
    fn recover(&mut self, disk: Arc<Disk>, content: Content, inherited: Allowed) {
        let (began, is_fragile) = (disk.now(), inherited.fragile);
        let mut run = Run::new(disk, Cache::DEFAULT_BYTES, content, inherited);
        run.as_mount = self.as_mount && !is_fragile;
        run.play(&Step::Open).unwrap();
        // A write that extends a plain file tears as the underlying filesystem lets it.
        let may_tear = run.file.as_ref().unwrap().settings().is_none() && run.content.len() < 200;
        let steps = match self.rng.u8(..3) {
            0 if !may_tear => vec![Step::Write(0, noise(&mut self.rng, 200)), Step::Sync],
            1 => vec![Step::Sync],
            _ => vec![Step::Settle, Step::Sync],
        };
        steps.iter().for_each(|step| run.play(step).unwrap());
        if let Step::Settle = steps[0] {
            assert!(run.file.as_ref().unwrap().is_at_rest());
            run.allowed_after_power_cut(run.disk.now()).admit_attributes(&run.disk);
        }
        let ended = run.disk.now();
        for time in [self.rng.usize(began..ended), self.rng.usize(began..ended), ended] {
            let (allowed, disk) =
                (run.allowed_after_power_cut(time), run.disk.after_power_cut(time, &mut self.rng));
            if allowed.inspect(&disk).is_some() && allowed.attributes.is_some() {
                open(&disk).unwrap().settle().unwrap();
                allowed.admit_attributes(&disk);
            }
            self.tally.cuts_in_recovery += 1;
        }
    }

    /// A step that fails must harm nothing, and must work once the fault is gone.
    fn fail(&mut self, fault: Fault, errno: i32) {
        self.doing = format!("{fault:?}");
        self.tally.failures += 1;
        let mut run = self.start(Some(fault));
        let mut failed_at = None;
        for step in self.workload.steps.clone() {
            let result = run.play(&step);
            if run.disk.sync_failed() {
                return self.after_failed_sync(run);
            }
            let Err(error) = result else { continue };
            let is_full = run.disk.is_limited() && error.errno() == libc::ENOSPC;
            assert!(error.errno() == errno || is_full, "{error}");
            failed_at = Some(run.disk.now());
            if let Fault::Capacity(_) = fault {
                self.assert_usable_when_full(&run, fault);
            }
            run.disk.set_fault(None);
            run.disk.set_free(None);
            // A rewrite that cannot read its result leaves the file refusing to be read.
            let rewrote = matches!(step, Step::Compact | Step::Convert(_) | Step::MakePlain);
            if rewrote && run.file.as_ref().unwrap().next_data(0).is_err() {
                run.play(&Step::Open).unwrap();
            }
            if let Some(file) = &run.file {
                let versions = vec![run.content.clone(), run.content_after(&step)];
                Allowed { versions, fragile: false, attributes: None }
                    .admit(&read_all(file).unwrap());
            }
            run.play(&step).unwrap();
        }
        run.disk.set_fault(None);
        assert!(read_all(run.file.as_ref().unwrap()).unwrap() == *run.content);
        let ended = run.disk.now();
        let time = self.rng.usize(failed_at.unwrap_or(0)..=ended);
        self.cut_power(&run, time.min(failed_at.unwrap_or(time) + 4));
        self.cut_power(&run, ended);
    }

    fn after_failed_sync(&mut self, mut run: Run) {
        assert!(run.play(&Step::Sync).is_err(), "a failed sync was followed by a success");
        let now = run.disk.now();
        self.cut_power(&run, now);
        self.kill(&run, now);
    }

    fn assert_usable_when_full(&mut self, run: &Run, fault: Fault) {
        let now = run.disk.now();
        let disk = run.disk.after_kill(now, &mut self.rng);
        disk.set_fault(Some(fault));
        run.allowed_after_kill(now).inspect(&disk);
        let mut file = open(&disk).unwrap();
        file.set_size(0).unwrap();
        assert!(disk.image().bytes.len() < SECTOR);
    }
}
