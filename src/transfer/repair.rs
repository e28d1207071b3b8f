//! Repairing the files of a store, and keeping their originals.

use std::collections::{HashMap, HashSet};
use std::ffi::OsStr;
use std::io;
use std::sync::Arc;

use super::stream::Stored;
use super::tree::{Naming, NewEntry};
use super::{Links, Meta, Name, StoreTree, names_beside, stream};
use crate::error::{Error, Result};
use crate::file::{self, Damage};
use crate::format::{Marker, Member, member_in};
use crate::pack::v1::{lost_member, pack_name};
use crate::storage::Storage;
use crate::store::{Access, KEPT_SUFFIX, Sharing, unfilled};
use crate::sys::Dir;

pub(crate) struct Repairer<'a> {
    store: &'a StoreTree<'a>,
    links: &'a Links,
    /// The copies that have been made of packs, by their ids.
    kept_packs: HashMap<u64, Name>,
    /// The packs whose marks have been set anew.
    marked_packs: HashSet<u64>,
}

/// Copies `original` to a name that begins with `entry`, beside the file `name`.
fn keep(store: &StoreTree, (name, entry): (&Name, &OsStr), original: &dyn Storage) -> Result<Name> {
    let (parent, meta) = (name.split().map(|it| it.0).unwrap_or_default(), store.tree.stat(name)?);
    let kept = names_beside(entry, KEPT_SUFFIX)
        .map(|kept| parent.join(&kept))
        .find(|kept| store.tree.stat(kept).is_err())
        .ok_or(rustix::io::Errno::EXIST)?;
    let mut fill = |copy: Arc<dyn Storage>| {
        stream::copy_stored(original, &*copy, &|_| {})?;
        // Mark the copy as plain, so that a mount shows its bytes instead of giving EIO.
        _ = Marker::default().set_plain(&*copy);
        Ok(())
    };
    // The copy lacks the original's ACL, and a pack's has other files too, so it is for the owner alone.
    let (meta, naming) = (Meta { mode: 0o600, ..meta }, Naming { replace: false, sync: true });
    store.tree.make(&kept, &meta, NewEntry::File(&mut fill), naming).map(|()| kept)
}

fn has_passed() -> Error {
    io::Error::other("it failed to read, and reads now, so it is left as it is; see to the disk")
        .into()
}

fn member_of(storage: &dyn Storage) -> Option<Member> {
    member_in(storage, storage.len().ok()?, Marker::read(storage).ok()?).ok()?
}

impl<'a> Repairer<'a> {
    pub fn new(store: &'a StoreTree<'a>, links: &'a Links) -> Self {
        Self { store, links, kept_packs: HashMap::new(), marked_packs: HashSet::new() }
    }

    /// Copies the file, or its pack, aside, and repairs in place the damage that a check has `found`.
    /// Returns the copy's name, and what was lost.
    pub fn repair(&mut self, name: &Name, found: &[Damage]) -> Result<(Option<Name>, Vec<Damage>)> {
        let store = self.store;
        let meta = store.tree.stat(name)?;
        if let Some(member) = store.tree.displaced(name) {
            return self.unlink_stub(name, &meta, member).map(|()| (None, found.into()));
        }
        let opened = store.tree.open(name, Access::Write)?;
        // A repaired file stays a backing file under all its hard links. So links elsewhere are no obstacle if
        // the user named the file itself.
        let sharing = if *name == store.top { Sharing::Unknown } else { self.links.sharing(&meta) };
        if let Some(file) = &opened.file {
            sharing.check(file.file(), false)?;
        }
        let (storage, entry) = (&opened.storage, name.split().map_or(OsStr::new(""), |it| it.1));
        let is_sound = || file::check(storage.clone(), &|_| {}).map(|damage| damage.is_empty());
        if self.mend_marks((name, entry), &**storage)? && is_sound()? {
            let spared = |damage: &Damage| Damage::new(None, &Error::damaged(&damage.reason));
            return Ok((None, found.iter().map(spared).collect()));
        }
        if found == [unfilled::damage()] {
            Marker::default().set_plain(&**storage).and_then(|()| storage.sync_all())?;
            return Ok((None, found.into()));
        }
        if let Some(member) = member_of(&**storage) {
            let kept = self.keep_packs(name, &**storage, member, found)?;
            let lost = file::repair(storage.clone())?;
            return if lost.is_empty() { Err(has_passed()) } else { Ok((kept, lost)) };
        }
        // Once the mark is replaced, nothing holds on to the bytes that it names.
        if let Some(member) = Marker::guess(&**storage)?.0.named_member() {
            self.keep_packs(name, &**storage, member, found)?;
        }
        let kept = keep(store, (name, entry), &**storage)?;
        let is_untouched = || {
            let copy = store.tree.open(&kept, Access::Read)?.storage;
            stream::are_equal(&Stored(&*copy), &Stored(&**storage))
        };
        let committed = if opened.file.is_some() { store.tree.commit() } else { Ok(()) };
        match committed.and_then(|()| file::repair(storage.clone())) {
            Ok(lost) if lost.is_empty() => store.tree.remove(&kept).and(Err(has_passed())),
            Err(error) if error.is_disk_full() && is_untouched().unwrap_or(false) => {
                store.tree.remove(&kept).and(Err(error))
            }
            lost => Ok((Some(kept), lost?)),
        }
    }

