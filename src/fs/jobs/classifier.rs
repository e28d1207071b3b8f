//! What is worth compressing. `compress`, `estimate` and the daemon's own work all go by this.

use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::time::Duration;

use rustix::fs::{Access, IFlags, Stat};
use rustix::io::Errno;

use super::forecast::Forecaster;
use super::packer::{Marked, Packing};
use super::report::Reason;
use super::run::{Met, Need, Run};
use super::verdicts::{Round, version_of};
use super::walk::Unlisted;
use super::worker::{Route, Worker};
use crate::error::{Error, Result};
use crate::file::{Holder, Observer, check_attributes_can_stay};
use crate::format::{MAX_MEMBER, MAX_POOLED, Marker, PAGE, Settings};
use crate::fs::files::OpenFile;
use crate::storage::InodeStat;
use crate::store::{
    LARGE_FILE, MUST_SHRINK_FROM, Operation, Rule, Sharing, Target, UNDER_WAY, estimate,
    free_space, is_gain,
};
use crate::sys::{self, FilesystemKind};

/// If a file's mark would need a disk block of its own, packing pays only above this size on disk.
const WORTH_A_BLOCK: u64 = 16 << 10;
/// How many bytes of a file are sampled to see whether it shrinks.
const SAMPLED: u64 = 1 << 20;
/// When the daemon comes back to a file that it has had to leave for a passing reason.
const RETRY_AFTER: Duration = Duration::from_secs(60);

/// Which files may join a pack.
pub(super) struct Admission {
    /// The user who can read the packs.
    pub pool_owner: u32,
    /// That of the store's top. A disk that is mounted inside the store may be absent, or taken away.
    pub device: u64,
    /// How old the bytes of a large file have to be.
    pub cold_after: Duration,
}

/// Whether a stub's mark would take no block of its own.
pub(super) fn mark_fits(marker: Marker, inode: &OwnedFd, stat: &InodeStat) -> bool {
    // The context of fscrypt is an xattr that is not listed.
    (marker.would_have_space(&inode.as_fd(), stat) && !sys::is_encrypted(inode))
        || FilesystemKind::of(inode).is_ok_and(|it| !it.has_small_inodes())
}

impl Admission {
    /// Whether the pool can take the file at all. In a user's store, the files of others stay out of it.
    pub fn allows(&self, stat: &Stat) -> bool {
        sys::has_rights_of(stat.st_uid)
            && sys::has_rights_of(self.pool_owner)
            && [0, stat.st_uid].contains(&self.pool_owner)
            && stat.st_dev == self.device
    }

    /// The logical size of a file that may join a pack, once it is old enough.
    pub fn size_to_pack(&self, run: &Run, file: &Met, marked: &Marked) -> Option<u64> {
        let (Marked { inode, stat, marker, member }, entry) = (marked, &file.entry);
        let (own, on_disk) = (InodeStat::from(stat), file.footprint.bytes);
        let is_candidate = member.is_none()
            && on_disk > 0
            && self.allows(stat)
            && file.footprint.shared.is_empty()
            && entry.inherited().allow_cooling()
            && (on_disk > WORTH_A_BLOCK || mark_fits(*marker, inode, &own))
            && !run.walker.is_excluded(entry);
        let look_up = || Some(run.walker.look_up(entry.parent.node.id, &entry.name).ok()?.size);
        let is_plain = marker.is_absent() && own.len <= MAX_MEMBER;
        let size = || marker.size(&own).or(is_plain.then_some(own.len)).or_else(look_up);
        is_candidate.then(size)?.filter(|size| (1..=MAX_POOLED).contains(size))
    }

    /// How much older a file of `size` bytes has to get.
    pub fn wait_for(&self, run: &Run, stat: &Stat, size: u64) -> Option<Duration> {
        // An mtime in the future says nothing of the last change.
        let changed = sys::mtime(stat).map_or(0, sys::nanoseconds).min(sys::ctime(stat));
        let age = sys::nanoseconds(run.shared.clock().wall()).saturating_sub(changed);
        let left = self.cold_after.saturating_sub(Duration::from_nanos(age));
        Some(left).filter(|left| size > MAX_MEMBER && !left.is_zero())
    }
}

pub(super) struct Classifier {
    pub defaults: Rule,
    /// `None` if nothing is packed.
    pub admission: Option<Admission>,
    /// How long a file has to stay unchanged to be packed.
    pub pack_after: Duration,
    /// Whether plain files are compressed outside packs too.
    pub compresses: bool,
    /// Also those that would not shrink.
    pub all: bool,
    pub forecaster: Option<Forecaster>,
    pub round: Round,
}

