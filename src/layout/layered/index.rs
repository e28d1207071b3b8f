//! A radix tree from windows to leaves. A change writes new nodes and leaves the old ones as they are.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use super::leaf::Leaf;
use crate::budget::BoundedCache;
use crate::error::{Error, Result};
use crate::format::{Checksum, Salt};
use crate::journal::{Body, Draft};
use crate::layout::tree::Pointer;

const FANOUT: u64 = 64;
/// Enough for 2^32 pages in the smallest windows.
const MAX_HEIGHT: u8 = 4;
/// How many nodes and leaves one open file keeps in memory.
const CACHED: usize = 256;
/// About what a node takes in memory.
const NODE_BYTES: usize = 2 << 10;

/// Where the index gets space for its nodes.
pub(super) trait NodeSpace {
    fn allocate(&mut self, draft: &mut Draft, len: u64) -> u64;

    fn free(&mut self, draft: &mut Draft, stored: Range<u64>);
}

/// A node's position: its first window, and its level above the leaves.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct Position {
    first: u64,
    level: u8,
}

impl Position {
    fn windows(self) -> Range<u64> {
        self.first..self.first + FANOUT.pow(self.level.into())
    }

    fn child(self, index: usize) -> Self {
        let level = self.level - 1;
        Self { first: self.first + index as u64 * FANOUT.pow(level.into()), level }
    }

    /// The index of the first child that ends after `window`.
    fn child_index(self, window: u64) -> usize {
        (window.saturating_sub(self.first) / FANOUT.pow(u32::from(self.level) - 1)) as usize
    }
}

#[derive(Clone)]
enum Node {
    Leaf(Arc<Leaf>),
    Inner(Arc<[Pointer]>),
}

/// The result of a search for the next leaf.
pub(super) enum Found {
    /// `path` has the stored ranges of the leaf and of the nodes above it.
    Leaf {
        window: u64,
        leaf: Arc<Leaf>,
        path: Vec<Range<u64>>,
    },
    Lost {
        windows: Range<u64>,
        error: Error,
    },
}

pub(super) struct Index {
    salt: Salt,
    window_pages: usize,
    pub top: Pointer,
    pub height: u8,
    /// Keyed by checksum too, so an entry never goes stale.
    cache: Mutex<BoundedCache<(Position, Pointer), Node>>,
}

pub(super) fn stored(pointer: Pointer) -> Range<u64> {
    pointer.place..pointer.place + u64::from(pointer.extra)
}

impl Index {
    pub fn new(salt: Salt, window_pages: usize, top: Pointer, height: u8) -> Result<Self> {
        if height > MAX_HEIGHT {
            return Err(Error::damaged("the index has an impossible height"));
        }
        Ok(Self {
            salt,
            window_pages,
            top,
            height,
            cache: Mutex::new(BoundedCache::new(CACHED, NODE_BYTES)),
        })
    }

    fn top_position(&self) -> Position {
        Position { first: 0, level: self.height }
    }

    fn checksum(&self, position: Position, bytes: &[u8]) -> Checksum {
        self.salt.sum(position.first << 8 | u64::from(position.level), bytes)
    }

    fn load(&self, body: &Body, position: Position, pointer: Pointer) -> Result<Node> {
        if let Some(node) = self.cache.lock().get(&(position, pointer)) {
            return Ok(node.clone());
        }
        let bytes = body.read(pointer.place, (pointer.extra as usize).min(1 << 16))?;
        if !self.checksum(position, &bytes).matches(pointer.checksum) {
            return Err(Error::damaged("an index node fails its checksum"));
        }
        let node = match position.level {
            0 => Node::Leaf(Leaf::decode(&bytes, self.window_pages)?.into()),
            _ => Node::Inner(
                bytes
                    .chunks_exact(Pointer::LEN)
                    .take(FANOUT as usize)
                    .map(Pointer::decode)
                    .collect(),
            ),
        };
        // Empty nodes are never stored. If they were accepted, a few crafted ones could make a search
        // endless.
        if matches!(&node, Node::Inner(children) if children.iter().all(|child| child.is_null())) {
            return Err(Error::damaged("an index node is empty"));
        }
        self.cache.lock().insert((position, pointer), node.clone());
        Ok(node)
    }

    pub fn leaf(&self, body: &Body, window: u64) -> Result<Option<Arc<Leaf>>> {
        let (mut position, mut pointer) = (self.top_position(), self.top);
        while !pointer.is_null() && position.windows().contains(&window) {
            match self.load(body, position, pointer)? {
                Node::Leaf(leaf) => return Ok(Some(leaf)),
                Node::Inner(children) => {
                    let index = position.child_index(window);
                    (position, pointer) =
                        (position.child(index), children.get(index).copied().unwrap_or_default());
                }
            }
        }
        Ok(None)
    }

    /// The first window from `from` on that has a leaf, or whose part of the index is unreadable.
    pub fn next(&self, body: &Body, from: u64) -> Result<Option<Found>> {
        self.search(body, self.top_position(), self.top, from)
    }

