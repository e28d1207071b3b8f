//! The inode-like index of layouts 3 and 5: direct entries in the header, then a radix tree of
//! indirect nodes among the data. Each pointer holds the checksum of what it points to.

use std::ops::Range;
use std::sync::Arc;

use byteorder::{ByteOrder, LE};
use parking_lot::Mutex;

use super::{BLOCK_LIMIT, Change, Run};
use crate::budget::BoundedCache;
use crate::error::{Error, Result};
use crate::format::{Checksum, Salt};
use crate::journal::{Body, Draft};

const DIRECT: usize = 3;
/// The bytes of index that one open file keeps in memory.
const CACHE_BYTES: usize = 1 << 20;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Pointer {
    /// Zero for a hole. Under 2^48.
    pub place: u64,
    /// Its meaning is up to the layout. Under 2^24.
    pub extra: u32,
    pub checksum: u32,
}

impl Pointer {
    pub const LEN: usize = 13;

    pub fn is_null(&self) -> bool {
        self.place == 0
    }

    pub fn decode(bytes: &[u8]) -> Self {
        Self {
            place: LE::read_u48(bytes),
            extra: LE::read_u24(&bytes[6..]),
            checksum: LE::read_u32(&bytes[9..]),
        }
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(&self.place.to_le_bytes()[..6]);
        out.extend_from_slice(&self.extra.to_le_bytes()[..3]);
        out.extend_from_slice(&self.checksum.to_le_bytes());
    }
}

/// The callbacks through which an edit of the tree allocates nodes and replaces blocks.
pub(super) trait Space {
    /// Finds space for a node, and returns its offset.
    fn allocate_node(&mut self, draft: &mut Draft) -> Result<u64>;

    fn free_node(&mut self, draft: &mut Draft, offset: u64) -> Result<()>;

    /// Returns the new pointer of `block`, which has `old` now.
    fn replace(&mut self, draft: &mut Draft, block: u64, old: Pointer) -> Result<Pointer>;
}

/// The blocks that an edit passes to [`Space::replace`].
#[derive(Clone, Copy)]
pub(super) enum Edit<'a> {
    /// These blocks, which must be in ascending order.
    Blocks(&'a [u64]),
    /// The blocks in this range that are not holes, last first, so that space freed at the end can be
    /// truncated.
    Stored(&'a Range<u64>),
}

/// A node's position: its first block, and its level above the blocks. Level 0 is a single block.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Position {
    first: u64,
    level: u32,
}

type Node = Arc<[Pointer]>;

/// What a traversal meets.
pub(super) enum Item {
    Node(u64),
    Block(u64, Pointer),
}

pub(super) struct Tree {
    salt: Salt,
    fanout: u64,
    direct: [Pointer; DIRECT],
    top: Pointer,
    height: u32,
    /// Keyed by checksum too, so an entry never goes stale.
    nodes: Mutex<BoundedCache<(Position, Pointer), Node>>,
}

impl Tree {
    pub const ROOT_LEN: usize = (DIRECT + 1) * Pointer::LEN;

    pub fn open(salt: Salt, fanout: usize, root: &[u8]) -> Result<Self> {
        let pointer = |index: usize| Pointer::decode(&root[index * Pointer::LEN..]);
        let (top, height) = (Pointer { extra: 0, ..pointer(DIRECT) }, pointer(DIRECT).extra);
        let too_high = height > 1 + BLOCK_LIMIT.ilog(fanout as u64);
        if too_high || (height == 0) != top.is_null() {
            return Err(Error::damaged("the index has an impossible height"));
        }
        let node_bytes = fanout * size_of::<Pointer>();
        let nodes = Mutex::new(BoundedCache::new(CACHE_BYTES / node_bytes, node_bytes));
        Ok(Self {
            salt,
            fanout: fanout as u64,
            direct: std::array::from_fn(pointer),
            top,
            height,
            nodes,
        })
    }

    pub fn root(&self) -> Vec<u8> {
        let mut root = Vec::new();
        self.direct.iter().for_each(|pointer| pointer.encode(&mut root));
        Pointer { extra: self.height, ..self.top }.encode(&mut root);
        root
    }

    pub fn node_len(&self) -> usize {
        self.fanout as usize * Pointer::LEN
    }

    fn blocks(&self, position: Position) -> Range<u64> {
        position.first..position.first + self.fanout.pow(position.level)
    }

