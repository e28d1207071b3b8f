//! The owner of a file's mark, which is its second commit record: each way to read it, and each
//! transition. `docs/safety.md` says which syncs a caller owes around them.

use std::io;
use std::time::{Duration, SystemTime};

use super::mark::{Changed, Intent, Mark, Summary, fingerprint};
use super::{Checksum, Header, Member};
use crate::error::Result;
use crate::storage::{Inode, InodeStat, MARK_XATTR, Storage};
use crate::sys;

/// Beside a file this long, waiting for one sector or taking one more block costs little.
pub(crate) const LARGE_FILE: u64 = 1 << 20;
/// A mount puts a file on the disk well within this many seconds of making it.
const UNSYNCED_FOR: u64 = 60;
/// How long the writing of a mark may take. A change from outside within that time keeps the ctime.
const LEEWAY: Duration = Duration::from_millis(15);
const ATTEMPTS: usize = 3;

/// The default is that of a file whose mark, if it has one, is about to be replaced.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Marker {
    mark: Option<Mark>,
    changed: Option<Changed>,
    /// A sync has covered the inode's attributes since they were read or changed.
    is_durable: bool,
}

/// What `stat` is to find in the mark of a backing file at rest.
#[derive(Clone, Copy)]
pub(crate) struct AtRest {
    /// `None` if it may have a log after all.
    pub size: Option<u64>,
    /// No power cut can leave the file with another size. Otherwise the mark gets none.
    pub is_certain: bool,
    /// When a program last changed the file, in nanoseconds of the epoch.
    pub changed: u64,
    /// A sync has covered all of it.
    pub is_synced: bool,
}

fn stamp(stat: &InodeStat) -> u32 {
    let (seconds, nanos) = sys::split_time(stat.modified);
    Checksum::of([stat.len, seconds as u64, nanos.into()].map(u64::to_le_bytes).as_flattened()).0
}

/// Whether the inode has space for attributes, and none but its `marks`.
fn has_space_beside(inode: &dyn Inode, stat: &InodeStat, marks: usize) -> bool {
    sys::split_time(stat.changed).1 != 0 && inode.xattr_count().is_ok_and(|count| count <= marks)
}

fn second(time: SystemTime) -> u64 {
    sys::split_time(time).0 as u64
}

impl Marker {
    pub fn read(storage: &dyn Storage) -> Result<Self> {
        Self::of(storage.mark()?)
    }

    pub fn of_inode(inode: &dyn Inode) -> Result<Self> {
        Self::of(inode.xattr(MARK_XATTR)?)
    }

    pub fn of(value: Option<Vec<u8>>) -> Result<Self> {
        let (mark, changed) = value.as_deref().map(Mark::parse).transpose()?.unzip();
        Ok(Self { mark, changed: changed.flatten(), is_durable: false })
    }

    pub fn is_absent(self) -> bool {
        self.mark.is_none()
    }

    pub fn is_plain(self) -> bool {
        self.mark == Some(Mark::Plain)
    }

    pub fn is_converting(self) -> bool {
        matches!(self.mark, Some(Mark::Converting { .. }))
    }

    /// How much of a file of `len` bytes that begins with `start` the mark calls a plain file.
    pub(super) fn plain_len(self, len: u64, start: &[u8]) -> Option<u64> {
        match self.mark? {
            Mark::Plain => Some(len),
            Mark::Converting { len: plain, fingerprint: expected } => {
                (plain <= len && fingerprint(plain, start).0 == expected).then_some(plain)
            }
            _ => None,
        }
    }

    pub fn is_pack(self) -> bool {
        self.mark == Some(Mark::Pack)
    }

    /// The member that a file of `len` bytes is. Emptying a file takes it out of its pack.
    pub fn member(self, len: u64) -> Option<Member> {
        match self.mark? {
            Mark::Member(member) if len == member.stub_len() => Some(member),
            Mark::Moving(member, _) if len > 0 => Some(member),
            _ => None,
        }
    }

    pub fn names_a_member(self) -> bool {
        matches!(self.mark, Some(Mark::Member(_) | Mark::Moving(..)))
    }

