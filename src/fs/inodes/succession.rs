//! Passing the nodes on to the daemon that takes over.

use std::collections::HashMap;
use std::fs::File;
use std::os::fd::OwnedFd;
use std::sync::Arc;

use super::table::{Extent, Kept, Pin};
use super::{Found, Identity, Inodes, Link};
use crate::format::Member;
use crate::fs::NodeId;
use crate::fs::state::{KeptPin, Move, NodeRecord, PinRecord, Record, kept_name};
use crate::storage::FileStorage;
use crate::sys;

/// A change of names that is under way. Drop it before the namespace lock.
pub(in crate::fs) struct Moving<'a>(&'a Inodes);

impl Drop for Moving<'_> {
    fn drop(&mut self) {
        self.0.state.note(Record::Moved);
    }
}

impl Inodes {
    pub fn begin_state_log(&self, files: [Arc<File>; 2]) {
        self.state.begin(files, |add| self.table.lock().write_records(Extent::All, add));
    }

    /// Brings the state log up to date. Call it before a reply, with no lock on the table.
    pub fn write_state(&self) {
        self.state.write(false, |is_whole, add| {
            self.table
                .lock()
                .write_records(if is_whole { Extent::All } else { Extent::Changed }, add)
        });
    }

    pub fn write_whole_state(&self) {
        self.state.write(true, |_, add| self.table.lock().write_records(Extent::All, add));
    }

    /// Writes all that a planned handover passes on. That lasts as long as the result.
    pub fn write_last_state(&self) -> Vec<KeptPin> {
        let pins = self.table.lock().pins();
        let unkept = pins.iter().filter(|(_, pin)| pin.kept.for_successor.is_none());
        let kept = unkept.filter_map(|(id, pin)| self.keep_for_successor(*id, &pin.fd, &pin.kept));
        let kept = kept.collect();
        self.state.write(true, |_, add| self.table.lock().write_records(Extent::AllWithSizes, add));
        kept
    }

    pub(super) fn keep_for_successor(
        &self,
        id: NodeId,
        fd: &Arc<OwnedFd>,
        kept: &Kept,
    ) -> Option<KeptPin> {
        let pack = kept.pack.as_ref().and_then(|pack| pack.file().try_clone().ok());
        let descriptors = [fd.clone()].into_iter().chain(pack.map(|pack| Arc::new(pack.into())));
        let (member, has_spare_name) =
            (kept.member.map(Member::to_bits), kept.spare_name.is_some());
        self.state.keep_pin(PinRecord { id, member, has_spare_name }, descriptors.collect())
    }

    /// Call before the store's own rename or removal, so that a successor can tell whether that was made.
    pub fn begin_move(
        &self,
        request: u64,
        from: (&Link, &Found),
        to: Option<(&Link, Option<&Found>)>,
        is_exchange: bool,
    ) -> Moving<'_> {
        let name = |link: &Link| (link.parent, link.name.to_os_string());
        let inode = |found: &Found| (found.identity.number, found.identity.generation);
        let (from, to) =
            ((name(from.0), inode(from.1)), to.map(|it| (name(it.0), it.1.map(inode))));
        self.state.note(Record::Moving(Move { request, from, to, is_exchange }));
        self.write_state();
        Moving(self)
    }

    /// Whether the store shows that `planned` has been made.
    fn is_made(&self, planned: &Move) -> bool {
        let (names, ((parent, name), inode)) = (self.steady(), &planned.from);
        let find = || names.examine(names.dir(*parent)?.pin(name)?, &Link::new(*parent, name));
        match find() {
            Ok(Found { identity, .. }) => (identity.number, identity.generation) != *inode,
            Err(error) => error.is(rustix::io::Errno::NOENT),
        }
    }

    /// Whether an earlier daemon has made the rename or the removal that the kernel's `request` asks for.
    pub fn has_moved_for(&self, request: u64) -> bool {
        let planned = self
            .state
            .with_state(|state| state.moves.iter().rfind(|it| it.request == request).cloned());
        planned.is_some_and(|planned| self.is_made(&planned))
    }

    /// Brings the nodes up to date with a move that the earlier daemon may have made just before its end.
    fn finish_move(&self, last: &Move) {
        if !self.is_made(last) {
            return;
        }
        let link = |(parent, name): &(NodeId, std::ffi::OsString)| Link::new(*parent, name);
        self.edit(|table| {
            let node = |table: &super::Table, (number, generation): (u64, u64)| {
                let id = table.id_of(number);
                (table.identity(id) == Some(Identity { number, generation })).then_some(id)
            };
            let (from, moved) = (link(&last.from.0), node(table, last.from.1));
            let Some((to, displaced)) = &last.to else {
                return moved.into_iter().for_each(|id| table.remove_link(id, &from, None));
            };
            match displaced.and_then(|inode| node(table, inode)) {
                Some(id) if last.is_exchange => table.move_link(id, &link(to), from.clone()),
                Some(id) => table.remove_link(id, &link(to), None),
                None => {}
            }
            moved.into_iter().for_each(|id| table.move_link(id, &from, link(to)));
        })
    }

    /// Takes on the nodes of an earlier daemon, whose other state is in the log already. `kept` has the
    /// descriptors that it has left.
    pub fn inherit(
        &self,
        nodes: HashMap<NodeId, NodeRecord>,
        kept: &HashMap<String, Arc<OwnedFd>>,
    ) {
        self.edit(|table| table.inherit(nodes.into_values()));
        let (last, pins) = self.state.with_state(|state| {
            (state.moves.back().filter(|_| state.is_moving).cloned(), state.pins.clone())
        });
        last.iter().for_each(|last| self.finish_move(last));
        self.state.note(Record::Moved);
        for (number, PinRecord { id, member, has_spare_name }) in pins {
            let [fd, pack] = [0, 1].map(|which| kept.get(&kept_name(number, which)));
            let for_successor = Some(self.state.inherit_pin(number, 2));
            let is_nameless = self.identity(id).is_ok() && self.known_links(id) == 0;
            let Some((fd, Ok(stat))) =
                fd.filter(|_| is_nameless).map(|fd| (fd.clone(), sys::stat(&**fd)))
            else {
                continue;
            };
            let member = member.and_then(Member::from_bits);
            let is_gone = stat.st_nlink <= has_spare_name.into();
            let pack = pack.and_then(|pack| pack.try_clone().ok());
            let kept = Kept {
                spare_name: has_spare_name.then(|| self.removed.inherit(&stat)),
                member,
                pack: pack.map(|pack| Arc::new(FileStorage::new(pack.into()))),
                departure: member.filter(|_| is_gone).and_then(|member| self.pool.depart(member)),
                for_successor,
            };
            self.edit(|table| table.pin(id, Pin { fd, kept }));
        }
        self.edit(|table| table.drop_unused());
    }

    /// The tops of the mounts inside the store, as far as they are among the nodes.
    pub fn mount_roots(&self) -> impl Iterator<Item = Found<Arc<OwnedFd>>> {
        let roots = self.table.lock().mount_roots();
        roots.into_iter().filter_map(|id| self.pin(id).ok().filter(|found| found.is_mount_root))
    }
}
