//! What one directory has: its packs with their members, and the files that could join one.

use std::cell::OnceCell;
use std::collections::{BTreeMap, HashSet};
use std::ffi::{OsStr, OsString};
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::time::Duration;

use rustix::fs::{FileType, Stat};
use rustix::io::Errno;

use super::run::{Run, Version};
use crate::error::{Error, Result};
use crate::format::{MAX_MEMBER, Marker, Member};
use crate::fs::NodeId;
use crate::pack::{Pack, is_pack, member_at, open_if_pack, pack_id};
use crate::storage::InodeStat;
use crate::store::own_prefix;
use crate::sys::{self, Dir, FilesystemKind, Location};

/// If a file's mark would need a disk block of its own, packing pays only above this size on disk.
const WORTH_A_BLOCK: u64 = 16 << 10;
/// The most files of one directory that are kept in memory at once.
pub(super) const MOST_ENTRIES: usize = if cfg!(test) { 16 } else { 16 << 10 };

pub(super) struct Entry {
    pub name: OsString,
    pub version: Version,
    pub owner: u32,
    pub size: u64,
    pub stored: u64,
    /// The disk space of its own inode, without any share of a pack.
    pub on_disk: u64,
    pub member: Option<Member>,
}

pub(super) struct OldPack {
    pub name: OsString,
    pub owner: u32,
    /// How many members it has, and their logical bytes.
    pub members: usize,
    pub live: u64,
    /// The logical bytes of all members, past and present, or `None` if the pack must not be rewritten.
    pub data_len: Option<u64>,
    /// The pack has lost its mark, or a crash interrupted a member that was joining or leaving.
    pub needs_rewrite: bool,
}

#[derive(Default)]
pub(super) struct Survey {
    pub packs: BTreeMap<u64, OldPack>,
    pub loose: Vec<Entry>,
    pub directories: Vec<OsString>,
    /// The generation for the next pack.
    pub generation: u32,
    /// When to look again at the files that are too young.
    pub due_in: Option<Duration>,
    /// The first entry that could not be told from a member, and why. All packs then stay as they are.
    pub doubt: Option<(OsString, Error)>,
    device: u64,
    /// The hashes of the names in the packs' tables, once they are needed.
    listed: OnceCell<HashSet<u64>>,
}

impl Entry {
    fn new(name: OsString, stat: &Stat, size: u64, member: Option<Member>) -> Self {
        let (stored, on_disk) = (stat.st_size as u64, stat.st_blocks as u64 * 512);
        Self { name, version: version_of(stat), owner: stat.st_uid, size, stored, on_disk, member }
    }
}

fn version_of(stat: &Stat) -> Version {
    (stat.st_dev, stat.st_ino, sys::ctime(stat))
}

fn each_name(run: &Run, dir: &Dir, mut visit: impl FnMut(OsString) -> Result<()>) -> Result<()> {
    for entry in sys::as_owner(dir, || dir.stream())?.entries() {
        let name = entry?.name;
        (run.go_on)().and_then(|()| visit(name))?;
    }
    Ok(())
}

#[expect(clippy::large_enum_variant, reason = "there is only one at a time")]
enum Found {
    Directory,
    File(OwnedFd, Stat, Marker, Option<Member>),
    Other,
}

impl Survey {
    /// Starts a survey by finding the packs of `dir`.
    pub fn begin(run: &Run, dir: &Dir) -> Result<Self> {
        let mut survey = Self { device: sys::stat(dir)?.st_dev, ..Self::default() };
        each_name(run, dir, |name| {
            if let Err(error) = survey.add_pack(dir, &name) {
                survey.doubt.get_or_insert((name, error));
            }
            Ok(())
        })?;
        Ok(survey)
    }

