//! The inodes that the kernel knows, and the names by which each can be reached.
//!
//! The kernel remembers far more inodes than a process may hold open, so a node keeps names, not a
//! descriptor. Only one that has lost its last name is held open.
//!
//! A node that no longer stands for what is in the store is *retired*. Requests for it give ESTALE,
//! and the next lookup gets a new node under an id that the kernel has never seen.

mod recording;

use std::collections::{HashMap, HashSet};
use std::ffi::OsStr;
use std::os::fd::OwnedFd;
use std::sync::Arc;

pub(super) use self::recording::Extent;
use super::{CachedStat, Identity};
use crate::format::Member;
use crate::fs::state::KeptPin;
use crate::fs::{NodeId, ROOT};
use crate::pack::Departure;
use crate::storage::FileStorage;
use crate::store::SpareName;

/// Ids count up from here for nodes whose inode number is already the id of another node.
const FIRST_SPARE_ID: NodeId = 0x7fff << 48;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(in crate::fs) struct Link {
    pub parent: NodeId,
    pub name: Box<OsStr>,
}

impl Link {
    pub fn new(parent: NodeId, name: &OsStr) -> Self {
        Self { parent, name: name.into() }
    }
}

#[derive(Default)]
struct Node {
    /// `None` once it is retired.
    identity: Option<Identity>,
    lookups: u64,
    /// One for each link that has this node as its parent, and one while it is an open file.
    holds: u32,
    link: Option<Link>,
    cached_stat: Option<CachedStat>,
    /// The state log has it.
    is_recorded: bool,
}

/// What holds an inode that has no name in the mount.
pub(super) struct Pin {
    pub fd: Arc<OwnedFd>,
    pub kept: Kept,
}

/// What a file needs, beyond its inode, to stay whole after its last name has gone.
#[derive(Default)]
pub(in crate::fs) struct Kept {
    pub(super) spare_name: Option<SpareName>,
    pub(super) member: Option<Member>,
    /// That member's pack, if it has format 1.
    pub(super) pack: Option<Arc<FileStorage>>,
    pub(super) departure: Option<Departure>,
    pub(super) for_successor: Option<KeptPin>,
}

/// Fields that few nodes need, kept apart from `Node`.
#[derive(Default)]
struct Extra {
    more_links: Vec<Link>,
    pin: Option<Arc<Pin>>,
}

/// How to reach a node.
pub(super) enum Route {
    Named(Link),
    Pinned(Arc<Pin>),
}

/// A node that is gone or retired. Dropping its pin may free the inode, which can take long.
pub(super) struct Dropped {
    pub id: NodeId,
    pub _pin: Option<Arc<Pin>>,
}

pub(super) struct Table {
    nodes: HashMap<NodeId, Node>,
    extras: HashMap<NodeId, Extra>,
    /// The live nodes whose id is not their number, by number.
    renamed: HashMap<u64, NodeId>,
    next_spare_id: NodeId,
    dropped: Vec<Dropped>,
    /// The nodes whose records are outdated, once there is a state log.
    changed: Option<HashSet<NodeId>>,
    /// The nodes that the log has and the table has not.
    gone: Vec<NodeId>,
    /// The sizes that the kernel has from an earlier daemon, of files that this one has not looked at.
    told_sizes: HashMap<NodeId, u64>,
}

impl Table {
    pub fn new(root: Identity) -> Self {
        Self {
            nodes: HashMap::from([(ROOT, Node { identity: Some(root), ..Node::default() })]),
            extras: HashMap::new(),
            renamed: HashMap::new(),
            next_spare_id: FIRST_SPARE_ID,
            dropped: Vec::new(),
            changed: None,
            gone: Vec::new(),
            told_sizes: HashMap::new(),
        }
    }

    pub fn identity(&self, id: NodeId) -> Option<Identity> {
        self.nodes.get(&id)?.identity
    }

    /// The id under which a live node of this number would be.
    pub fn id_of(&self, number: u64) -> NodeId {
        self.renamed.get(&number).copied().unwrap_or(number)
    }

    pub fn cached_stat(&mut self, id: NodeId) -> Option<&mut Option<CachedStat>> {
        self.nodes
            .get_mut(&id)
            .filter(|node| node.identity.is_some())
            .map(|node| &mut node.cached_stat)
    }

    pub fn route(&self, id: NodeId) -> Option<(Identity, Route)> {
        let named = self.link(id).cloned().map(Route::Named);
        Some((self.identity(id)?, named.or_else(|| self.pin_of(id).map(Route::Pinned))?))
    }

