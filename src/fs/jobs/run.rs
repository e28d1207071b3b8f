//! What the steps of one job share, and how they get at a file.

use std::collections::HashMap;
use std::ffi::OsString;
use std::mem::take;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::Mutex;
use rustix::fs::Access;
use rustix::io::Errno;

use super::job::{Progress, Watch};
use super::report::Report;
use super::usage::{Footprint, Usage};
use super::verdicts::Verdicts;
use super::walk::{Entry, Parent, Walker};
use crate::error::{Error, Result};
use crate::file::{Holder, Observer, check_attributes_can_stay};
use crate::format::{Marker, PAGE};
use crate::fs::background::cancel::{self, Urgency};
use crate::fs::background::janitor::Janitor;
use crate::fs::files::{OpenFile, OpenFiles};
use crate::fs::freeze::Stage;
use crate::fs::{NodeId, Shared};
use crate::store::{Operation, Rewritten, Sharing};
use crate::sys;

/// How often a job that waits for the thaw looks whether it has been cancelled.
const LOOK_EVERY: Duration = Duration::from_millis(100);

/// A regular file that the walk has met.
pub(super) struct Met<'a> {
    pub entry: Entry<'a>,
    pub footprint: Footprint,
    pub sharing: Sharing,
    /// Its mark, if the job reads marks and this one is sound.
    pub marker: Option<Marker>,
}

impl Met<'_> {
    /// The length of its inode.
    pub fn len(&self) -> u64 {
        self.entry.stat.st_size as u64
    }
}

/// What a user who does not run the mount needs, to have a file worked on. Its owner needs nothing.
#[derive(Clone, Copy)]
pub(super) enum Need {
    Access(Access),
    Ownership,
}

pub(super) struct Meter {
    pub done: AtomicU64,
    pub total: AtomicU64,
    pub watch: Watch,
}

impl Meter {
    fn show(&self) -> Result<()> {
        let progress = Progress { done: self.done.load(Relaxed), total: self.total.load(Relaxed) };
        (self.watch)(progress).map_err(|_| Error::Cancelled)
    }
}

pub(super) struct Run<'a> {
    pub shared: &'a Arc<Shared>,
    pub files: &'a OpenFiles,
    pub janitor: &'a Janitor,
    pub verdicts: &'a Verdicts,
    pub walker: Walker<'a>,
    /// The user who has asked. `None` for the daemon's own work, which yields and never waits.
    pub asker: Option<u32>,
    pub writes: bool,
    /// It is part of closing the store, which stops every other run.
    pub is_last: bool,
    /// The path of the top in the store.
    pub top: PathBuf,
    pub meter: Arc<Meter>,
    pub report: Mutex<Report>,
    pub usage: Mutex<Usage>,
    /// The directories in which files have left packs of format 1.
    pub unpacked_in: Mutex<HashMap<NodeId, Arc<Parent<'a>>>>,
}

impl<'a> Run<'a> {
    /// Fails if the job has to stop, for good or until the thaw.
    pub fn go_on(&self) -> Result<()> {
        self.meter.show()?;
        if self.writes {
            let is_quiesced = self.shared.scheduler.is_quiesced();
            self.shared.freeze.check_before(Stage::Quieting)?;
            if is_quiesced && self.shared.scheduler.is_quiesced() && !self.is_last {
                return Err(Error::Cancelled);
            }
        }
        Ok(())
    }

    /// Runs `work`, and for a command again after each freeze that it meets.
    pub fn past_freezes<T>(&self, mut work: impl FnMut() -> Result<T>) -> Result<T> {
        loop {
            match work() {
                Err(Error::Frozen) if self.asker.is_some() => {
                    self.shared.freeze.await_thaw(LOOK_EVERY);
                    self.meter.show()?
                }
                other => return other,
            }
        }
    }

    pub fn path(&self, entry: &Entry) -> PathBuf {
        self.walker.path(&entry.parent, &entry.name)
    }

    /// A path in the store, as the report has it.
    pub fn shown(&self, path: &Path) -> OsString {
        path.strip_prefix(&self.top).unwrap_or(path).into()
    }

    /// A file that a program has removed or replaced since it was listed is no failure.
    pub fn fail(&self, path: &Path, error: Error) {
        if !error.is(Errno::NOENT) && !error.is_stale() {
            self.report.lock().failures.push((self.shown(path), error));
        }
    }

    pub fn note_pack_failure(&self, path: &Path, error: &Error) {
        let describe = || format!("{}: {error}", Path::new(".").join(self.shown(path)).display());
        self.report.lock().pack_failure.get_or_insert_with(describe);
    }

