//! The owner of a file's mark, which is its second commit record: each way to read it, and each
//! transition. `docs/safety.md` says which syncs a caller owes around them.

use std::io;
use std::time::{Duration, SystemTime};

use super::mark::{Changed, Intent, Mark, Summary, fingerprint};
use super::{Checksum, Header, Member};
use crate::error::{Error, Result};
use crate::storage::{Inode, InodeStat, MARK_XATTR, Storage};
use crate::sys;

/// For a file this long, the cost of waiting for one sector or of taking one more block is negligible.
pub(crate) const LARGE_FILE: u64 = 1 << 20;
/// A mount puts a file on the disk well within this many seconds of making it.
const UNSYNCED_FOR: u64 = 60;
/// How long writing a mark may take. An outside change within that time does not show in the reported ctime.
const LEEWAY: Duration = Duration::from_millis(15);
const ATTEMPTS: usize = 3;

/// A file's mark as last read or written. The default value suits a file whose mark, if it has one,
/// is about to be replaced.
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
    /// `None` if the file may have a log after all.
    pub size: Option<u64>,
    /// No power cut can leave the file with another size. If false, no new size is put in the mark.
    pub is_certain: bool,
    /// When a program last changed the file, in nanoseconds of the epoch.
    pub changed: u64,
    /// A sync has covered the whole file.
    pub is_synced: bool,
}

fn stamp(stat: &InodeStat) -> u32 {
    let (seconds, nanos) = sys::split_time(stat.modified);
    Checksum::of([stat.len, seconds as u64, nanos.into()].map(u64::to_le_bytes).as_flattened()).0
}

/// On a file that keeps changing: its salt, a generation, and a Unix time by which the file had
/// reached that generation. It goes when the file joins a pack.
pub(crate) const AGED_XATTR: &str = "user.pleatfs.aged";

/// Whether the inode can hold extended attributes inline, and has no more than `marks` of them.
fn has_space_beside(inode: &dyn Inode, stat: &InodeStat, marks: usize) -> bool {
    // A ctime with zero nanoseconds may be chance, so ask whether the filesystem can store any.
    let is_small = sys::split_time(stat.changed).1 == 0 && inode.has_coarse_times();
    !is_small && inode.xattr_count().is_ok_and(|count| count <= marks)
}

fn is_aged(inode: &dyn Inode) -> bool {
    matches!(inode.xattr(AGED_XATTR), Ok(Some(_)))
}

fn second(time: SystemTime) -> u64 {
    sys::split_time(time).0 as u64
}

impl Marker {
    pub fn read(storage: &dyn Storage) -> Result<Self> {
        Self::of(storage.mark()?)
    }