    pub fn pin_of(&self, id: NodeId) -> Option<Arc<Pin>> {
        self.extras.get(&id)?.pin.clone()
    }

    fn link(&self, id: NodeId) -> Option<&Link> {
        self.nodes.get(&id)?.link.as_ref()
    }

    pub fn links(&self, id: NodeId) -> impl Iterator<Item = &Link> {
        self.link(id)
            .into_iter()
            .chain(self.extras.get(&id).into_iter().flat_map(|extra| &extra.more_links))
    }

    /// Whether nothing holds node `id`, and it is known only under names other than `link`.
    pub fn is_closed_under_other_names(&self, id: NodeId, link: &Link) -> bool {
        self.nodes.get(&id).is_some_and(|node| node.holds == 0 && node.link.is_some())
            && self.links(id).all(|known| known != link)
    }

    /// The node's link, its parent's, and so on up to the root, each with the node that it names.
    pub fn ancestry(&self, id: NodeId) -> impl Iterator<Item = (NodeId, &Link)> {
        let step = |id: NodeId| Some((id, self.link(id)?));
        // A bind mount inside the store can make a directory its own ancestor.
        std::iter::successors(step(id), move |(_, link)| step(link.parent)).take(self.nodes.len())
    }

    /// Counts one lookup of an inode, and returns its node. A node of an earlier inode with the same
    /// number is retired.
    pub fn enter(&mut self, identity: Identity) -> NodeId {
        let mut id = self.id_of(identity.number);
        if id != ROOT && self.nodes.get(&id).is_some_and(|node| node.identity != Some(identity)) {
            self.retire(id);
            id = self.next_spare_id;
            self.next_spare_id += 1;
            self.renamed.insert(identity.number, id);
        }
        let new = || Node { identity: Some(identity), ..Node::default() };
        self.nodes.entry(id).or_insert_with(new).lookups += 1;
        self.touch(id);
        id
    }

    /// Counts a lookup that the kernel will give back without having used it.
    pub fn count_unused_lookup(&mut self, id: NodeId) {
        self.nodes.entry(id).or_default().lookups += 1;
        self.touch(id);
    }

    pub fn retire(&mut self, id: NodeId) {
        let links: Vec<Link> = self.links(id).cloned().collect();
        let Some(node) = self.nodes.get_mut(&id).filter(|_| id != ROOT) else { return };
        let identity = node.identity.take();
        node.link = None;
        self.unlist(id, identity);
        links.iter().for_each(|link| self.let_go(link.parent));
    }

    fn unlist(&mut self, id: NodeId, identity: Option<Identity>) {
        self.touch(id);
        self.told_sizes.remove(&id);
        if let Some(Identity { number, .. }) = identity.filter(|old| old.number != id) {
            self.renamed.remove(&number);
        }
        self.dropped
            .push(Dropped { id, _pin: self.extras.remove(&id).and_then(|extra| extra.pin) });
    }

    /// Records a name of a known node. The name seen last is the one used.
    pub fn add_link(&mut self, id: NodeId, link: Link) {
        if id == ROOT || self.identity(id).is_none() || self.link(id) == Some(&link) {
            return;
        }
        self.touch(id);
        match self.extras.get_mut(&id).map(|extra| &mut extra.more_links) {
            Some(others) if others.contains(&link) => others.retain(|other| *other != link),
            _ => self.hold(link.parent),
        }
        if let Some(older) = self.nodes.get_mut(&id).and_then(|node| node.link.replace(link)) {
            self.extras.entry(id).or_default().more_links.push(older);
        } else {
            self.extras.remove(&id);
        }
    }

    /// Forgets a name. If it was the last, `pin` is how the node is reached from now on.
    pub fn remove_link(&mut self, id: NodeId, link: &Link, pin: Option<Pin>) {
        let was_known = self.links(id).any(|known| known == link);
        let Some(node) = self.nodes.get_mut(&id).filter(|_| was_known) else { return };
        let mut more_links = self.extras.get_mut(&id).map(|extra| &mut extra.more_links);
        if let Some(links) = &mut more_links {
            links.retain(|known| known != link);
        }
        if node.link.as_ref() == Some(link) {
            node.link = more_links.and_then(Vec::pop);
        }
        if let Some(pin) = pin.filter(|_| node.link.is_none()) {
            self.pin(id, pin);
        }
        self.touch(id);
        self.let_go(link.parent);
    }

