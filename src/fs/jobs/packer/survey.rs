//! What one directory has: its packs, and their members.

use std::cell::OnceCell;
use std::collections::{BTreeMap, HashSet};
use std::ffi::{OsStr, OsString};
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;

use rustix::fs::{FileType, Stat};
use rustix::io::Errno;

use crate::error::{Error, Result};
use crate::format::{Marker, Member};
use crate::fs::jobs::run::Met;
use crate::fs::jobs::verdicts::{Version, version_of};
use crate::fs::jobs::walk::{Entry, Listing, Walker};
use crate::pack::{Pack, is_pack, member_at, open_if_pack, pack_id};
use crate::storage::MARK_XATTR;
use crate::sys;
use crate::sys::{Dir, Location};

/// A file that is to join a pack.
pub(super) struct Item {
    pub name: OsString,
    pub version: Version,
    pub owner: u32,
    pub size: u64,
    /// The disk space of its own inode, without any share of a pack.
    pub on_disk: u64,
    pub member: Option<Member>,
}

/// A regular file whose mark leaves no doubt whether it is packed.
pub(in crate::fs::jobs) struct Marked {
    pub inode: OwnedFd,
    pub stat: Stat,
    pub marker: Marker,
    pub member: Option<Member>,
}

pub(in crate::fs::jobs) struct OldPack {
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
pub(in crate::fs::jobs) struct Survey {
    pub packs: BTreeMap<u64, OldPack>,
    /// The generation for the next pack.
    pub generation: u32,
    /// The logical bytes that have been planned or kept in packs so far.
    pub size: u64,
    /// The first entry that could not be told from a member, and why. All packs then stay as they are.
    pub doubt: Option<(OsString, String)>,
    device: u64,
    /// The hashes of the names in the packs' tables, once they are needed.
    listed: OnceCell<HashSet<u64>>,
}

impl Item {
    pub fn loose(file: &Met, size: u64) -> Self {
        Self {
            on_disk: file.footprint.bytes,
            ..Self::new(&file.entry.name, &file.entry.stat, size)
        }
    }

    fn new(name: &OsStr, stat: &Stat, size: u64) -> Self {
        let (version, on_disk) = (version_of(stat), stat.st_blocks as u64 * 512);
        Self { name: name.into(), version, owner: stat.st_uid, size, on_disk, member: None }
    }

    pub fn inode(&self) -> (u64, u64) {
        (self.version.0, self.version.1)
    }
}

fn lacks_mark(inode: &OwnedFd) -> Result<bool> {
    Ok(!sys::xattr::list(inode)?.split(|&byte| byte == 0).any(|it| it == MARK_XATTR.as_bytes()))
}

impl Survey {
    /// Starts a survey by finding the packs of a directory.
    pub fn begin(walker: &Walker, listing: &Listing) -> Result<Self> {
        let mut survey = Self { device: listing.stat.st_dev, ..Self::default() };
        walker.each_name(listing, |name| {
            if let Err(error) = survey.add_pack(&listing.dir, name) {
                survey.note_doubt(name, &error);
            }
            Ok(())
        })?;
        Ok(survey)
    }

    pub fn note_doubt(&mut self, name: &OsStr, error: &Error) {
        if !error.is(Errno::NOENT) {
            self.doubt.get_or_insert_with(|| (name.into(), error.to_string()));
        }
    }

    /// Each entry of the directory has to be added, or a pack could be taken for unused.
    pub fn add(&mut self, dir: &Arc<Dir>, entry: &Entry) -> Option<Marked> {
        let may_be_member = !entry.kind().is_dir();
        let found = may_be_member.then(|| self.find(dir, &entry.name))?;
        let marked = found.inspect_err(|error| self.note_doubt(&entry.name, error)).ok()??;
        if let Some(member) = marked.member {
            self.count(member, &marked.stat, marked.marker);
        }
        Some(marked)
    }

    /// Calls `visit` for every member.
    pub(super) fn each_member(
        &self,
        walker: &Walker,
        listing: &Listing,
        mut visit: impl FnMut(u64, Item),
    ) -> Result<()> {
        walker.each_name(listing, |name| {
            if let Some(Marked { stat, member: Some(member), .. }) =
                self.find(&listing.dir, name)?
            {
                let item = Item::new(name, &stat, member.size);
                visit(member.pack, Item { member: Some(member), ..item });
            }
            Ok(())
        })
    }

    /// Fails for an entry that may or may not be a member.
    fn find(&self, dir: &Arc<Dir>, name: &OsStr) -> Result<Option<Marked>> {
        let inode = match sys::as_owner(&**dir, || dir.pin(name)) {
            Err(Errno::NOENT) => return Ok(None),
            other => other?,
        };
        // A bind mount may lead back into our own mount, and the daemon must not send itself requests.
        let (location, cached) = Location::with_stat(&inode, "".as_ref())?;
        match FileType::from_raw_mode(cached.st_mode) {
            FileType::Directory => return Ok(None),
            _ if location.is_mount_root => return Err(Error::Busy("a mount covers it".into())),
            FileType::RegularFile if !is_pack(dir, name) => {}
            _ => return Ok(None),
        }
        let (stat, marker) = (
            sys::stat(&inode)?,
            match Marker::of_inode(&inode.as_fd()) {
                // The names of another user's attributes can be listed, though not their values.
                Err(error) if error.is(Errno::ACCESS) && lacks_mark(&inode)? => Marker::default(),
                marker => marker?,
            },
        );
        let member = match marker.is_absent() && !self.packs.is_empty() {
            true => match member_at(dir, name, inode.as_fd(), &stat) {
                Err(error) if error.is(Errno::ACCESS) && !self.is_listed(dir, name)? => None,
                member => member?,
            },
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
            (_, true) => Ok(Some(Marked { inode, stat, marker, member })),
            _ => Ok(None),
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
}
