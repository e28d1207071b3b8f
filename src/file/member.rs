//! Packed files, and moving a file into and out of a pack.
//!
//! Both moves first set a "moving" mark, under which the file is read from the pack whatever its inode holds.

use std::sync::Arc;
use std::time::UNIX_EPOCH;

use super::attributes::{Privileges, keeping_privileges};
use super::form::{Form, Stub};
use super::{BackingFile, Cache, Damage};
use crate::error::{Error, Result};
use crate::format::{Marker, Member, Settings, needs_plain_mark};
use crate::pack::Pack;
use crate::storage::{MemoryStorage, Storage};

/// No filesystem has larger blocks.
const LARGEST_BLOCK: u64 = 64 << 10;

/// The faults of `member`, whose stub is `storage`.
pub(super) fn check_member(storage: &dyn Storage, member: Member) -> Result<Vec<Damage>> {
    let faults = match Pack::of(storage, member) {
        Ok(pack) => pack.check(member),
        Err(error) => vec![(Some(0..member.size), error)],
    };
    let damage = |(logical, error): (_, Error)| match error {
        Error::Damaged(_) => Ok(Damage::new(logical, &error)),
        _ if error.is_disk_error() => Ok(Damage::new(logical, &error)),
        _ => Err(error),
    };
    faults.into_iter().map(damage).collect()
}

/// Makes `storage`, which holds only zeros, the stub of `member` again.
pub(crate) fn restore_stub(storage: &dyn Storage, member: Member) -> Result<()> {
    // The length goes first: without the mark, a second repair still knows the stub by its name.
    if storage.len()? != member.stub_len() {
        let (modified, resize) = (storage.modified(), || Ok(storage.set_len(member.stub_len())?));
        storage.inode().map_or_else(resize, |inode| keeping_privileges(inode, resize))?;
        modified.into_iter().for_each(|time| storage.set_modified(time));
    }
    Marker::default().set_member(storage, member, None)?;
    Ok(storage.sync_all()?)
}

/// What an inode holds for a file of these `bytes` and `settings`.
fn stored_form(bytes: Vec<u8>, settings: Option<Settings>) -> Result<Vec<u8>> {
    let Some(settings) = settings else { return Ok(bytes) };
    let memory = Arc::new(MemoryStorage::default());
    let mut file = BackingFile::create(memory.clone(), settings, &Cache::default())?;
    file.write_at(0, &bytes)?;
    file.settle().map(|()| memory.to_vec())
}

impl BackingFile {
    pub(crate) fn member(&self) -> Option<Member> {
        if let Form::Packed(packed) = &self.form { Some(packed.member) } else { None }
    }

    /// All its bytes, for a file that is known to be small.
    pub(crate) fn read_whole(&self) -> Result<Vec<u8>> {
        let mut bytes = vec![0; self.size() as usize];
        self.read_at(0, &mut bytes).map(|_| bytes)
    }

    /// The first of three steps that move the file into a pack; the caller syncs after each. The
    /// pack must be on the disk and hold this file's bytes, and the file must be at rest. A later
    /// write unpacks the file with `settings`.
    pub(crate) fn join_pack(&mut self, member: Member, settings: Settings) -> Result<()> {
        self.check_fresh()?;
        let mut marker = self.form.marker();
        marker.begin_move(&*self.storage, member, self.modified.unwrap_or(UNIX_EPOCH))?;
        self.form = Form::Packed(Stub { member, marker, settings });
        Ok(())
    }

    fn is_moving(&self, member: Member) -> bool {
        !self.stale && self.member() == Some(member) && self.form.marker().moving().is_some()
    }

    /// The second step frees the file's own blocks, unless the file has left the pack meanwhile.
    pub(crate) fn become_stub(&mut self, member: Member) -> Result<()> {
        if !self.is_moving(member) {
            return Ok(());
        }
        let free = |file: &mut Self| {
            let (storage, len) = (&file.storage, file.storage.len()?);
            let freed = storage.free(0, len.next_multiple_of(LARGEST_BLOCK));
            let freed = freed.or_else(|_| storage.zero(0, len.min(member.stub_len())));
            let cut = freed.and_then(|()| storage.set_len(member.stub_len()));
            file.restore_modified();
            Ok(cut?)
        };
        let privileges = self.storage.inode().map_or(Ok(None), Privileges::of)?;
        if privileges.is_some() { self.maintain(free) } else { free(self) }
    }

    /// The last step drops the modification time from the mark, since the inode has it again, and
    /// records when the file was `changed`.
    pub(crate) fn finish_joining(&mut self, member: Member, changed: Option<u64>) -> Result<()> {
        if self.is_moving(member) && self.storage.len()? == member.stub_len() {
            self.form.marker_mut().set_member(&*self.storage, member, changed)?;
        }
        Ok(())
    }

    /// Moves a packed file's data into its own inode, as a backing file.
    pub(crate) fn unpack(&mut self) -> Result<()> {
        self.unpack_to(self.settings())
    }

    pub(super) fn unpack_to(&mut self, settings: Option<Settings>) -> Result<()> {
        match self.member() {
            Some(member) => self.leave_pack(member, self.read_whole()?, settings),
            None => Ok(()),
        }
    }

    /// Unpacks the file, with zeros for the ranges that `damage` lists.
    pub(super) fn salvage_member(&mut self, damage: &[Damage]) -> Result<()> {
        let Some(member) = self.member() else { return Ok(()) };
        let (mut bytes, mut from) = (vec![0; member.size as usize], 0);
        let lost = damage.iter().filter_map(|fault| fault.logical.clone());
        for lost in lost.chain(std::iter::once(member.size..member.size)) {
            self.read_at(from, &mut bytes[from as usize..lost.start as usize])?;
            from = lost.end;
        }
        self.leave_pack(member, bytes, self.settings())
    }

    fn leave_pack(
        &mut self,
        member: Member,
        bytes: Vec<u8>,
        settings: Option<Settings>,
    ) -> Result<()> {
        let (stored, storage) = (stored_form(bytes, settings)?, self.storage.clone());
        let modified = self.modified.unwrap_or(UNIX_EPOCH);
        self.form.marker_mut().begin_move(&*storage, member, modified)?;
        storage.sync_all()?;
        let written =
            storage.write_at(0, &stored).and_then(|()| storage.set_len(stored.len() as u64));
        self.restore_modified();
        if let Err(error) = written.and_then(|()| storage.sync_all()) {
            _ = self.become_stub(member);
            return Err(error.into());
        }
        let mut marker = Marker::default();
        let marked = match settings {
            Some(_) => marker.set_backing(&*storage),
            None => marker.set_plain(&*storage),
        };
        // The new mark must be durable before the file may leave its directory, or the pack be removed.
        let marked = marked.and_then(|()| storage.sync_all()).and_then(|()| {
            match settings.is_some() || needs_plain_mark(&*storage, stored.len() as u64)? {
                true => Ok(()),
                false => marker.remove(&*storage),
            }
        });
        let reloaded = self.reload();
        marked.map_err(Error::from).and(reloaded)
    }
}