    /// Counts the members, and finds the files that have stayed unchanged for `adds_after`. Those are
    /// passed to `take` whenever there are too many to keep.
    pub fn add_files(
        &mut self,
        run: &Run,
        (id, dir): (NodeId, &Arc<Dir>),
        adds_after: Option<Duration>,
        mut take: impl FnMut(Vec<Entry>) -> Result<()>,
    ) -> Result<()> {
        each_name(run, dir, |name| {
            let found = self.find(dir, &name).unwrap_or_else(|error| {
                self.doubt.get_or_insert((name.clone(), error));
                Found::Other
            });
            match (found, adds_after) {
                (Found::Directory, _) => self.directories.push(name),
                (Found::File(_, stat, marker, Some(member)), _) => {
                    self.count(member, &stat, marker)
                }
                (Found::File(inode, stat, marker, None), Some(age)) => {
                    self.consider(run, (id, name), (inode.as_fd(), &stat, marker), age)?
                }
                _ => {}
            }
            if self.loose.len() < MOST_ENTRIES {
                Ok(())
            } else {
                take(std::mem::take(&mut self.loose))
            }
        })
    }

    /// Calls `visit` for every member.
    pub fn each_member(
        &self,
        run: &Run,
        dir: &Arc<Dir>,
        mut visit: impl FnMut(u64, Entry),
    ) -> Result<()> {
        each_name(run, dir, |name| {
            if let Found::File(_, stat, _, Some(member)) = self.find(dir, &name)? {
                visit(member.pack, Entry::new(name, &stat, member.size, Some(member)));
            }
            Ok(())
        })
    }

    /// Fails for an entry that may or may not be a member.
    fn find(&self, dir: &Arc<Dir>, name: &OsStr) -> Result<Found> {
        let inode = match sys::as_owner(&**dir, || dir.pin(name)) {
            Err(Errno::NOENT) => return Ok(Found::Other),
            other => other?,
        };
        // A bind mount may lead back into our own mount, and the daemon must not send itself requests.
        let (location, cached) = Location::with_stat(&inode, "".as_ref())?;
        match FileType::from_raw_mode(cached.st_mode) {
            FileType::Directory => return Ok(Found::Directory),
            _ if location.is_mount_root => return Err(Error::Busy("a mount covers it".into())),
            FileType::RegularFile if !is_pack(dir, name) => {}
            _ => return Ok(Found::Other),
        }
        let (stat, marker) = (sys::stat(&inode)?, Marker::of_inode(&inode.as_fd())?);
        let member = match marker.is_absent() && !self.packs.is_empty() {
            true => member_at(dir, name, inode.as_fd(), &stat)?,
            false => marker.member(stat.st_size as u64),
        };
        let may_be_stub = stat.st_size == 0 || Member::is_stub_len(stat.st_size as u64);
        let is_in_doubt = match member {
            Some(member) => !self.packs.contains_key(&member.pack),
            None if marker.is_absent() && may_be_stub => {
                stat.st_blocks == 0 && self.is_listed(dir, name)?
            }
            None => marker.names_a_member(),
        };
        match (is_in_doubt, member.is_some() || stat.st_dev == self.device) {
            (true, _) => Err(Error::damaged("it is a packed file whose mark or pack is damaged")),
            (_, true) => Ok(Found::File(inode, stat, marker, member)),
            _ => Ok(Found::Other),
        }
    }

    /// Whether the table of some pack has this name.
    fn is_listed(&self, dir: &Dir, name: &OsStr) -> Result<bool> {
        let hasher = BuildHasherDefault::<DefaultHasher>::default();
        if self.listed.get().is_none() {
            let mut listed = HashSet::new();
            for pack in self.packs.values() {
                let storage = open_if_pack(dir, &pack.name)?.ok_or(Error::Stale)?;
                Pack::open(storage)?.each_member(|it, _| _ = listed.insert(hasher.hash_one(it)))?;
            }
            _ = self.listed.set(listed);
        }
        Ok(self.listed.get().is_some_and(|listed| listed.contains(&hasher.hash_one(name))))
    }