fn may_be_plain(marker: Option<Marker>) -> bool {
    marker.is_none_or(|it| it.is_absent() || it.is_plain() || it.is_converting())
}

/// The disk space of a file that compresses to `stored` bytes, or `None` if that saves too little.
fn if_gain(file: &Met, stored: u64) -> Option<u64> {
    Some(stored.next_multiple_of(PAGE as u64)).filter(|&after| is_gain(file.footprint.bytes, after))
}

impl Classifier {
    /// Why a file must not be compressed, whatever is in it.
    fn obstacle(&self, run: &Run, file: &Met) -> Result<Option<Reason>> {
        let inode = run.pin(&file.entry)?;
        // Root gets past the append-only flag.
        let binding = if sys::is_root() { IFlags::IMMUTABLE } else { IFlags::all() };
        Ok(Some(match () {
            _ if !sys::has_rights_of(file.entry.stat.st_uid) => Reason::NotPermitted,
            _ if sys::protecting_flags(&inode).intersects(binding) => Reason::NotPermitted,
            _ if !may_be_plain(file.marker) => return Ok(None),
            _ if run.walker.is_excluded(&file.entry) => Reason::Excluded,
            _ if matches!(check_attributes_can_stay(&inode), Err(Error::Unsafe(_))) => {
                Reason::Attributes
            }
            _ if file.sharing == Sharing::LinkedElsewhere => Reason::LinkedOutside,
            _ if self.all => return Ok(None),
            _ if !file.footprint.shared.is_empty() => Reason::Reflinked,
            _ if file.footprint.bytes <= PAGE as u64 => Reason::NoGain,
            _ => return Ok(None),
        }))
    }

    /// Returns why the file would stay plain, if it would.
    fn foresee(
        &self,
        run: &Run,
        file: &Met,
        by: &Forecaster,
        to: Settings,
    ) -> Result<Option<Reason>> {
        let len = file.len().min(file.entry.stat.st_blocks as u64 * 512).max(1);
        let stored = by.stored_alone(file.entry.branch, len, |sampled| {
            run.with_file(file, Need::Access(Access::READ_OK), |open, _| {
                open.inspect_for_maintenance().scan(|file| match file.settings() {
                    Some(_) => Ok(len),
                    None => estimate(file, Some(to), sampled),
                })
            })
        })?;
        let Some(after) = if_gain(file, stored) else { return Ok(Some(Reason::NoGain)) };
        run.usage.lock().replace(&file.entry, &file.footprint, after);
        Ok(None)
    }

    /// Returns why the file stays plain, if it does.
    fn compress<'a>(
        &self,
        run: &Run<'a>,
        (file, open): (&Met<'a>, &Arc<OpenFile>),
        to: Settings,
        observer: Observer,
    ) -> Result<Option<Reason>> {
        let mut reader = open.inspect_for_maintenance();
        let (current, is_converting, size, mut stored) = reader
            .look(|it| Ok((it.settings(), it.is_converting()?, it.size(), it.stored_size()?)))?;
        // The bytes of a member are freed only once all of them have been copied.
        if is_converting
            && reader.look(|it| Ok(it.holds().is_some()))?
            && free_space(run.shared.inodes.root())? < size + UNDER_WAY
        {
            return Ok(None);
        }
        let must_shrink = current.is_none() && !self.all;
        if must_shrink
            && if_gain(file, reader.scan(|it| estimate(it, Some(to), SAMPLED))?).is_none()
        {
            return Ok(Some(Reason::NoGain));
        }
        if current.is_none() || is_converting {
            let convert = |file, target| {
                run.rewrite(
                    file,
                    open,
                    Operation::Convert { target, dry_run: false },
                    observer.clone(),
                )
            };
            stored = convert(file, Target::exactly(current.unwrap_or(to)))?.after;
            // The samples have misled.
            if must_shrink
                && stored > file.footprint.bytes
                && reader.look(|it| Ok(it.size()))? == size
            {
                let (entry, bytes) = (file.entry.clone(), stored.next_multiple_of(PAGE as u64));
                let footprint = super::usage::Footprint { bytes, shared: Vec::new() };
                convert(&Met { entry, footprint, ..*file }, Target::Plain)?;
                run.report.lock().changed -= 2;
                return Ok(Some(Reason::NoGain));
            }
        }
        run.report.lock().add_sizes(size, stored);
        Ok(None)
    }

