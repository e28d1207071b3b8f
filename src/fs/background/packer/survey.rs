//! What one directory has: its packs with their members, and the files that could join one.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::time::Duration;

use rustix::fs::{FileType, Stat};
use rustix::io::Errno;

use super::run::{Run, Version};
use crate::error::Result;
use crate::format::{MAX_MEMBER, Marker, Member};
use crate::fs::NodeId;
use crate::pack::{Pack, member_at, open_if_pack, pack_id};
use crate::storage::InodeStat;
use crate::store::own_prefix;
use crate::sys::{self, Dir, FilesystemKind, Location};

/// A file whose mark would take a block of its own has to be larger to gain.
const WORTH_A_BLOCK: u64 = 16 << 10;

pub(super) struct Entry {
    pub name: OsString,
    pub version: Version,
    pub owner: u32,
    pub size: u64,
    pub stored: u64,
    /// The disk space that it has to itself.
    pub on_disk: u64,
    pub member: Option<Member>,
}

pub(super) struct OldPack {
    pub name: OsString,
    pub owner: u32,
    pub members: Vec<Entry>,
    /// The logical bytes of all that were ever its members, or `None` if it has to stay as it is.
    pub data_len: Option<u64>,
    /// It has lost its mark, or a crash has left a member on its way in or out.
    pub is_untidy: bool,
    is_unmarked: bool,
}

#[derive(Default)]
pub(super) struct Survey {
    pub packs: BTreeMap<u64, OldPack>,
    pub loose: Vec<Entry>,
    pub directories: Vec<OsString>,
    /// That of the next pack.
    pub generation: u32,
    /// When the first file that is too young will be old enough.
    pub due_in: Option<Duration>,
}

impl OldPack {
    pub fn live(&self) -> u64 {
        self.members.iter().map(|entry| entry.size).sum()
    }
}

impl Survey {
    /// It fails unless it has seen every member, since a pack without any is removed.
    pub fn of(run: &Run, id: NodeId, dir: &Arc<Dir>, is_recursive: bool) -> Result<Self> {
        let (mut survey, names) = (Self::default(), dir.names_as_owner()?);
        let mut others = Vec::new();
        for name in names {
            if !survey.add_pack(dir, &name)? {
                others.push(name);
            }
        }
        let adds_after = (run.packing.adds && run.shared.rules.wishes_in(id, None).allow_cooling())
            .then_some(run.packing.unchanged_for);
        if survey.packs.is_empty() && adds_after.is_none() && !is_recursive {
            return Ok(survey);
        }
        let device = sys::stat(&**dir)?.st_dev;
        for name in others {
            (run.go_on)()?;
            let inode = match sys::as_owner(&**dir, || dir.pin(&name)) {
                Err(Errno::NOENT) => continue,
                other => other?,
            };
            // A bind mount may lead back into the mount, which must not be asked.
            if Location::of(&inode)?.is_mount_root {
                survey.directories.push(name);
                continue;
            }
            let stat = sys::stat(&inode)?;
            match FileType::from_raw_mode(stat.st_mode) {
                FileType::Directory => survey.directories.push(name),
                FileType::RegularFile if stat.st_dev == device => {
                    survey.add_file(run, (id, dir), name, (&inode, &stat), adds_after)?
                }
                _ => {}
            }
        }
        Ok(survey)
    }

    fn add_pack(&mut self, dir: &Dir, name: &OsStr) -> Result<bool> {
        let is_regular = || dir.stat(name).is_ok_and(|stat| sys::is_regular(&stat));
        let Some(id) = pack_id(name).filter(|_| is_regular()) else { return Ok(false) };
        let Some(storage) = open_if_pack(dir, name)? else { return Ok(false) };
        let (owner, is_unmarked) =
            (sys::stat(storage.file())?.st_uid, Marker::read(&*storage)?.is_absent());
        let pack = Pack::open(storage).ok();
        // Without its table, nothing tells its members from files of zeros.
        if is_unmarked
            && !pack
                .as_ref()
                .is_some_and(|pack| pack.id() == id && pack.each_member(|_, _| {}).is_ok())
        {
            return Ok(true);
        }
        if pack.as_ref().is_some_and(|pack| pack.id() != id) {
            return Ok(true);
        }
        self.generation =
            self.generation.max(pack.as_ref().map_or(0, |it| it.generation().saturating_add(1)));
        let data_len = pack.map(|pack| pack.data_len());
        let old = OldPack {
            name: name.into(),
            owner,
            members: Vec::new(),
            data_len,
            is_untidy: is_unmarked,
            is_unmarked,
        };
        // A second with this id is left where it is.
        self.packs.entry(id).and_modify(|first| first.data_len = None).or_insert(old);
        Ok(true)
    }

    fn add_file(
        &mut self,
        run: &Run,
        (id, dir): (NodeId, &Arc<Dir>),
        name: OsString,
        (inode, stat): (&OwnedFd, &Stat),
        adds_after: Option<Duration>,
    ) -> Result<()> {
        let (own, inode) = (InodeStat::from(stat), inode.as_fd());
        let marker = match Marker::of_inode(&inode) {
            Err(_) if self.packs.is_empty() => return Ok(()),
            other => other?,
        };
        let member = match marker.is_absent() && self.packs.values().any(|it| it.is_unmarked) {
            true => member_at(dir, &name, inode, stat)?,
            false => marker.member(own.len),
        };
        let version = (stat.st_dev, stat.st_ino, sys::ctime(stat));
        let (owner, on_disk) = (stat.st_uid, stat.st_blocks as u64 * 512);
        let entry =
            |name, size| Entry { name, version, owner, size, stored: own.len, on_disk, member };
        if let Some(member) = member {
            if let Some(pack) = self.packs.get_mut(&member.pack) {
                // Its other name may be beside a copy of this pack.
                pack.data_len.take_if(|_| stat.st_nlink > 1 || owner != pack.owner);
                pack.is_untidy |= marker.moving().is_some();
                pack.members.push(entry(name, member.size));
            }
            return Ok(());
        }
        let Some(age) = adds_after else { return Ok(()) };
        let is_candidate = (1..=2 * MAX_MEMBER).contains(&own.len)
            && (stat.st_nlink, on_disk > 0) == (1, true)
            && sys::has_rights_of(owner)
            && own_prefix(&name).is_none()
            && run.packing.older_than.is_none_or(|age| {
                sys::mtime(stat).is_some_and(|time| time.elapsed().unwrap_or_default() >= age)
            })
            && (on_disk > WORTH_A_BLOCK
                || marker.would_have_room(&inode, &own)
                || !FilesystemKind::of(inode)?.has_small_inodes())
            && !run.leaves_alone(id, &name, version);
        if !is_candidate {
            return Ok(());
        }
        let now = sys::nanoseconds(run.shared.clock().wall());
        // A time in the future is that of a clock that has been set back.
        let unchanged_for = now.checked_sub(marker.changed(&own)).map_or(age, Duration::from_nanos);
        if let Some(left) = age.checked_sub(unchanged_for).filter(|left| !left.is_zero()) {
            self.due_in = Some(self.due_in.map_or(left, |sooner| sooner.min(left)));
            return Ok(());
        }
        let known = marker.size(&own).or(marker.is_absent().then_some(own.len));
        let size = known.or_else(|| Some(run.look_up(id, &name).ok()?.size));
        self.loose.extend(
            size.filter(|size| (1..=MAX_MEMBER).contains(size)).map(|size| entry(name, size)),
        );
        Ok(())
    }
}