    fn child(&self, parent: Position, index: usize) -> Position {
        let level = parent.level - 1;
        Position { first: parent.first + index as u64 * self.fanout.pow(level), level }
    }

    /// The index of the first child of `parent` that ends after `block`.
    fn child_index(&self, parent: Position, block: u64) -> usize {
        (block.saturating_sub(parent.first) / self.fanout.pow(parent.level - 1)) as usize
    }

    /// The header's pointers, in block order.
    fn roots(&self) -> [(Position, Pointer); DIRECT + 1] {
        std::array::from_fn(|index| match self.direct.get(index) {
            Some(&pointer) => (Position { first: index as u64, level: 0 }, pointer),
            None => (Position { first: DIRECT as u64, level: self.height }, self.top),
        })
    }

    fn checksum(&self, position: Position, node: &[u8]) -> Checksum {
        self.salt.sum(position.first << 8 | u64::from(position.level), node)
    }

    fn load(&self, body: &Body, position: Position, pointer: Pointer) -> Result<Node> {
        if let Some(node) = self.nodes.lock().get(&(position, pointer)) {
            return Ok(node.clone());
        }
        let bytes = body.read(pointer.place, self.node_len())?;
        if !self.checksum(position, &bytes).matches(pointer.checksum) {
            return Err(Error::damaged("an index node fails its checksum"));
        }
        let node: Node = bytes.chunks_exact(Pointer::LEN).map(Pointer::decode).collect();
        self.nodes.lock().insert((position, pointer), node.clone());
        Ok(node)
    }

    fn store(
        &self,
        draft: &mut Draft,
        position: Position,
        place: u64,
        node: Vec<Pointer>,
    ) -> Result<Pointer> {
        let mut bytes = Vec::with_capacity(self.node_len());
        node.iter().for_each(|pointer| pointer.encode(&mut bytes));
        let pointer = Pointer { place, extra: 0, checksum: self.checksum(position, &bytes).0 };
        draft.write(place, bytes)?;
        self.nodes.lock().insert((position, pointer), node.into());
        Ok(pointer)
    }

    pub fn get(&self, body: &Body, block: u64) -> Result<Pointer> {
        let (mut position, mut pointer) = self.roots()[block.min(DIRECT as u64) as usize];
        if !self.blocks(position).contains(&block) {
            return Ok(Pointer::default());
        }
        while position.level > 0 && !pointer.is_null() {
            let index = self.child_index(position, block);
            pointer = self.load(body, position, pointer)?[index];
            position = self.child(position, index);
        }
        Ok(pointer)
    }

    pub fn next_run(&self, body: &Body, from: u64) -> Result<Option<Run>> {
        self.first_run(body, &mut self.roots().into_iter(), from)
    }

    fn first_run(
        &self,
        body: &Body,
        entries: &mut dyn Iterator<Item = (Position, Pointer)>,
        from: u64,
    ) -> Result<Option<Run>> {
        while let Some((position, pointer)) = entries.next() {
            let blocks = position.first.max(from)..self.blocks(position).end;
            if pointer.is_null() || blocks.is_empty() {
                continue;
            }
            if position.level == 0 {
                let more = entries
                    .take_while(|(next, pointer)| next.level == 0 && !pointer.is_null())
                    .count();
                return Ok(Some(Run::stored(blocks.start..blocks.end + more as u64)));
            }
            let node = match self.load(body, position, pointer) {
                Err(error) if error.is_unreadable() => {
                    return Ok(Some(Run { blocks, lost: true }));
                }
                other => other?,
            };
            let mut children = (self.child_index(position, from)..node.len())
                .map(|index| (self.child(position, index), node[index]));
            if let Some(run) = self.first_run(body, &mut children, from)? {
                return Ok(Some(run));
            }
            // Empty nodes are never stored. If they were accepted, a few crafted ones could make a
            // search endless.
            if from <= position.first {
                return Ok(Some(Run { blocks, lost: true }));
            }
        }
        Ok(None)
    }