    /// The modification time of a file on its way into or out of a pack.
    pub fn moving(self) -> Option<SystemTime> {
        if let Mark::Moving(_, modified) = self.mark? { Some(modified) } else { None }
    }

    /// The change that `header` lacks.
    pub fn intent(self, header: &Header) -> Option<Intent> {
        let Mark::Intent(intent) = self.mark? else { return None };
        (intent.header == Intent::fingerprint(header)).then_some(intent)
    }

    /// Whether it is left from a pack, a conversion, or an intent that `header` has completed.
    pub fn is_outdated(self, header: &Header) -> bool {
        self.is_converting()
            || self.names_a_member()
            || (matches!(self.mark, Some(Mark::Intent(_))) && self.intent(header).is_none())
    }

    /// The summary and the time since which it is unsynced, if it is a backing file's usual mark.
    fn parts(self) -> Option<(Option<Summary>, Option<u64>)> {
        let Mark::Backing { summary, unsynced_since } = self.mark? else { return None };
        Some((summary, unsynced_since))
    }

    pub fn is_unsynced(self) -> bool {
        matches!(self.parts(), Some((_, Some(_))))
    }

    /// Whether the inode was last changed while it may not have been on the disk.
    pub fn may_be_torn(self, stat: &InodeStat) -> bool {
        let since = self.parts().and_then(|(_, since)| since);
        since.is_some_and(|since| second(stat.changed).abs_diff(since) <= UNSYNCED_FOR)
    }

    /// The logical size, if it gives that.
    pub fn size(self, stat: &InodeStat) -> Option<u64> {
        if let Some(Mark::Member(_)) = self.mark {
            return self.member(stat.len).map(|member| member.size);
        }
        Some(self.parts()?.0.filter(|summary| summary.stamp == stamp(stat))?.size)
    }

    /// When a program last changed the file, in nanoseconds of the epoch.
    pub fn changed(self, stat: &InodeStat) -> u64 {
        let own = sys::nanoseconds(stat.changed);
        self.changed.filter(|kept| own <= kept.until).map_or(own, |kept| kept.at)
    }

    /// Whether a mark that no other file has would fit the inode. Marks that do not fit share a disk
    /// block only while they are alike. An inode with no nanoseconds has no space at all.
    pub fn has_space(inode: &dyn Inode, stat: &InodeStat) -> bool {
        has_space_beside(inode, stat, 1)
    }

    /// Like [`Self::has_space`], for a file that may have no mark yet.
    pub fn would_have_space(self, inode: &dyn Inode, stat: &InodeStat) -> bool {
        has_space_beside(inode, stat, usize::from(!self.is_absent()))
    }

    pub fn is_durable(self) -> bool {
        self.is_durable
    }

    /// A sync has covered the inode's attributes, or else one of them has changed.
    pub fn set_durable(&mut self, is_durable: bool) {
        self.is_durable = is_durable;
    }

    fn write(&mut self, storage: &dyn Storage, mark: Option<Mark>) -> io::Result<()> {
        self.is_durable = false;
        storage.set_mark(mark.map(Mark::text).as_deref().map(str::as_bytes))?;
        (self.mark, self.changed) = (mark, None);
        Ok(())
    }

    /// The file is a backing file, with nothing pending.
    pub fn set_backing(&mut self, storage: &dyn Storage) -> io::Result<()> {
        self.write(storage, Some(Mark::BACKING))
    }

    /// It is one that a power cut may tear, from now until [`Self::end_unsynced`].
    pub fn begin_unsynced(&mut self, storage: &dyn Storage) -> io::Result<()> {
        let now = second(storage.inode().map_or_else(SystemTime::now, Inode::now));
        self.write(storage, Some(Mark::Backing { summary: None, unsynced_since: Some(now) }))
    }

    /// A sync has covered it, so nothing excuses a short file any more.
    pub fn end_unsynced(&mut self, storage: &dyn Storage) -> io::Result<()> {
        let Some((summary, Some(_))) = self.parts() else { return Ok(()) };
        self.write(storage, Some(Mark::Backing { summary, unsynced_since: None }))
    }

