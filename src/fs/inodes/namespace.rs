//! Reaching, entering and moving names, under the lock that keeps them steady.

use std::ffi::OsStr;
use std::os::fd::OwnedFd;
use std::sync::Arc;

use rustix::fs::OFlags;

use super::table::{Kept, Pin, Route};
use super::{Found, Identity, Inodes, Link, reach};
use crate::error::{Error, Result};
use crate::format::Member;
use crate::fs::{NodeId, ROOT};
use crate::sys::lock_order::{ReadGuard, WriteGuard};
use crate::sys::{self, Dir};

/// A guard of the namespace lock. While it lives, no other thread removes or moves a name.
pub(in crate::fs) struct Namespace<'a, Guard> {
    inodes: &'a Inodes,
    _guard: Guard,
}

impl Inodes {
    /// Takes the namespace lock shared, for looking up and creating names.
    pub fn steady(&self) -> Namespace<'_, ReadGuard<'_, ()>> {
        Namespace { inodes: self, _guard: self.namespace.read() }
    }

    /// Takes the namespace lock exclusively, for removing and moving names.
    pub fn exclusive(&self) -> Namespace<'_, WriteGuard<'_, ()>> {
        Namespace { inodes: self, _guard: self.namespace.write() }
    }
}

impl<Guard> Namespace<'_, Guard> {
    /// The directory `id`.
    pub fn dir(&self, id: NodeId) -> Result<Arc<Dir>> {
        let Inodes { root, dirs, .. } = self.inodes;
        let (mut below, mut at) = (Vec::new(), id);
        let mut dir = loop {
            if at == ROOT {
                break root.clone();
            }
            if let Some(dir) = dirs.lock().get(&at) {
                break dir.clone();
            }
            match self.inodes.route(at)? {
                (_, Route::Named(_)) if below.iter().any(|(seen, _, _)| *seen == at) => {
                    return Err(Error::Stale);
                }
                (identity, Route::Named(link)) => {
                    below.push((std::mem::replace(&mut at, link.parent), identity, link.name))
                }
                (_, Route::Pinned(pin)) => break Arc::new(Dir::from_fd(pin.fd.try_clone()?)),
            }
        };
        for (id, identity, name) in below.into_iter().rev() {
            let fd = reach(&dir, &name, OFlags::PATH | OFlags::DIRECTORY)?;
            dir = Arc::new(Dir::from_fd(self.inodes.confirm(id, identity, fd)?.fd));
            dirs.lock().insert(id, dir.clone());
        }
        Ok(dir)
    }

    /// Looks at the inode that `fd` holds, which was reached by `link`.
    pub fn examine(&self, fd: OwnedFd, link: &Link) -> Result<Found> {
        self.inodes.examine(fd, || self.inodes.path_of(link.parent).join(&*link.name))
    }

    /// Looks at the entry `name` without opening it, which takes fewer system calls. `None` if it has to be
    /// opened. A change from outside may come between the calls, so the answer never retires a node.
    pub fn peek(&self, dir: &Dir, name: &OsStr) -> Result<Option<Found<()>>> {
        let Inodes { numbering, table, .. } = self.inodes;
        let Some((device, kind)) = numbering.local_root() else { return Ok(None) };
        let (location, stat) = dir.locate(name)?;
        if location.device != device || location.is_mount_root {
            return Ok(None);
        }
        let number = numbering.number(device, stat.st_ino);
        let (known, cached_stat) = {
            let mut table = table.lock();
            let id = table.id_of(number);
            (table.identity(id), table.cached_stat(id).and_then(|it| *it))
        };
        // Opening a file checks its generation in any case.
        let identity = known
            .filter(|_| {
                sys::is_regular(&stat) && cached_stat.is_some_and(|it| it.matches(&stat, true))
            })
            .unwrap_or_else(|| Identity { number, generation: kind.generation(dir, name) });
        let agrees = identity.generation != 0 && known.is_none_or(|known| known == identity);
        Ok(agrees.then_some(Found { fd: (), stat, identity, is_mount_root: false }))
    }

    /// Counts a lookup of `found`, which `link` names, and returns its node.
    pub fn enter<Fd>(&self, found: &Found<Fd>, link: Link) -> NodeId {
        if let Some(place) = self.inodes.place(&link) {
            self.inodes.places.add(found.identity.number, place);
        }
        self.inodes.edit(|table| {
            // Without a generation, a changed file under a new name may be another file that reuses the inode
            // number. If it has just one link, it is at least no longer the file at the old name.
            let known = table.id_of(found.identity.number);
            if found.identity.generation == 0
                && found.stat.st_nlink == 1
                && table.is_closed_under_other_names(known, &link)
                && table
                    .cached_stat(known)
                    .and_then(|cached_stat| *cached_stat)
                    .is_some_and(|it| !it.matches(&found.stat, true))
            {
                table.retire(known);
            }
            let id = table.enter(found.identity);
            table.add_link(id, link);
            id
        })
    }

    /// Counts a lookup of an inode that has no name, and is held open by `fd`.
    pub fn enter_unnamed(&self, identity: Identity, fd: OwnedFd) -> NodeId {
        let (id, fd) = (self.inodes.edit(|table| table.enter(identity)), Arc::new(fd));
        let for_successor = self.inodes.keep_for_successor(id, &fd, &Kept::default());
        let pin = Pin { fd, kept: Kept { for_successor, ..Kept::default() } };
        self.inodes.edit(|table| table.pin(id, pin));
        id
    }
}

