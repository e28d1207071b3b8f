//! Packed files, and moving a file into and out of a pack.
//!
//! Both moves first set a "moving" mark, under which the file is read from the pack whatever its inode holds.

use std::ops::Range;
use std::sync::Arc;
use std::time::UNIX_EPOCH;

use super::attributes::{Privileges, keeping_privileges};
use super::convert::OnDamage;
use super::form::{Form, Stub};
use super::maintenance::Progress;
use super::{BackingFile, Cache, Damage};
use crate::error::{Error, Result};
use crate::format::{Marker, Member, Settings, Verdict, identify, needs_plain_mark};
use crate::journal::Volume;
use crate::layout;
use crate::pack::v1::Pack;
use crate::storage::{MemoryStorage, STREAM_STEP, Storage, members};

/// A larger member stays in its packs when it is written to, and the writes lie over it.
pub(crate) const COPIED_UP_TO: u64 = 2 << 20;
/// No filesystem has larger blocks.
const LARGEST_BLOCK: u64 = 64 << 10;

/// The member whose bytes `storage` needs: as its stub, or because it lies over it.
pub(crate) fn member_held(storage: &dyn Storage) -> Result<Option<Member>> {
    Ok(match identify(storage, storage.len()?, Marker::read(storage)?)? {
        Verdict::Member(member) => Some(member),
        Verdict::Backing(header) => layout::member_under(&header),
        Verdict::Plain(_) | Verdict::Blank => None,
    })
}

pub(super) fn read(stub: &dyn Storage, member: Member, offset: u64, buf: &mut [u8]) -> Result<()> {
    match member.is_pooled {
        true => members(stub)?.read(member.to_bits(), offset, buf),
        false => Pack::of(stub, member)?.read(member, offset, buf),
    }
}