    /// A commit is about to outdate the size.
    pub fn forget_size(&mut self, storage: &dyn Storage) -> io::Result<()> {
        let Some((Some(_), unsynced_since)) = self.parts() else { return Ok(()) };
        self.write(storage, Some(Mark::Backing { summary: None, unsynced_since }))
    }

    pub fn record_intent(&mut self, storage: &dyn Storage, intent: Intent) -> io::Result<()> {
        self.write(storage, Some(Mark::Intent(intent)))
    }

    /// The file is a plain one of `len` bytes for as long as it begins with `start`.
    pub fn begin_conversion(
        &mut self,
        storage: &dyn Storage,
        len: u64,
        start: &[u8],
    ) -> io::Result<()> {
        self.write(storage, Some(Mark::Converting { len, fingerprint: fingerprint(len, start).0 }))
    }

    /// The file is `member`, whatever its inode holds.
    pub fn begin_move(
        &mut self,
        storage: &dyn Storage,
        member: Member,
        modified: SystemTime,
    ) -> io::Result<()> {
        self.write(storage, Some(Mark::Moving(member, modified)))
    }

    /// Its inode holds the stub of `member`. A program last `changed` it at that time, if that is known.
    pub fn set_member(
        &mut self,
        storage: &dyn Storage,
        member: Member,
        changed: Option<u64>,
    ) -> io::Result<()> {
        match storage.inode() {
            Some(inode) => self.write_dated(inode, Mark::Member(member), changed),
            None => self.write(storage, Some(Mark::Member(member))),
        }
    }

    pub fn set_pack(&mut self, storage: &dyn Storage) -> io::Result<()> {
        self.write(storage, Some(Mark::Pack))
    }

    /// The file is plain, whatever it looks like.
    pub fn set_plain(&mut self, storage: &dyn Storage) -> io::Result<()> {
        if self.is_plain() { Ok(()) } else { self.write(storage, Some(Mark::Plain)) }
    }

    /// The file is plain, and looks it.
    pub fn remove(&mut self, storage: &dyn Storage) -> io::Result<()> {
        self.write(storage, None)
    }

    /// Records what it can of a backing file at rest. Returns whether it gives the size now.
    pub fn summarize(&mut self, inode: &dyn Inode, stat: &InodeStat, file: AtRest) -> bool {
        if let Some(mark @ Mark::Member(_)) = self.mark {
            if file.changed != self.changed(stat) {
                _ = self.write_dated(inode, mark, Some(file.changed));
            }
            return true;
        }
        let Some((old, since)) = self.parts() else { return false };
        let had_size = old.is_some_and(|summary| Some(summary.size) == file.size);
        let fits = had_size || Self::has_space(inode, stat);
        let has_size = had_size || (file.is_certain && fits);
        let summary =
            file.size.filter(|_| has_size).map(|size| Summary { size, stamp: stamp(stat) }).or(old);
        let new = Mark::Backing { summary, unsynced_since: since.filter(|_| !file.is_synced) };
        let keeps_time = fits || stat.len >= LARGE_FILE;
        if self.mark == Some(new) && (file.changed == self.changed(stat) || !keeps_time) {
            return has_size;
        }
        _ = self.write_dated(inode, new, keeps_time.then_some(file.changed));
        has_size
    }

    fn write_dated(&mut self, inode: &dyn Inode, mark: Mark, at: Option<u64>) -> io::Result<()> {
        for _ in 0..ATTEMPTS {
            let until = sys::nanoseconds(inode.now() + LEEWAY);
            let changed = at.map(|at| Changed { at, until });
            let text = mark.text() + &changed.map(Changed::text).unwrap_or_default();
            inode.set_xattr(MARK_XATTR, Some(text.as_bytes()))?;
            *self = Self { mark: Some(mark), changed, is_durable: false };
            if sys::nanoseconds(inode.now()) <= until {
                break;
            }
        }
        Ok(())
    }
}
