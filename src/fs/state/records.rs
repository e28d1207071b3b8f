//! The records of a daemon's state. A later release reads them, so `VERSION` in `daemon/handover.rs` changes with them.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ffi::OsString;

use serde::{Deserialize, Serialize};

use crate::fs::{MountMode, NodeId};

/// More changes of names than this are never waiting for their replies.
const MOVES_KEPT: usize = 256;

/// An inode's number and generation.
pub(in crate::fs) type Inode = (u64, u64);
/// A directory, and a name in it.
pub(in crate::fs) type Name = (NodeId, OsString);

#[derive(Clone, Serialize, Deserialize)]
pub(in crate::fs) struct NodeRecord {
    pub id: NodeId,
    /// With none, the kernel no longer knows the node.
    pub lookups: u64,
    /// `None` for a retired node.
    pub inode: Option<Inode>,
    /// The last is the one in use.
    pub names: Vec<Name>,
    /// The size that the kernel has of a regular file. It is given only at a planned handover.
    pub size: Option<u64>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(in crate::fs) struct HandleRecord {
    pub reader: bool,
    pub writer: bool,
    pub appends: bool,
    pub uid: u32,
    pub pid: u32,
}

/// What goes with the descriptor of a node that has no name.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(in crate::fs) struct PinRecord {
    pub id: NodeId,
    pub member: Option<u128>,
    pub has_spare_name: bool,
}

/// A rename, or with no target a removal, that is about to be made.
#[derive(Clone, Serialize, Deserialize)]
pub(in crate::fs) struct Move {
    /// The kernel's number for the request.
    pub request: u64,
    pub from: (Name, Inode),
    /// With the inode that has this name now.
    pub to: Option<(Name, Option<Inode>)>,
    pub is_exchange: bool,
}

#[derive(Clone, Serialize, Deserialize)]
pub(in crate::fs) enum Record {
    Node(NodeRecord),
    /// A handle of a node, by its number, is opened or closed.
    Handle(NodeId, u64, Option<HandleRecord>),
    /// Whether a file has accepted writes that are in memory only.
    Unsaved(NodeId, bool),
    /// A descriptor is kept under this number, or no longer.
    Pin(u64, Option<PinRecord>),
    Moving(Move),
    /// The nodes show what has come of the last move.
    Moved,
    /// The files that have lost writes.
    Lost(Vec<OsString>),
    Remounted(MountMode, Vec<String>),
    /// Whether every request that has been read has been answered.
    Drained(bool),
    /// The records so far are the whole state. Of two files, the one with the higher number counts.
    Whole(u64),
}

/// The sum of all records but those of nodes.
#[derive(Default)]
pub(in crate::fs) struct State {
    pub handles: BTreeMap<(NodeId, u64), HandleRecord>,
    pub unsaved: BTreeSet<NodeId>,
    pub pins: BTreeMap<u64, PinRecord>,
    pub moves: VecDeque<Move>,
    pub is_moving: bool,
    pub lost: Vec<OsString>,
    pub remounted: Option<(MountMode, Vec<String>)>,
    pub is_drained: bool,
    pub serial: u64,
}

impl State {
    pub fn apply(&mut self, record: Record) {
        match record {
            Record::Node(_) => {}
            Record::Handle(id, number, Some(handle)) => {
                _ = self.handles.insert((id, number), handle)
            }
            Record::Handle(id, number, None) => _ = self.handles.remove(&(id, number)),
            Record::Unsaved(id, true) => _ = self.unsaved.insert(id),
            Record::Unsaved(id, false) => _ = self.unsaved.remove(&id),
            Record::Pin(number, Some(pin)) => _ = self.pins.insert(number, pin),
            Record::Pin(number, None) => _ = self.pins.remove(&number),
            Record::Moving(next) => {
                self.moves.drain(..self.moves.len().saturating_sub(MOVES_KEPT));
                self.moves.push_back(next);
                self.is_moving = true;
            }
            Record::Moved => self.is_moving = false,
            Record::Lost(paths) => self.lost = paths,
            Record::Remounted(mode, options) => self.remounted = Some((mode, options)),
            Record::Drained(is_drained) => self.is_drained = is_drained,
            Record::Whole(serial) => self.serial = serial,
        }
    }

    pub fn has_handles(&self, id: NodeId) -> bool {
        self.handles.range((id, 0)..=(id, u64::MAX)).next().is_some()
    }

    /// The records that make up this state.
    pub fn records(&self) -> impl Iterator<Item = Record> {
        let handles = self.handles.iter().map(|(key, &it)| Record::Handle(key.0, key.1, Some(it)));
        handles
            .chain(self.unsaved.iter().map(|&id| Record::Unsaved(id, true)))
            .chain(self.pins.iter().map(|(&number, &pin)| Record::Pin(number, Some(pin))))
            .chain(self.moves.iter().cloned().map(Record::Moving))
            .chain((!self.is_moving).then_some(Record::Moved))
            .chain(self.remounted.clone().map(|(mode, options)| Record::Remounted(mode, options)))
            .chain([Record::Lost(self.lost.clone()), Record::Drained(self.is_drained)])
    }
}
