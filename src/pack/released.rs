//! The evidence that members are no longer needed. A file repeats it, for the process that comes after a crash.
//!
//! A power cut or a full disk may keep records out of it. A record that is missing leaves a
//! member in its pack. One that is wrong frees nothing, since it counts only if a sweep finds no stub.
//!
//! New members are logged before their pack is written. If that then fails, their slots are still free in
//! its table. They are never given out again, or the evidence would free another file's bytes.

use std::collections::BTreeSet;
use std::fs::File;
use std::io::{BufReader, Read, Write};
use std::mem::take;
use std::sync::Arc;

use bytes::{Buf, BufMut};
use parking_lot::MutexGuard;

use super::Pool;
use super::pool::{Inbox, Pending, Wake};
use crate::format::{Address, Checksum, Member};

pub(super) const FILE: &str = "to-free";

fn encode(address: Address) -> [u8; 8] {
    let mut record = [0; 8];
    let mut fields = &mut record[..];
    fields.put_u32_le(address.pack);
    fields.put_u16_le(address.slot);
    let check = Checksum::of(&record[..6]).0 as u16;
    (&mut record[6..]).put_u16_le(check);
    record
}

/// The records up to the first bad one.
fn decode(file: impl Read) -> impl Iterator<Item = Address> {
    let (mut file, mut record) = (BufReader::new(file), [0; 8]);
    std::iter::from_fn(move || {
        file.read_exact(&mut record).ok()?;
        let mut fields = &record[..];
        let address = Address { pack: fields.get_u32_le(), slot: fields.get_u16_le() };
        (encode(address) == record).then_some(address)
    })
}

/// Keeps the bytes of a file that has lost its last name, until it is dropped.
pub(crate) struct Departure(Arc<Inbox>, Address);

impl Drop for Departure {
    fn drop(&mut self) {
        self.0.note(|pending| {
            pending.departing.remove(&self.1);
            pending.released.insert(self.1);
        });
    }
}

impl Pending {
    fn use_up(&mut self, Address { pack, slot }: Address) {
        let last = self.last_slots.entry(pack).or_default();
        *last = slot.max(*last);
    }
}

impl Pool {
    /// With what an earlier process has left in the file, which is read before this one adds to it.
    fn evidence(&self) -> MutexGuard<'_, Pending> {
        let (shelf, mut pending) = (self.shelf(), self.inbox.pending.lock());
        if !std::mem::replace(&mut pending.has_recalled, true)
            && let Ok(file) = shelf.and_then(|it| it.open_file(FILE, rustix::fs::OFlags::RDONLY))
        {
            for address in decode(file) {
                pending.released.insert(address);
                pending.unsure.push(address);
                pending.use_up(address);
            }
        }
        pending
    }

    fn log(&self, members: impl IntoIterator<Item = Address>) -> Option<Arc<File>> {
        let records = Vec::from_iter(members.into_iter().flat_map(encode));
        let shelf = self.shelf().ok().filter(|_| !records.is_empty())?;
        let log = &mut self.evidence().log;
        let file = log.take().or_else(|| shelf.open_to_append(FILE).ok().map(Arc::new))?;
        (&**log.insert(file)).write_all(&records).ok().and(log.clone())
    }

    /// Has the next process free these new members if this one dies before it has made their stubs.
    pub(super) fn log_unclaimed(&self, members: impl Iterator<Item = Address> + Clone) {
        members.clone().for_each(|address| self.evidence().use_up(address));
        _ = self.log(members).map(|file| file.sync_data());
    }

    /// The first slot for a member of the pack `id` that no evidence names.
    pub(super) fn first_unlogged_slot(&self, id: u32) -> u16 {
        self.evidence().last_slots.get(&id).map_or(0, |last| last.saturating_add(1))
    }

    /// Leaves in the file only what is still to be freed.
    pub fn trim_released(&self) {
        let Ok(shelf) = self.shelf() else { return };
        let mut pending = self.evidence();
        pending.log = None;
        let members = pending.released.iter().chain(&pending.departing);
        let records = Vec::from_iter(members.copied().flat_map(encode));
        // On a full disk the old file stays, with records that do no harm.
        _ = match records.is_empty() {
            true => shelf.remove(FILE),
            false => shelf.temporary(&records).and_then(|new| new.place(FILE)),
        };
    }

    pub(super) fn note_released(&self, member: Option<Address>) {
        self.log(member);
        self.evidence().released.extend(member);
        (self.inbox.wake)(Wake::Collect);
    }

    /// Like a release, for a member that a mark may name after all. Only a sweep can tell.
    pub fn release_unless_seen(&self, member: Member) {
        self.evidence().unsure.extend(member.address());
        self.note_released(member.address());
    }

    /// The file that has just lost its last name holds `member`.
    pub fn depart(&self, member: Member) -> Option<Departure> {
        let address = member.address()?;
        self.log([address]);
        let mut pending = self.evidence();
        pending.released.remove(&address);
        pending.departing.insert(address);
        Some(Departure(self.inbox.clone(), address))
    }

    /// No file can be used any more, so those without a name are gone.
    pub fn end_departures(&self) {
        let pending = &mut *self.evidence();
        pending.released.extend(pending.departing.drain());
    }

    /// The members that files have let go of since the last call. A copy of a stub may still use one. With
    /// them come those that the file itself may still use.
    pub fn take_released(&self) -> (BTreeSet<Address>, Vec<Address>) {
        let pending = &mut *self.evidence();
        (take(&mut pending.released), take(&mut pending.unsure))
    }

    pub fn put_back(&self, released: impl IntoIterator<Item = Address>) {
        self.evidence().released.extend(released);
    }

    pub fn released_count(&self) -> usize {
        self.evidence().released.len()
    }
}