    /// Sets the marks of a stub and of its pack anew. Returns whether either was damaged.
    fn mend_marks(&mut self, (name, entry): (&Name, &OsStr), stub: &dyn Storage) -> Result<bool> {
        let Some(pack_lookup) = stub.pack_lookup() else { return Ok(false) };
        let recorded = self.store.tree.pool(name).and_then(|(pool, path)| pool.recorded(&path));
        let dir = Dir::from_fd(self.store.tree.open_parent(name)?.into());
        let lost = lost_member((&dir, entry), stub, recorded)?;
        lost.map_or(Ok(()), |member| file::restore_stub(stub, member))?;
        let Some(member) = member_of(stub) else { return Ok(false) };
        if !member.is_pooled
            && let Some(pack) = pack_lookup.pack(member.pack)?
            && let (mut marker, Some(_)) = Marker::guess(&*pack)?
        {
            marker.set_pack(&*pack).and_then(|()| pack.sync_all())?;
            self.marked_packs.insert(member.pack);
        }
        Ok(lost.is_some() || self.marked_packs.contains(&member.pack))
    }

    /// Gives `name`, which a tool has linked to another stub, a stub of its own again.
    fn unlink_stub(&self, name: &Name, meta: &Meta, member: Member) -> Result<()> {
        let tree = &self.store.tree;
        let mut fill = |stub: Arc<dyn Storage>| file::restore_stub(&*stub, member);
        let meta = Meta { xattrs: tree.xattrs(name)?, ..meta.clone() };
        tree.make(name, &meta, NewEntry::File(&mut fill), Naming { replace: true, sync: true })
    }

    /// Copies aside the packs in which `member` has `damage`, and returns the name of one copy.
    fn keep_packs(
        &mut self,
        name: &Name,
        stub: &dyn Storage,
        member: Member,
        damage: &[Damage],
    ) -> Result<Option<Name>> {
        let pool = self.store.tree.pool(name).map(|it| it.0).filter(|_| member.is_pooled);
        let lost = damage.iter().map(|fault| fault.logical.clone().unwrap_or(0..member.size));
        let ids = match &pool {
            Some(pool) => {
                lost.flat_map(|lost| pool.packs_of(member, lost)).map(u64::from).collect()
            }
            None => vec![member.pack],
        };
        for &id in &ids {
            if self.kept_packs.contains_key(&id) {
                continue;
            }
            let pack = match &pool {
                Some(pool) => {
                    pool.file_of(id as u32).map(|file| Arc::new(file) as Arc<dyn Storage>)
                }
                None => stub.pack_lookup().map_or(Ok(None), |lookup| lookup.pack(id))?,
            };
            if let Some(pack) = pack {
                self.kept_packs.insert(id, keep(self.store, (name, &pack_name(id)), &*pack)?);
                self.store.tree.commit()?;
            }
        }
        Ok(ids.iter().find_map(|id| self.kept_packs.get(id)).cloned())
    }
}