    /// Visits every node, and every block that is not a hole.
    pub fn traverse(&self, body: &Body, visit: &mut dyn FnMut(Item) -> Result<()>) -> Result<()> {
        let mut pending: Vec<_> = self.roots().into_iter().rev().collect();
        // In a valid tree nothing is pointed to twice, so there are no more items than pointers fit in
        // the body.
        let mut allowance = body.present()? / Pointer::LEN as u64;
        while let Some((position, pointer)) = pending.pop() {
            if pointer.is_null() {
                continue;
            }
            allowance =
                allowance.checked_sub(1).ok_or_else(|| Error::damaged("the index has a loop"))?;
            if position.level == 0 {
                visit(Item::Block(position.first, pointer))?;
            } else {
                let node = self.load(body, position, pointer)?;
                visit(Item::Node(pointer.place))?;
                pending.extend(
                    node.iter()
                        .enumerate()
                        .rev()
                        .map(|(index, &child)| (self.child(position, index), child)),
                );
            }
        }
        Ok(())
    }

    pub fn is_empty(&self) -> bool {
        self.roots().iter().all(|(_, pointer)| pointer.is_null())
    }

    /// The blocks that `changes` really change. Leaves out holes that stay holes, which need no node.
    pub fn affected(&self, body: &Body, changes: &[Change]) -> Result<Vec<u64>> {
        let mut blocks = Vec::with_capacity(changes.len());
        for (block, chunk) in changes {
            if chunk.is_some() || !self.get(body, *block)?.is_null() {
                blocks.push(*block);
            }
        }
        Ok(blocks)
    }

    pub fn edit(&mut self, draft: &mut Draft, edit: Edit, space: &mut dyn Space) -> Result<()> {
        if let Edit::Blocks(&[.., last]) = edit {
            self.grow_to(draft, last, space)?;
        }
        let (positions, mut pointers): (Vec<_>, Vec<_>) = self.roots().into_iter().unzip();
        self.edit_entries(draft, &|index| positions[index], &mut pointers, edit, space)?;
        self.direct.copy_from_slice(&pointers[..DIRECT]);
        self.top = pointers[DIRECT];
        if self.top.is_null() {
            self.height = 0;
        }
        Ok(())
    }

    /// Adds levels until the tree reaches `block`.
    fn grow_to(&mut self, draft: &mut Draft, block: u64, space: &mut dyn Space) -> Result<()> {
        while block >= DIRECT as u64
            && (self.height == 0 || block >= self.blocks(self.roots()[DIRECT].0).end)
        {
            self.height += 1;
            if !self.top.is_null() {
                let mut node = vec![Pointer::default(); self.fanout as usize];
                node[0] = self.top;
                let place = space.allocate_node(draft)?;
                self.top = self.store(draft, self.roots()[DIRECT].0, place, node)?;
            }
        }
        Ok(())
    }

    fn edit_entries(
        &self,
        draft: &mut Draft,
        position_of: &dyn Fn(usize) -> Position,
        entries: &mut [Pointer],
        edit: Edit,
        space: &mut dyn Space,
    ) -> Result<()> {
        for step in 0..entries.len() {
            let index = if let Edit::Blocks(_) = edit { step } else { entries.len() - 1 - step };
            let (position, old) = (position_of(index), entries[index]);
            let span = self.blocks(position);
            let part = match edit {
                Edit::Blocks(blocks) => {
                    let [start, end] = [span.start, span.end]
                        .map(|edge| blocks.partition_point(|&block| block < edge));
                    (start < end).then(|| Edit::Blocks(&blocks[start..end]))
                }
                Edit::Stored(blocks) => {
                    (!old.is_null() && blocks.start < span.end && span.start < blocks.end)
                        .then_some(edit)
                }
            };
            entries[index] = match part {
                None => old,
                Some(_) if position.level == 0 => space.replace(draft, position.first, old)?,
                Some(part) => self.edit_node(draft, position, old, part, space)?,
            };
        }
        Ok(())
    }

    fn edit_node(
        &self,
        draft: &mut Draft,
        position: Position,
        old: Pointer,
        edit: Edit,
        space: &mut dyn Space,
    ) -> Result<Pointer> {
        // A new node goes before its chunks, which leaves the last chunk free to grow in place.
        let (place, mut node) = if old.is_null() {
            (space.allocate_node(draft)?, vec![Pointer::default(); self.fanout as usize])
        } else {
            (old.place, self.load(draft, position, old)?.to_vec())
        };
        self.edit_entries(draft, &|index| self.child(position, index), &mut node, edit, space)?;
        if node.iter().all(Pointer::is_null) {
            space.free_node(draft, place)?;
            return Ok(Pointer::default());
        }
        self.store(draft, position, place, node)
    }
}