    fn count(&mut self, member: Member, stat: &Stat, marker: Marker) {
        if let Some(pack) = self.packs.get_mut(&member.pack) {
            // A member's other hard link may be in a directory with a copy of this pack.
            pack.data_len.take_if(|_| stat.st_nlink > 1 || stat.st_uid != pack.owner);
            pack.needs_rewrite |= marker.moving().is_some();
            (pack.members, pack.live) = (pack.members + 1, pack.live + member.size);
        }
    }

    fn add_pack(&mut self, dir: &Dir, name: &OsStr) -> Result<()> {
        let is_regular = || dir.stat(name).is_ok_and(|stat| sys::is_regular(&stat));
        let Some(id) = pack_id(name).filter(|_| is_regular()) else { return Ok(()) };
        let Some(storage) = open_if_pack(dir, name)? else { return Ok(()) };
        let (owner, is_unmarked) =
            (sys::stat(storage.file())?.st_uid, Marker::read(&*storage)?.is_absent());
        let pack = Pack::open(storage).ok();
        // If an unmarked pack's table is unreadable, its members cannot be told from files of zeros.
        if is_unmarked
            && !pack
                .as_ref()
                .is_some_and(|pack| pack.id() == id && pack.each_member(|_, _| {}).is_ok())
        {
            return Ok(());
        }
        if pack.as_ref().is_some_and(|pack| pack.id() != id) {
            return Ok(());
        }
        self.generation =
            self.generation.max(pack.as_ref().map_or(0, |it| it.generation().saturating_add(1)));
        let data_len = pack.map(|pack| pack.data_len());
        let old = OldPack {
            name: name.into(),
            owner,
            members: 0,
            live: 0,
            data_len,
            needs_rewrite: is_unmarked,
        };
        // If two packs have this id, both are left as they are.
        self.packs.entry(id).and_modify(|first| first.data_len = None).or_insert(old);
        Ok(())
    }

    fn consider(
        &mut self,
        run: &Run,
        (id, name): (NodeId, OsString),
        (inode, stat, marker): (BorrowedFd, &Stat, Marker),
        age: Duration,
    ) -> Result<()> {
        let (own, on_disk) = (InodeStat::from(stat), stat.st_blocks as u64 * 512);
        let is_candidate = (1..=2 * MAX_MEMBER).contains(&own.len)
            && (stat.st_nlink, on_disk > 0) == (1, true)
            && run.may_pack_for(stat.st_uid)
            && own_prefix(&name).is_none()
            && run.packing.older_than.is_none_or(|age| {
                sys::mtime(stat).is_some_and(|time| time.elapsed().unwrap_or_default() >= age)
            })
            && (on_disk > WORTH_A_BLOCK
                || marker.would_have_space(&inode, &own)
                || !FilesystemKind::of(inode)?.has_small_inodes())
            && !run.leaves_alone(id, &name, version_of(stat));
        if !is_candidate {
            return Ok(());
        }
        let now = sys::nanoseconds(run.shared.clock().wall());
        // A timestamp in the future means that the clock has been set back.
        let unchanged_for = now.checked_sub(marker.changed(&own)).map_or(age, Duration::from_nanos);
        if let Some(left) = age.checked_sub(unchanged_for).filter(|left| !left.is_zero()) {
            // Files that become old enough one after another would be tried in groups too small to
            // save space.
            let left = left.max(age / 2);
            self.due_in = Some(self.due_in.map_or(left, |sooner| sooner.min(left)));
            return Ok(());
        }
        let known = marker.size(&own).or(marker.is_absent().then_some(own.len));
        let size = known.or_else(|| Some(run.look_up(id, &name).ok()?.size));
        self.loose.extend(
            size.filter(|size| (1..=MAX_MEMBER).contains(size))
                .map(|size| Entry::new(name, stat, size, None)),
        );
        Ok(())
    }
}