impl Namespace<'_, WriteGuard<'_, ()>> {
    /// Keeps what `found` needs to stay usable after it loses `link` in `dir`. Even a closed file
    /// needs this, since the kernel sends its timestamps afterwards.
    pub fn keep(&self, found: &Found, dir: &Arc<Dir>, link: &Link) -> Kept {
        let member = self.inodes.member_losing((dir, link), found);
        let pack = |member: Member| self.inodes.packs.open(link.parent, dir, member.pack).ok()?;
        let stat = &found.stat;
        let is_needed =
            sys::is_regular(stat) && stat.st_nlink == 1 && self.inodes.is_shared(stat.st_dev);
        let mut kept = Kept {
            // If no spare name can be made, as on a full disk, the file must still be removed.
            spare_name: is_needed
                .then(|| self.inodes.removed.keep(dir, &link.name, stat).ok())
                .flatten(),
            pack: member.filter(|member| !member.is_pooled).and_then(pack),
            member,
            ..Kept::default()
        };
        // Only a file that is open has bytes which a crash of the daemon could take from a program.
        let id = self.inodes.id_of(found.identity.number);
        if self.inodes.state.with_state(|state| state.has_handles(id))
            && let Ok(fd) = found.fd.try_clone()
        {
            kept.for_successor = self.inodes.keep_for_successor(id, &fd.into(), &kept);
        }
        kept
    }

    /// Records that `link` no longer names `found`, which is held for whoever still uses it.
    pub fn unlinked(&self, found: Found, link: &Link, mut kept: Kept) {
        let last = kept.member.filter(|_| found.stat.st_nlink == 1);
        kept.departure = last.and_then(|member| self.inodes.pool.depart(member));
        let (identity, pin) = (found.identity, Pin { fd: found.fd.into(), kept });
        if let Some(place) = self.inodes.place(link) {
            self.inodes.places.remove(identity.number, &place);
        }
        self.inodes.edit(|table| table.remove_link(table.id_of(identity.number), link, Some(pin)));
    }

    /// Records that `found` has another name in place of `from`.
    pub fn moved(&self, found: &Found, from: &Link, to: Link) {
        if let Some((from, to)) = self.inodes.place(from).zip(self.inodes.place(&to)) {
            let (places, number) = (&self.inodes.places, found.identity.number);
            places.add(number, to);
            places.remove(number, &from);
            if !sys::is_regular(&found.stat) {
                places.note_moved_directory();
            }
        }
        self.inodes.edit(|table| table.move_link(table.id_of(found.identity.number), from, to));
    }
}