    pub fn take_report(&self) -> Report {
        let (mut report, usage) = (take(&mut *self.report.lock()), take(&mut *self.usage.lock()));
        report.failures.sort_by(|one, other| Path::new(&one.0).cmp(other.0.as_ref()));
        report.damaged.sort_by(|one, other| Path::new(&one.0).cmp(other.0.as_ref()));
        report.inspected.others = usage.others;
        Report { space: usage.total, below: usage.into_directories(), ..report }
    }

    pub fn pin(&self, entry: &Entry) -> Result<OwnedFd> {
        Ok(self.walker.dir(&entry.parent)?.pin(&entry.name)?)
    }

    /// Runs `work` on a file, with an observer that takes the logical bytes done.
    pub fn with_file<T>(
        &self,
        file: &Met,
        need: Need,
        work: impl Fn(&Arc<OpenFile>, Observer) -> Result<T>,
    ) -> Result<T> {
        let Entry { parent, name, stat, .. } = &file.entry;
        let node = self.walker.look_up(parent.node.id, name)?;
        let number = self.shared.inodes.number(stat.st_dev, stat.st_ino);
        if !node.is_regular || self.shared.inodes.identity(node.id)?.number != number {
            return Err(Error::Stale);
        }
        if let Some(user) = &self.walker.stranger {
            let inode = self.shared.inodes.pin(node.id)?;
            match need {
                _ if inode.stat.st_uid == user.uid => {}
                Need::Access(access) if user.may(&inode.fd, access)? => {}
                _ => return Err(Error::Denied("Permission denied: it is another user's".into())),
            }
        }
        let (meter, counted) = (self.meter.clone(), Arc::new(AtomicU64::new(0)));
        let (len, size, own) = (file.len(), node.size.max(1), counted.clone());
        let observer: Observer = Arc::new(move |done| {
            let share = (u128::from(done.min(size)) * u128::from(len) / u128::from(size)) as u64;
            meter.done.fetch_add(share.saturating_sub(own.fetch_max(share, Relaxed)), Relaxed);
            meter.show()
        });
        let open = self.files.get(node.id)?;
        let done = self.past_freezes(|| self.go_on().and_then(|()| work(&open, observer.clone())));
        // The caller counts the whole file.
        self.meter.done.fetch_sub(counted.load(Relaxed), Relaxed);
        done.inspect_err(|error| self.shared.note_if_damage(node.id, error))
    }

    /// Runs `operation` on an open file, and counts the change of its space.
    pub fn rewrite(
        &self,
        file: &Met<'a>,
        open: &Arc<OpenFile>,
        operation: Operation,
        progress: Observer,
    ) -> Result<Rewritten> {
        let (shared, was_packed) = (self.shared, self.shared.inodes.is_tied(open.id));
        let _spending = shared.spending(self.asker.unwrap_or(0));
        let (mut guard, urgency) = match self.asker {
            None => (open.try_maintain("converting").ok_or(Error::Cancelled)?, Urgency::Idle),
            Some(_) => {
                self.janitor.bring_up_to_date(open);
                let guard = self.writes.then(|| open.maintain(operation.activity()));
                (guard.unwrap_or_else(|| open.inspect_for_maintenance()), Urgency::Command)
            }
        };
        let cancel = self.writes.then(|| cancel::observer(shared, open, urgency));
        let observer: Observer = Arc::new(move |done| {
            progress(done).and_then(|()| cancel.as_ref().map_or(Ok(()), |cancel| cancel(done)))
        });
        // A read-only file does not open for writing if lifting its mode would cost the setgid bit.
        let cause = || check_attributes_can_stay(&self.pin(&file.entry).ok()?).err();
        let explain = |error: Error| error.is(Errno::ACCESS).then(cause).flatten().unwrap_or(error);
        let storage = guard.storage(self.writes).map_err(explain)?;
        let rewritten = operation.run(&mut guard, Some(storage.file()), file.sharing, observer);
        if self.writes {
            self.janitor.note_change();
            shared.kernel.expire_attributes(open.id);
        }
        let rewritten = rewritten?;
        if matches!(operation, Operation::Compact)
            && file.sharing == Sharing::Unknown
            && guard.look(|file| Ok(file.lacks_summary()))?
        {
            open.update(|content| content.add_summary())?;
        }
        if rewritten.changed {
            let mut blocks = rewritten.after.next_multiple_of(PAGE as u64);
            if self.writes {
                // While a file is open, XFS gives it blocks in advance. A mark may take one of its own.
                let most = blocks + PAGE as u64;
                blocks = most.min(sys::stat(storage.file())?.st_blocks as u64 * 512);
            }
            self.usage.lock().replace(&file.entry, &file.footprint, blocks);
            self.report.lock().changed += 1;
            if was_packed && self.writes {
                let parent = &file.entry.parent;
                self.unpacked_in.lock().insert(parent.node.id, parent.clone());
            }
        }
        Ok(rewritten)
    }
}