    /// Like [`Self::read`], but a damaged mark comes back as an error beside a stand-in: `plain` if it
    /// resembles that, and else no mark, so that the file's bytes decide.
    pub fn guess(storage: &dyn Storage) -> Result<(Self, Option<Error>)> {
        let value = storage.mark()?;
        let mark = value.as_deref().is_some_and(Mark::resembles_plain).then_some(Mark::Plain);
        Ok(match Self::of(value) {
            Ok(marker) => (marker, None),
            Err(damage) => (Self { mark, ..Self::default() }, Some(damage)),
        })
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

    /// The plain length of a file of `len` bytes that begins with `start`, if the mark says that it is plain.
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

    /// The pack member that an inode of `len` bytes stands for. Emptying a file takes it out of its pack.
    pub fn member(self, len: u64) -> Option<Member> {
        match self.mark? {
            Mark::Member(member) if len == member.stub_len() => Some(member),
            Mark::Moving(member, _) if len > 0 => Some(member),
            _ => None,
        }
    }

    /// The member that the mark names, whatever the inode's length.
    pub fn named_member(self) -> Option<Member> {
        if let Mark::Member(it) | Mark::Moving(it, _) = self.mark? { Some(it) } else { None }
    }

    pub fn names_a_member(self) -> bool {
        self.named_member().is_some()
    }

    /// The modification time of a file on its way into or out of a pack.
    pub fn moving(self) -> Option<SystemTime> {
        if let Mark::Moving(_, modified) = self.mark? { Some(modified) } else { None }
    }

    /// The intent record, if it applies to `header`.
    pub fn intent(self, header: &Header) -> Option<Intent> {
        let Mark::Intent(intent) = self.mark? else { return None };
        (intent.header == Intent::fingerprint(header)).then_some(intent)
    }

    /// Whether the mark is left over from a pack, a conversion, or an intent record that `header`
    /// has completed.
    pub fn is_outdated(self, header: &Header) -> bool {
        self.is_converting()
            || self.names_a_member()
            || (matches!(self.mark, Some(Mark::Intent(_))) && self.intent(header).is_none())
    }

    /// The summary and the "unsynced since" timestamp, if this is an ordinary backing file's mark.
    fn parts(self) -> Option<(Option<Summary>, Option<u64>)> {
        let Mark::Backing { summary, unsynced_since } = self.mark? else { return None };
        Some((summary, unsynced_since))
    }

    pub fn is_unsynced(self) -> bool {
        matches!(self.parts(), Some((_, Some(_))))
    }

    /// Whether the inode's ctime falls in the period in which the file may not have been on the disk yet.
    pub fn may_be_torn(self, stat: &InodeStat) -> bool {
        let since = self.parts().and_then(|(_, since)| since);
        since.is_some_and(|since| second(stat.changed).abs_diff(since) <= UNSYNCED_FOR)
    }

    /// The logical size, if the mark holds one that is still valid.
    pub fn size(self, stat: &InodeStat) -> Option<u64> {
        if let Some(Mark::Member(_)) = self.mark {
            return self.member(stat.len).map(|member| member.size);
        }
        Some(self.parts()?.0.filter(|summary| summary.stamp == stamp(stat))?.size)
    }

    /// The logical size that the mark holds, even if the inode has been written to since.
    pub fn last_size(self) -> Option<u64> {
        Some(self.parts()?.0?.size)
    }

    /// When a program last changed the file, in nanoseconds of the epoch.
    pub fn changed(self, stat: &InodeStat) -> u64 {
        let own = sys::nanoseconds(stat.changed);
        self.changed.filter(|kept| own <= kept.until).map_or(own, |kept| kept.at)
    }

    /// Whether a mark unique to this file would fit inside the inode. Marks that do not fit go to a
    /// disk block, which files share only while their marks are identical. An inode whose
    /// timestamps lack nanoseconds has no inline space at all.
    pub fn has_space(inode: &dyn Inode, stat: &InodeStat) -> bool {
        has_space_beside(inode, stat, 1)
    }

    /// Like [`Self::has_space`], for a file that is to join a pack. It may have no mark yet.
    pub fn would_have_space(self, inode: &dyn Inode, stat: &InodeStat) -> bool {
        let marks = usize::from(!self.is_absent());
        has_space_beside(inode, stat, marks)
            || (is_aged(inode) && has_space_beside(inode, stat, marks + 1))
    }

    pub fn is_durable(self) -> bool {
        self.is_durable
    }

    /// Pass true when a sync has covered the inode's attributes, and false when one of them has changed.
    pub fn set_durable(&mut self, is_durable: bool) {
        self.is_durable = is_durable;
    }

    fn write(&mut self, storage: &dyn Storage, mark: Option<Mark>) -> io::Result<()> {
        self.is_durable = false;
        storage.set_mark(mark.map(Mark::text).as_deref().map(str::as_bytes))?;
        (self.mark, self.changed) = (mark, None);
        Ok(())
    }

    /// Marks the file as a backing file with nothing pending.
    pub fn set_backing(&mut self, storage: &dyn Storage) -> io::Result<()> {
        self.write(storage, Some(Mark::BACKING))
    }

    /// Marks the file as a backing file that a power cut may tear, from now until [`Self::end_unsynced`].
    pub fn begin_unsynced(&mut self, storage: &dyn Storage) -> io::Result<()> {
        let now = second(storage.inode().map_or_else(SystemTime::now, Inode::now));
        self.write(storage, Some(Mark::Backing { summary: None, unsynced_since: Some(now) }))
    }

    /// Records that a sync has covered the file. From now on a short file counts as damaged, not torn.
    pub fn end_unsynced(&mut self, storage: &dyn Storage) -> io::Result<()> {
        let Some((summary, Some(_))) = self.parts() else { return Ok(()) };
        self.write(storage, Some(Mark::Backing { summary, unsynced_since: None }))
    }

    /// Removes the size from the mark, before a commit makes it out of date.
    pub fn forget_size(&mut self, storage: &dyn Storage) -> io::Result<()> {
        let Some((Some(_), unsynced_since)) = self.parts() else { return Ok(()) };
        self.write(storage, Some(Mark::Backing { summary: None, unsynced_since }))
    }

    pub fn record_intent(&mut self, storage: &dyn Storage, intent: Intent) -> io::Result<()> {
        self.write(storage, Some(Mark::Intent(intent)))
    }

    /// Marks the file as plain and `len` bytes long, for as long as it begins with `start`.
    pub fn begin_conversion(
        &mut self,
        storage: &dyn Storage,
        len: u64,
        start: &[u8],
    ) -> io::Result<()> {
        self.write(storage, Some(Mark::Converting { len, fingerprint: fingerprint(len, start).0 }))
    }

    /// Marks the file as `member`, whatever its inode holds.
    pub fn begin_move(
        &mut self,
        storage: &dyn Storage,
        member: Member,
        modified: SystemTime,
    ) -> io::Result<()> {
        if let Some(inode) = storage.inode().filter(|&inode| is_aged(inode)) {
            inode.set_xattr(AGED_XATTR, None)?;
        }
        self.write(storage, Some(Mark::Moving(member, modified)))
    }

    /// Marks the inode as the stub of `member`. `changed` is when a program last changed the file, if known.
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

    /// Marks an inode, which need not be open, as the stub of `member`.
    pub fn restore(inode: &std::os::fd::OwnedFd, member: Member) -> io::Result<()> {
        let set = || sys::xattr::set(inode, MARK_XATTR, Mark::Member(member).text().as_bytes());
        Ok(sys::with_mode_lifted(inode, set)?)
    }

    pub fn set_pack(&mut self, storage: &dyn Storage) -> io::Result<()> {
        self.write(storage, Some(Mark::Pack))
    }

    /// Marks the file as plain, even if it looks like a backing file.
    pub fn set_plain(&mut self, storage: &dyn Storage) -> io::Result<()> {
        if self.is_plain() { Ok(()) } else { self.write(storage, Some(Mark::Plain)) }
    }

    /// Removes the mark, from a plain file that does not look like a backing file.
    pub fn remove(&mut self, storage: &dyn Storage) -> io::Result<()> {
        self.write(storage, None)
    }

    /// Records the size and ctime of a backing file at rest, where possible. Returns whether the
    /// mark now holds the size.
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