    fn search(
        &self,
        body: &Body,
        position: Position,
        pointer: Pointer,
        from: u64,
    ) -> Result<Option<Found>> {
        let windows = position.first.max(from)..position.windows().end;
        if pointer.is_null() || windows.is_empty() {
            return Ok(None);
        }
        let children = match self.load(body, position, pointer) {
            Ok(Node::Leaf(leaf)) => {
                return Ok(Some(Found::Leaf {
                    window: position.first,
                    leaf,
                    path: vec![stored(pointer)],
                }));
            }
            Ok(Node::Inner(children)) => children,
            Err(error) if error.is_unreadable() => return Ok(Some(Found::Lost { windows, error })),
            Err(error) => return Err(error),
        };
        for (index, &child) in children.iter().enumerate().skip(position.child_index(from)) {
            if let Some(mut found) = self.search(body, position.child(index), child, from)? {
                if let Found::Leaf { path, .. } = &mut found {
                    path.push(stored(pointer));
                }
                return Ok(Some(found));
            }
        }
        Ok(None)
    }

    /// Calls `visit` with each window, its leaf, and the stored ranges of the nodes on its path not yet
    /// visited.
    pub fn traverse(
        &self,
        body: &Body,
        mut visit: impl FnMut(u64, &Leaf, &[Range<u64>]) -> Result<()>,
    ) -> Result<()> {
        // In a valid index no node is pointed to twice, so the nodes' total size cannot exceed the body's.
        let (mut from, mut last_path, mut allowance) = (0, Vec::new(), body.present()?);
        while let Some(found) = self.next(body, from)? {
            let (window, leaf, path) = match found {
                Found::Leaf { window, leaf, path } => (window, leaf, path),
                Found::Lost { error, .. } => return Err(error),
            };
            let new = 1 + path.iter().skip(1).take_while(|node| !last_path.contains(*node)).count();
            let taken = path[..new].iter().map(|node| node.end - node.start).sum();
            allowance = allowance
                .checked_sub(taken)
                .ok_or_else(|| Error::damaged("the index has a loop"))?;
            visit(window, &leaf, &path[..new])?;
            (from, last_path) = (window + 1, path);
        }
        Ok(())
    }

    /// Replaces leaves. An empty one is removed.
    pub fn update(
        &mut self,
        draft: &mut Draft,
        space: &mut dyn NodeSpace,
        leaves: BTreeMap<u64, Arc<Leaf>>,
    ) -> Result<()> {
        let needed = leaves
            .iter()
            .rfind(|(_, leaf)| !leaf.entries.is_empty())
            .map_or(0, |(&window, _)| window);
        while needed >= self.top_position().windows().end {
            self.height += 1;
            if !self.top.is_null() {
                self.top =
                    self.store(draft, space, self.top_position(), Node::Inner([self.top].into()))?;
            }
        }
        self.top = self.rebuild(draft, space, self.top_position(), self.top, &leaves)?;
        if self.top.is_null() {
            self.height = 0;
        }
        Ok(())
    }

    fn rebuild(
        &self,
        draft: &mut Draft,
        space: &mut dyn NodeSpace,
        position: Position,
        old: Pointer,
        leaves: &BTreeMap<u64, Arc<Leaf>>,
    ) -> Result<Pointer> {
        let Some((_, leaf)) = leaves.range(position.windows()).next() else { return Ok(old) };
        let node = if position.level == 0 {
            Node::Leaf(leaf.clone())
        } else {
            let mut children =
                match (!old.is_null()).then(|| self.load(draft, position, old)).transpose()? {
                    Some(Node::Inner(children)) => children.to_vec(),
                    _ => Vec::new(),
                };
            children.resize(FANOUT as usize, Pointer::default());
            for (index, child) in children.iter_mut().enumerate() {
                *child = self.rebuild(draft, space, position.child(index), *child, leaves)?;
            }
            children.truncate(
                children.iter().rposition(|child| !child.is_null()).map_or(0, |last| last + 1),
            );
            Node::Inner(children.into())
        };
        if !old.is_null() {
            self.cache.lock().remove(&(position, old));
            space.free(draft, stored(old));
        }
        self.store(draft, space, position, node)
    }

    fn store(
        &self,
        draft: &mut Draft,
        space: &mut dyn NodeSpace,
        position: Position,
        node: Node,
    ) -> Result<Pointer> {
        let mut bytes = Vec::new();
        match &node {
            Node::Leaf(leaf) => bytes = leaf.encode(),
            Node::Inner(children) => children.iter().for_each(|child| child.encode(&mut bytes)),
        }
        if bytes.is_empty() {
            return Ok(Pointer::default());
        }
        let (place, checksum) =
            (space.allocate(draft, bytes.len() as u64), self.checksum(position, &bytes).0);
        let pointer = Pointer { place, extra: bytes.len() as u32, checksum };
        draft.write(place, bytes)?;
        self.cache.lock().insert((position, pointer), node);
        Ok(pointer)
    }
}