    /// Whether the daemon has to look at a file that stays out of packs.
    fn is_due_alone(&self, run: &Run, file: &Met) -> bool {
        match may_be_plain(file.marker) {
            true => self.compresses && !run.verdicts.cover_content(&file.entry.stat),
            // Its conversion may have been interrupted, or it may lie over a member.
            false => file.len() >= LARGE_FILE && !run.verdicts.cover_inode(&file.entry.stat),
        }
    }

    /// How much longer the file has to stay unchanged to be packed.
    fn wait_for(&self, run: &Run, marked: &Marked) -> Option<Duration> {
        let (now, age) = (sys::nanoseconds(run.shared.clock().wall()), self.pack_after);
        // A timestamp in the future means that the clock has been set back.
        let changed = marked.marker.changed(&InodeStat::from(&marked.stat));
        let unchanged_for = now.checked_sub(changed).map_or(age, Duration::from_nanos);
        // Files that become old enough one after another would be tried in groups too small to save space.
        age.checked_sub(unchanged_for).filter(|left| !left.is_zero()).map(|left| left.max(age / 2))
    }

    /// Has the daemon come back to a file.
    fn put_off(&self, run: &Run, file: &Met, delay: Duration) {
        self.round.defer(&file.entry.stat);
        run.shared.pack_queue.add_if_sooner(file.entry.parent.node.id, delay);
    }
}

impl<'a> Worker<'a> for Classifier {
    fn packing(&self) -> Option<Packing> {
        Some(Packing { codec: None, default_codec: self.defaults.codec })
    }

    fn reads_marks(&self) -> bool {
        true
    }

    fn forecaster(&self) -> Option<&Forecaster> {
        self.forecaster.as_ref()
    }

    fn route(&self, run: &Run<'a>, file: &Met<'a>, marked: Option<&Marked>) -> Route {
        let is_new = run.asker.is_some() || !run.verdicts.cover_inode(&file.entry.stat);
        if let Some(member) = marked.and_then(|marked| marked.member) {
            run.report.lock().add_sizes(member.size, member.share());
            return Route::Done;
        }
        // An empty file takes no block. It gets its header with its first byte.
        if file.len() == 0 {
            return Route::Done;
        }
        if is_new {
            self.round.note_judged();
        }
        if let Some((admission, marked)) = self.admission.as_ref().zip(marked)
            && (is_new || file.len() < MUST_SHRINK_FROM)
            && let Some(size) = admission.size_to_pack(run, file, marked)
        {
            let warm_for = admission.wait_for(run, &marked.stat, size);
            let Some(delay) = warm_for.or_else(|| self.wait_for(run, marked)) else {
                return Route::Pack { size, is_new };
            };
            self.put_off(run, file, delay);
            if warm_for.is_none() {
                return Route::Skip;
            }
        }
        if run.asker.is_some() || self.is_due_alone(run, file) { Route::Alone } else { Route::Skip }
    }

    fn takes_unpacked(&self, run: &Run<'a>, file: &Met<'a>) -> bool {
        let (inodes, stat) = (&run.shared.inodes, &file.entry.stat);
        if run.files.has_writers(inodes.id_of(inodes.number(stat.st_dev, stat.st_ino))) {
            self.round.defer(stat);
        }
        run.asker.is_some() || self.is_due_alone(run, file)
    }

    fn work(&self, run: &Run<'a>, file: &Met<'a>) -> Result<()> {
        let to = self.defaults.settings(file.entry.inherited());
        let reason = match (self.obstacle(run, file)?, &self.forecaster) {
            (Some(reason), _) => Some(reason),
            (None, Some(forecaster)) => self.foresee(run, file, forecaster, to)?,
            (None, None) => run.with_file(file, Need::Ownership, |open, observer| {
                self.compress(run, (file, open), to, observer)
            })?,
        };
        if let Some(reason) = reason {
            run.verdicts.remember(version_of(&file.entry.stat));
            let mut report = run.report.lock();
            report.leave_plain(reason);
            report.add_sizes(file.len(), file.len());
        }
        Ok(())
    }

    fn fail(&self, run: &Run<'a>, file: &Met<'a>, error: Error) {
        if matches!(error, Error::Cancelled | Error::Frozen | Error::Busy(_))
            || error.is_disk_full()
        {
            self.put_off(run, file, RETRY_AFTER);
        }
        run.fail(&run.path(&file.entry), error);
    }

    fn miss(&self, run: &Run<'a>, missed: Unlisted) {
        if missed.error.is(Errno::ACCESS) && !sys::has_rights_of(missed.owner) {
            return run.report.lock().leave_plain(Reason::NotPermitted);
        }
        self.round.spoil();
        run.fail(&missed.path, missed.error);
    }
}
