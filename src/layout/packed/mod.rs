//! Algorithm 5: 4 KiB virtual clusters, up to eight of them compressed together in one physical
//! cluster. Writes are copy-on-write, and touch a few clusters however large the file is.

mod cluster;
mod heap;

use std::ops::Range;

use bytes::Bytes;
use parking_lot::Mutex;

use self::cluster::{CLUSTER_LEN, Head, SLOTS};
use self::heap::{Heap, Place};
use super::tree::{Edit, Item, Pointer, Space, Tree};
use super::{Change, Chunk, Extent, ExtentKind, Geometry, Layout, Run};
use crate::codec::{Codec, CodecId};
use crate::error::{Error, Result};
use crate::format::PAGE;
use crate::journal::{Body, Draft};

pub(super) const ROOT_LEN: usize = Tree::ROOT_LEN + Heap::ROOT_LEN;

/// An index node is an uncompressed cluster.
const FANOUT: usize = (CLUSTER_LEN - 1) / Pointer::LEN;

pub(super) struct Clustered {
    tree: Tree,
    heap: Heap,
    /// The cluster unpacked last. A sequential read wants each of its pages in turn.
    recent: Mutex<Option<(u64, Head, Bytes)>>,
}

fn place_of(pointer: Pointer) -> Place {
    Place {
        cluster: pointer.place >> 3,
        slot: pointer.place as usize % SLOTS,
        compressed: pointer.extra != 0,
    }
}

impl Clustered {
    pub fn open(geometry: Geometry, codec: Codec, root: &[u8]) -> Result<Self> {
        let heap = Heap::open(geometry, codec, &root[Tree::ROOT_LEN..]);
        Ok(Self { tree: Tree::open(geometry.salt, FANOUT, root)?, heap, recent: Mutex::default() })
    }

    fn read_page(&self, body: &Body, place: Place) -> Result<Bytes> {
        if !place.compressed {
            return Ok(body.read(self.heap.offset(place.cluster).saturating_add(1), PAGE)?.into());
        }
        let recent = self.recent.lock().clone().filter(|recent| recent.0 == place.cluster);
        let (head, pages) = if let Some((_, head, pages)) = recent {
            (head, pages)
        } else {
            let (head, pages) = self.heap.unpack(body, place.cluster)?;
            let pages = Bytes::from(pages);
            *self.recent.lock() = Some((place.cluster, head, pages.clone()));
            (head, pages)
        };
        let start = head.page_index(place.slot)? * PAGE;
        Ok(pages.slice(start..start + PAGE))
    }

    fn edit(&mut self, draft: &mut Draft, edit: Edit, placed: &[(u64, Pointer)]) -> Result<()> {
        *self.recent.get_mut() = None;
        self.tree.edit(draft, edit, &mut Switch { heap: &mut self.heap, placed })
    }
}

/// Points blocks at the pages just `placed`, or else makes them holes and releases their pages.
struct Switch<'a> {
    heap: &'a mut Heap,
    placed: &'a [(u64, Pointer)],
}

impl Space for Switch<'_> {
    fn allocate_node(&mut self, draft: &mut Draft) -> Result<u64> {
        let cluster = self.heap.allocate(draft)?;
        let offset = self.heap.offset(cluster);
        draft.write(offset, cluster::uncompressed(&[]))?;
        Ok(offset + 1)
    }

    fn free_node(&mut self, draft: &mut Draft, offset: u64) -> Result<()> {
        self.heap.free(draft, self.heap.cluster_at(offset))
    }

    fn replace(&mut self, draft: &mut Draft, block: u64, old: Pointer) -> Result<Pointer> {
        let found = self.placed.binary_search_by_key(&block, |placed| placed.0);
        if found.is_err() && !old.is_null() {
            self.heap.release(draft, place_of(old))?;
        }
        Ok(found.map_or(Pointer::default(), |index| self.placed[index].1))
    }
}

impl Layout for Clustered {
    fn get(&self, body: &Body, block: u64) -> Result<Option<Chunk>> {
        let pointer = self.tree.get(body, block)?;
        if pointer.is_null() {
            return Ok(None);
        }
        let page = self.read_page(body, place_of(pointer))?;
        if !self.heap.geometry.salt.sum(block, &page).matches(pointer.checksum) {
            return Err(Error::damaged("a cluster fails its checksum"));
        }
        Ok(Some(Chunk::raw(page)))
    }

    fn put(&mut self, draft: &mut Draft, changes: &[Change]) -> Result<()> {
        let stored: Vec<_> =
            changes.iter().filter_map(|(block, chunk)| Some((*block, chunk.as_ref()?))).collect();
        let mut pages = vec![0; stored.len() * PAGE];
        for ((_, chunk), page) in stored.iter().zip(pages.chunks_exact_mut(PAGE)) {
            chunk.decode_into(page)?;
        }
        let salt = self.heap.geometry.salt;
        let point = |((&(block, _), page), place): ((&(u64, _), &[u8]), Place)| {
            let checksum = salt.sum(block, page).0;
            (
                block,
                Pointer {
                    place: place.cluster << 3 | place.slot as u64,
                    extra: place.compressed.into(),
                    checksum,
                },
            )
        };
        let old_place = |&(block, _): &(u64, _)| {
            self.tree.get(draft, block).map(|old| (!old.is_null()).then(|| place_of(old)))
        };
        let old = stored.iter().map(old_place).collect::<Result<Vec<_>>>()?;
        let places = self.heap.place(draft, &pages, &old)?;
        let placed: Vec<_> =
            stored.iter().zip(pages.chunks_exact(PAGE)).zip(places).map(point).collect();
        let blocks = self.tree.affected(draft, changes)?;
        self.edit(draft, Edit::Blocks(&blocks), &placed)
    }

    fn discard(&mut self, draft: &mut Draft, blocks: Range<u64>) -> Result<()> {
        self.heap.begin_sweep();
        self.edit(draft, Edit::Stored(&blocks), &[])?;
        self.heap.end_sweep(draft)
    }

    fn finish(&mut self, draft: &mut Draft) -> Result<Vec<u8>> {
        if self.tree.is_empty() {
            self.heap.clear(draft);
        }
        Ok([self.tree.root(), self.heap.root()].concat())
    }

    fn next_run(&self, body: &Body, from: u64) -> Result<Option<Run>> {
        self.tree.next_run(body, from)
    }

    fn waste(&self, body: &Body) -> u64 {
        self.heap.waste.min(body.end() - self.heap.geometry.start)
    }

    fn survey(&self, body: &Body, visit: &mut dyn FnMut(Extent)) -> Result<()> {
        self.tree.traverse(body, &mut |item| {
            let extent = match item {
                Item::Node(offset) => {
                    Extent::new(offset - 1, CLUSTER_LEN as u64, ExtentKind::Index)
                }
                Item::Block(block, pointer) => {
                    // Pages compressed together have no place of their own: each gets a share.
                    let place = place_of(pointer);
                    let (index, count, codec) = if place.compressed {
                        let head = self.heap.head(body, place.cluster)?;
                        (head.page_index(place.slot)?, head.page_count(), head.codec()?)
                    } else {
                        (0, 1, CodecId::Raw)
                    };
                    let edge = |index: usize| {
                        self.heap
                            .offset(place.cluster)
                            .saturating_add((CLUSTER_LEN * index / count) as u64)
                    };
                    Extent {
                        stored: edge(index)..edge(index + 1),
                        kind: ExtentKind::Chunk { block, codec },
                    }
                }
            };
            visit(extent);
            Ok(())
        })?;
        self.heap.verify_free_list(body)
    }
}
