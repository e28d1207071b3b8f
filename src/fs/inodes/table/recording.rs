//! The table as records of the state log, and back.

use std::sync::Arc;

use super::{FIRST_SPARE_ID, Link, Node, Pin, Table};
use crate::fs::inodes::{Identity, Size};
use crate::fs::state::NodeRecord;
use crate::fs::{NodeId, ROOT};

/// Which nodes to record.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::fs::inodes) enum Extent {
    Changed,
    All,
    AllWithSizes,
}

impl Table {
    fn record(&self, id: NodeId, node: &Node, has_size: bool) -> NodeRecord {
        let more = self.extras.get(&id).into_iter().flat_map(|extra| &extra.more_links);
        let known = node.cached_stat.map(|it| it.size);
        let size = known.map(|(Size::Known(size) | Size::Unknown(size))| size);
        NodeRecord {
            id,
            lookups: node.lookups,
            inode: node.identity.map(|it| (it.number, it.generation)),
            names: more.chain(&node.link).map(|it| (it.parent, it.name.to_os_string())).collect(),
            size: has_size.then(|| size.or_else(|| self.told_sizes.get(&id).copied())).flatten(),
        }
    }

    pub fn write_records(&mut self, extent: Extent, add: &mut dyn FnMut(NodeRecord)) {
        let changed = self.changed.replace(Default::default()).unwrap_or_default();
        let gone = std::mem::take(&mut self.gone);
        if extent != Extent::Changed {
            self.nodes.values_mut().for_each(|node| node.is_recorded = true);
            let has_size = extent == Extent::AllWithSizes;
            return self.nodes.iter().for_each(|(&id, node)| add(self.record(id, node, has_size)));
        }
        gone.into_iter().for_each(|id| {
            add(NodeRecord { id, lookups: 0, inode: None, names: Vec::new(), size: None })
        });
        for id in changed {
            if let Some(node) = self.nodes.get_mut(&id) {
                node.is_recorded = true;
                add(self.record(id, &self.nodes[&id], false));
            }
        }
    }

    /// Fills a table that has only its root.
    pub fn inherit(&mut self, records: impl ExactSizeIterator<Item = NodeRecord>) {
        self.nodes.reserve(records.len());
        for NodeRecord { id, lookups, inode, names, size } in records.filter(|it| it.id != ROOT) {
            let node = self.nodes.entry(id).or_default();
            node.identity = inode.map(|(number, generation)| Identity { number, generation });
            node.lookups = lookups;
            self.renamed.extend(inode.filter(|it| it.0 != id).map(|it| (it.0, id)));
            self.told_sizes.extend(size.map(|size| (id, size)));
            if id >> 48 == FIRST_SPARE_ID >> 48 {
                self.next_spare_id = self.next_spare_id.max(id + 1);
            }
            for (parent, name) in names {
                self.add_link(id, Link { parent, name: name.into() });
            }
        }
    }

    /// Drops the nodes that only the earlier daemon's own work has held.
    pub fn drop_unused(&mut self) {
        let unused = self.nodes.iter().filter(|(_, node)| node.lookups == 0 && node.holds == 0);
        Vec::from_iter(unused.map(|(&id, _)| id)).into_iter().for_each(|id| self.release(id, 0, 0));
    }

    /// Whether the kernel may have this size of the file `id`, at the daemon's first look.
    pub fn agrees_on_size(
        &mut self,
        id: NodeId,
        (Size::Known(size) | Size::Unknown(size)): Size,
    ) -> bool {
        self.told_sizes.remove(&id).is_none_or(|told| told == size)
    }

    pub fn pins(&self) -> Vec<(NodeId, Arc<Pin>)> {
        self.extras.iter().filter_map(|(&id, extra)| Some((id, extra.pin.clone()?))).collect()
    }

    /// The nodes whose numbers show that they are on another filesystem than their parents.
    pub fn mount_roots(&self) -> Vec<NodeId> {
        let tag = |id| self.identity(id).map(|it| it.number >> 48);
        let is_root =
            |id, node: &Node| node.link.as_ref().is_some_and(|it| tag(it.parent) != tag(id));
        let foreign =
            self.nodes.iter().filter(|(_, it)| it.identity.is_some_and(|it| it.number >> 63 == 1));
        foreign.filter(|&(&id, node)| is_root(id, node)).map(|(&id, _)| id).collect()
    }
}
