//! Algorithm 3: a chunk never moves. One that outgrows its space continues in a fragment at the end
//! of the file, and one that shrinks keeps its slack.

mod chains;
mod rescue;

use std::ops::Range;

use byteorder::{ByteOrder, LE};

use self::chains::{Chains, LINK_LEN};
use self::rescue::Rescued;
pub(super) use self::rescue::read_unindexed;
use super::tree::{Edit, Item, Pointer, Space, Tree};
use super::{Change, Chunk, Extent, ExtentKind, Geometry, Layout, Purpose, Run};
use crate::error::Result;
use crate::journal::{Body, Draft};

pub(super) const ROOT_LEN: usize = Tree::ROOT_LEN + 6;

const FANOUT: usize = 64;
const NODE_LEN: u64 = (FANOUT * Pointer::LEN) as u64;

pub(super) struct Chained {
    tree: Tree,
    chains: Chains,
    rescued: Rescued,
}

impl Chained {
    pub fn open(geometry: Geometry, root: &[u8], body: &Body, purpose: Purpose) -> Result<Self> {
        let chains = Chains { geometry, waste: LE::read_u48(&root[Tree::ROOT_LEN..]) };
        let tree = Tree::open(geometry.salt, FANOUT, root)?;
        let needs_search =
            purpose == Purpose::Repair && tree.traverse(body, &mut |_| Ok(())).is_err();
        let rescued =
            if needs_search { Rescued::search(&chains, body)? } else { Rescued::default() };
        Ok(Self { tree, chains, rescued })
    }
}

/// One `put` or `discard`. Blocks that are not among `changes` become holes.
struct Update<'a> {
    chains: &'a mut Chains,
    changes: &'a [Change],
}

impl Space for Update<'_> {
    fn allocate_node(&mut self, draft: &mut Draft) -> Result<u64> {
        let offset = draft.end();
        draft.set_end(offset + NODE_LEN);
        Ok(offset)
    }

    fn free_node(&mut self, draft: &mut Draft, offset: u64) -> Result<()> {
        self.chains.waste += NODE_LEN;
        draft.release(offset..offset + NODE_LEN);
        Ok(())
    }

    fn replace(&mut self, draft: &mut Draft, block: u64, old: Pointer) -> Result<Pointer> {
        let change = self.changes.binary_search_by_key(&block, |change| change.0).ok();
        if let Some(chunk) = change.and_then(|index| self.changes[index].1.as_ref()) {
            return self.chains.write(draft, block, old, chunk);
        }
        self.chains.release(draft, block, old)?;
        Ok(Pointer::default())
    }
}

impl Layout for Chained {
    fn get(&self, body: &Body, block: u64) -> Result<Option<Chunk>> {
        let first =
            self.tree.get(body, block).or_else(|error| self.rescued.get(block).ok_or(error))?;
        (!first.is_null()).then(|| self.chains.read(body, block, first)).transpose()
    }

    fn put(&mut self, draft: &mut Draft, changes: &[Change]) -> Result<()> {
        let blocks = self.tree.affected(draft, changes)?;
        self.tree.edit(
            draft,
            Edit::Blocks(&blocks),
            &mut Update { chains: &mut self.chains, changes },
        )
    }

    fn discard(&mut self, draft: &mut Draft, blocks: Range<u64>) -> Result<()> {
        self.tree.edit(
            draft,
            Edit::Stored(&blocks),
            &mut Update { chains: &mut self.chains, changes: &[] },
        )
    }

    fn finish(&mut self, draft: &mut Draft) -> Result<Vec<u8>> {
        self.chains.waste = self.chains.waste.saturating_sub(draft.cut_released());
        if self.tree.is_empty() {
            draft.set_end(self.chains.geometry.start);
        }
        self.chains.waste = self.waste(draft);
        let mut root = self.tree.root();
        root.extend_from_slice(&self.chains.waste.to_le_bytes()[..6]);
        Ok(root)
    }

    fn next_run(&self, body: &Body, from: u64) -> Result<Option<Run>> {
        Ok(self.tree.next_run(body, from)?.map(|run| self.rescued.narrow(run)))
    }

    fn waste(&self, body: &Body) -> u64 {
        self.chains.waste.min(body.end() - self.chains.geometry.start)
    }

    fn survey(&self, body: &Body, visit: &mut dyn FnMut(Extent)) -> Result<()> {
        self.tree.traverse(body, &mut |item| {
            let (block, first) = match item {
                Item::Node(offset) => {
                    visit(Extent::new(offset, NODE_LEN, ExtentKind::Index));
                    return Ok(());
                }
                Item::Block(block, first) => (block, first),
            };
            let head = self.chains.head(body, block, first)?;
            let (mut rest, mut kind) =
                (head.frame_len(), ExtentKind::Chunk { block, codec: head.codec()? });
            for fragment in self.chains.fragments(body, first)? {
                let used = rest.min(fragment.space);
                if used > 0 {
                    visit(Extent::new(fragment.offset, used as u64, kind));
                }
                if used < fragment.space {
                    visit(Extent::new(
                        fragment.offset + used as u64,
                        (fragment.space - used) as u64,
                        ExtentKind::Padding,
                    ));
                }
                visit(Extent::new(fragment.link_offset(), LINK_LEN, ExtentKind::Index));
                (rest, kind) = (rest - used, ExtentKind::Fragment { block });
            }
            Ok(())
        })
    }
}
