//! The marks of one directory's files, and its packs of format 1, which go once they have no members.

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
use crate::fs::jobs::run::Run;
use crate::fs::jobs::walk::{Listing, Walker};
use crate::pack::v1::{Pack, is_pack, keeping_time, open_if_pack, pack_id, remove_pack};
use crate::pack::{displaced, member_at};
use crate::storage::MARK_XATTR;
use crate::sys;
use crate::sys::{Dir, Location};

/// A regular file whose mark leaves no doubt whether it is packed.
pub(in crate::fs::jobs) struct Marked {
    pub inode: OwnedFd,
    pub stat: Stat,
    pub marker: Marker,
    pub member: Option<Member>,
}

pub(in crate::fs::jobs) struct OldPack {
    pub name: OsString,
    has_members: bool,
}

#[derive(Default)]
pub(in crate::fs::jobs) struct Survey {
    pub packs: BTreeMap<u64, OldPack>,
    /// The first entry that could not be told from a member, and why. All packs then stay as they are.
    pub doubt: Option<(OsString, String)>,
    device: u64,
    /// The hashes of the names in the packs' tables, once they are needed.
    listed: OnceCell<HashSet<u64>>,
}

pub(in crate::fs::jobs) fn lacks_mark(inode: &OwnedFd) -> Result<bool> {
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
    pub fn add(&mut self, dir: &Arc<Dir>, name: &OsStr) -> Option<Marked> {
        let marked =
            self.find(dir, name).inspect_err(|error| self.note_doubt(name, error)).ok()??;
        if let Some(member) = marked.member {
            let pack = self.packs.get_mut(&member.pack).filter(|_| !member.is_pooled);
            pack.into_iter().for_each(|pack| pack.has_members = true);
        }
        Some(marked)
    }

    /// Removes the packs that have no members, after all entries have been added. The caller has synced the
    /// marks of those that have left.
    pub fn remove_unused(&self, run: &Run, listing: &Listing) -> Result<()> {
        let (id, mut unused) =
            (listing.parent.node.id, self.packs.values().filter(|it| !it.has_members).peekable());
        if let Some((name, why)) = self.doubt.as_ref().filter(|_| unused.peek().is_some()) {
            run.note_pack_failure(
                &run.walker.path(&listing.parent, name),
                &Error::Unsafe(why.clone()),
            );
            return Ok(());
        }
        for OldPack { name, .. } in unused {
            let (_pass, names) = (run.shared.freeze.enter()?, run.shared.inodes.exclusive());
            let dir = names.dir(id)?;
            // The pack may have been renamed so that a user's file could have its name.
            if is_pack(&dir, name) {
                let blocks = sys::stat(sys::as_owner(&*dir, || dir.pin(name))?)?.st_blocks as u64;
                keeping_time(&dir, || remove_pack(&dir, name))?;
                run.usage.lock().replace_bytes(listing.branch(), blocks * 512, 0);
            }
        }
        Ok(())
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
            _ if !self.packs.is_empty() && displaced((dir, name), || None, &cached).is_some() => {
                return Err(Error::damaged("a tool has linked it to another stub"));
            }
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
            true => match member_at((dir, name), || None, inode.as_fd(), &stat) {
                Err(error) if error.is(Errno::ACCESS) && !self.is_listed(dir, name)? => None,
                member => member?,
            },
            false => marker.member(stat.st_size as u64),
        };
        let may_be_stub = stat.st_size == 0 || Member::is_stub_len(stat.st_size as u64);
        let is_in_doubt = match member {
            Some(member) => !member.is_pooled && !self.packs.contains_key(&member.pack),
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

    fn add_pack(&mut self, dir: &Dir, name: &OsStr) -> Result<()> {
        let is_regular = || dir.stat(name).is_ok_and(|stat| sys::is_regular(&stat));
        let Some(id) = pack_id(name).filter(|_| is_regular()) else { return Ok(()) };
        let Some(storage) = open_if_pack(dir, name)? else { return Ok(()) };
        let is_unmarked = Marker::read(&*storage)?.is_absent();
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
        self.packs.entry(id).or_insert(OldPack { name: name.into(), has_members: false });
        Ok(())
    }
}