/// The faults of `member`, whose stub is `storage`.
pub(super) fn check_member(storage: &dyn Storage, member: Member) -> Result<Vec<Damage>> {
    let faults = match member.is_pooled {
        true => members(storage).and_then(|it| it.faults(member.to_bits())).map(|faults| {
            faults.into_iter().map(|(logical, error)| (Some(logical), error)).collect()
        }),
        false => Pack::of(storage, member).map(|pack| pack.check(member)),
    };
    let faults = faults.unwrap_or_else(|error| vec![(Some(0..member.size), error)]);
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

/// What an inode holds for a backing file of these `bytes`.
fn stored_form(bytes: &[u8], settings: Settings) -> Result<Vec<u8>> {
    let memory = Arc::new(MemoryStorage::default());
    let mut file = BackingFile::create(memory.clone(), settings, &Cache::default())?;
    file.write_at(0, bytes)?;
    file.settle().map(|()| memory.to_vec())
}

impl BackingFile {
    pub(crate) fn member(&self) -> Option<Member> {
        if let Form::Packed(packed) = &self.form { Some(packed.member) } else { None }
    }

    /// The member whose bytes it needs: as its stub, or because it lies over it.
    pub(crate) fn holds(&self) -> Option<Member> {
        self.form.holds()
    }

    /// Tells the pool of a member that the file has ceased to need.
    pub(super) fn release_unused(&mut self) {
        if !self.stale
            && let Some(old) = std::mem::replace(&mut self.held, self.form.holds())
            && self.held != Some(old)
            && let Ok(members) = members(&*self.storage)
        {
            members.release(old.to_bits());
        }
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
        self.release_unused();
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
            // In the other order, btrfs would write a block of zeros.
            let (storage, len) = (&file.storage, member.stub_len());
            let clear = |()| storage.free(0, LARGEST_BLOCK).or_else(|_| storage.zero(0, len));
            let cut = storage.set_len(len).and_then(clear);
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

    /// Gives a packed file a backing file of its own, so that it can be written to.
    pub(crate) fn unpack(&mut self) -> Result<()> {
        let Form::Packed(Stub { member, settings, .. }) = self.form else { return Ok(()) };
        if member.size <= COPIED_UP_TO {
            return self.unpack_to(Some(settings), &|_| Ok(()));
        }
        let settings =
            Some(settings).filter(|&it| layout::can_lie_over_member(it)).unwrap_or_default();
        self.leave_pack(member, true, |file| {
            let header = layout::header_over(settings, member);
            let protocol = layout::capabilities(settings).protocol;
            // An attempt that was interrupted may have left anything.
            file.storage
                .set_len(member.stub_len())
                .and_then(|()| file.storage.set_len(member.size))?;
            let mut volume =
                Volume::over_plain(file.storage.clone(), header.clone(), protocol, member.size);
            let (draft, header) = file.first_window(&mut volume, header, &|_| Ok(()))?;
            volume.commit(draft, header)
        })
    }

    /// Moves all of a packed file's data into its own inode, with these settings or plain.
    pub(super) fn unpack_to(
        &mut self,
        settings: Option<Settings>,
        progress: Progress,
    ) -> Result<()> {
        let Some(member) = self.member() else { return Ok(()) };
        match settings {
            None => self.unpack_plain(member, &[], progress),
            Some(settings) if member.size > COPIED_UP_TO => {
                self.unpack().and_then(|()| self.rewrite(settings, OnDamage::Fail, progress))
            }
            Some(settings) => self.unpack_coded(member, &self.read_whole()?, settings),
        }
    }

    fn unpack_coded(&mut self, member: Member, bytes: &[u8], settings: Settings) -> Result<()> {
        let mut stored = stored_form(bytes, settings)?;
        // With the stub's length and time, rsync would take it for unchanged.
        if stored.len() as u64 == member.stub_len() {
            stored = stored_form(bytes, Settings::default().with_dedup(!settings.dedup()))?;
        }
        self.leave_pack(member, true, |Self { storage, .. }| {
            Ok(storage.write_at(0, &stored).and_then(|()| storage.set_len(stored.len() as u64))?)
        })
    }

    /// Calls `visit` with the data outside the ranges that are `lost`, a step at a time.
    fn each_step(
        &self,
        lost: &[Range<u64>],
        mut visit: impl FnMut(u64, &[u8]) -> Result<()>,
    ) -> Result<()> {
        let (mut buf, mut offset) = (vec![0; self.size().min(STREAM_STEP) as usize], 0);
        for lost in lost.iter().chain([&(self.size()..self.size())]) {
            while offset < lost.start
                && let Some(data) = self.next_data(offset)?.filter(|data| data.start < lost.start)
            {
                offset = data.end.min(lost.start).min(data.start + STREAM_STEP);
                let part = &mut buf[..(offset - data.start) as usize];
                self.read_at(data.start, part).and_then(|_| visit(data.start, part))?;
            }
            offset = lost.end;
        }
        Ok(())
    }

    fn unpack_plain(
        &mut self,
        member: Member,
        lost: &[Range<u64>],
        progress: Progress,
    ) -> Result<()> {
        self.leave_pack(member, false, |file| {
            // An attempt that was interrupted may have left anything in the holes.
            let (storage, has_holes) =
                (&file.storage, !lost.is_empty() || file.data_len()? < member.size);
            if has_holes {
                storage
                    .set_len(member.stub_len())
                    .and_then(|()| storage.zero(0, member.stub_len()))?;
            }
            file.each_step(lost, |at, bytes| {
                progress(at).and_then(|()| Ok(storage.write_at(at, bytes)?))
            })?;
            Ok(storage.set_len(member.size)?)
        })
    }

    /// Unpacks the file, with zeros for the ranges that `damage` lists.
    pub(super) fn salvage_member(&mut self, damage: &[Damage]) -> Result<()> {
        let Form::Packed(Stub { member, settings, .. }) = self.form else { return Ok(()) };
        let lost = Vec::from_iter(damage.iter().filter_map(|fault| fault.logical.clone()));
        if member.size > COPIED_UP_TO {
            return self.unpack_plain(member, &lost, &|_| Ok(()));
        }
        let mut bytes = vec![0; member.size as usize];
        self.each_step(&lost, |at, part| {
            bytes[at as usize..][..part.len()].copy_from_slice(part);
            Ok(())
        })?;
        self.unpack_coded(member, &bytes, settings)
    }

    /// `fill` writes the inode's new bytes, which are those of a backing file if `is_coded`.
    fn leave_pack(
        &mut self,
        member: Member,
        is_coded: bool,
        fill: impl FnOnce(&Self) -> Result<()>,
    ) -> Result<()> {
        let (storage, modified) = (self.storage.clone(), self.modified.unwrap_or(UNIX_EPOCH));
        self.form.marker_mut().begin_move(&*storage, member, modified)?;
        storage.sync_all()?;
        let written = fill(self);
        self.restore_modified();
        if let Err(error) = written.and_then(|()| Ok(storage.sync_all()?)) {
            _ = self.become_stub(member);
            return Err(error);
        }
        let mut marker = Marker::default();
        let marked =
            if is_coded { marker.set_backing(&*storage) } else { marker.set_plain(&*storage) };
        // The new mark must be durable before the file may leave its directory, or the pack be removed.
        let marked = marked.and_then(|()| storage.sync_all()).and_then(|()| {
            match is_coded || needs_plain_mark(&*storage, member.size)? {
                true => Ok(()),
                false => marker.remove(&*storage),
            }
        });
        let reloaded = self.reload();
        self.release_unused();
        marked.map_err(Error::from).and(reloaded)
    }
}