    /// Gives a node another name in place of `from`.
    pub fn move_link(&mut self, id: NodeId, from: &Link, to: Link) {
        self.add_link(id, to);
        self.remove_link(id, from, None);
        if self.extras.get(&id).is_some_and(|extra| extra.more_links.is_empty()) {
            self.extras.remove(&id);
        }
    }

    pub fn pin(&mut self, id: NodeId, pin: Pin) {
        self.extras.entry(id).or_default().pin = Some(Arc::new(pin));
    }

    pub fn hold(&mut self, id: NodeId) {
        self.nodes.entry(id).or_default().holds += 1;
    }

    /// Undoes [`Self::hold`].
    pub fn let_go(&mut self, id: NodeId) {
        self.release(id, 0, 1);
    }

    /// Drops `count` lookups. True if the kernel no longer knows a node that is still held.
    pub fn forget(&mut self, id: NodeId, count: u64) -> bool {
        if self.nodes.contains_key(&id) {
            self.touch(id);
        }
        self.release(id, count, 0);
        self.nodes.get(&id).is_some_and(|node| node.lookups == 0)
    }

    fn release(&mut self, id: NodeId, lookups: u64, holds: u32) {
        let mut pending = vec![(id, lookups, holds)];
        while let Some((id, lookups, holds)) = pending.pop() {
            let Some(node) = self.nodes.get_mut(&id) else { continue };
            node.lookups = node.lookups.saturating_sub(lookups);
            node.holds = node.holds.saturating_sub(holds);
            if node.lookups == 0 && node.holds == 0 && id != ROOT {
                pending.extend(self.links(id).map(|link| (link.parent, 0, 1)));
                let node = self.nodes.remove(&id).unwrap_or_default();
                self.unlist(id, node.identity);
                self.gone.extend(node.is_recorded.then_some(id));
                self.changed.iter_mut().for_each(|changed| _ = changed.remove(&id));
            }
        }
    }

    /// The nodes dropped or retired since the last call.
    pub fn take_dropped(&mut self) -> Vec<Dropped> {
        std::mem::take(&mut self.dropped)
    }

    fn touch(&mut self, id: NodeId) {
        self.changed.iter_mut().for_each(|changed| _ = changed.insert(id));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn inode(number: u64, generation: u64) -> Identity {
        Identity { number, generation }
    }

    fn look_up(table: &mut Table, parent: NodeId, name: &str, identity: Identity) -> NodeId {
        let id = table.enter(identity);
        table.add_link(id, Link::new(parent, name.as_ref()));
        id
    }

    #[test]
    fn a_reused_number_gets_a_new_node_and_the_old_one_leads_nowhere() {
        let mut table = Table::new(inode(ROOT, 0));
        let old = look_up(&mut table, ROOT, "secret", inode(12, 1));
        let new = look_up(&mut table, ROOT, "notes", inode(12, 2));
        assert!(old == 12 && new != old);
        assert!(table.route(old).is_none() && table.route(new).is_some());
        assert_eq!(look_up(&mut table, ROOT, "notes", inode(12, 2)), new);

        table.forget(old, 1);
        assert_eq!(table.id_of(12), new);
        table.forget(new, 2);
        assert_eq!(look_up(&mut table, ROOT, "notes", inode(12, 2)), 12);
    }

    #[test]
    fn a_directory_stays_for_as_long_as_something_below_it_does() {
        let mut table = Table::new(inode(ROOT, 0));
        let dir = look_up(&mut table, ROOT, "d", inode(5, 1));
        let file = look_up(&mut table, dir, "f", inode(6, 1));
        table.hold(file);
        assert!(table.forget(dir, 1) && table.forget(file, 1));
        assert_eq!(table.ancestry(file).count(), 2);
        table.let_go(file);
        assert_eq!(table.nodes.len(), 1);
    }

    #[test]
    fn the_name_seen_last_is_the_route_and_counts_once() {
        let mut table = Table::new(inode(ROOT, 0));
        let dir = look_up(&mut table, ROOT, "d", inode(5, 1));
        for name in ["a", "b", "a"] {
            look_up(&mut table, dir, name, inode(6, 1));
        }
        assert!(matches!(table.route(6), Some((_, Route::Named(link))) if &*link.name == "a"));
        table.forget(6, 3);
        table.forget(dir, 1);
        assert_eq!(table.nodes.len(), 1);
    }
}
