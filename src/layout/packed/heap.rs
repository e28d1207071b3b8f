//! The physical clusters of a packed file: which are free, and placing pages in them.

use byteorder::{ByteOrder, LE};
use rangemap::RangeSet;
use rayon::prelude::*;

use super::cluster::{self, CLUSTER_LEN, HEAD_LEN, Head, SLOTS, Stream};
use crate::codec::Codec;
use crate::error::{Error, Result};
use crate::format::PAGE;
use crate::journal::{Body, Draft};
use crate::layout::Geometry;

/// How many pages one thread packs at a time. Each such group ends in a part-filled cluster.
const GROUP_PAGES: usize = 1024;
/// The length of a free cluster's record: a zero state byte, the next free cluster and a checksum.
const FREE_LEN: usize = 11;

/// A run of at least this many free clusters is punched out instead of joining the free list.
const LONG_RUN: u64 = 8;

/// What a discard has freed but not yet recorded in the draft.
#[derive(Default)]
struct Sweep {
    freed: RangeSet<u64>,
    /// The last cluster to lose a page, with its new head. Writing that is deferred, as it may lose the
    /// rest too.
    thinned: Option<(u64, Head)>,
}

/// Where a page lies. Clusters count from 1.
#[derive(Clone, Copy)]
pub(super) struct Place {
    pub cluster: u64,
    pub slot: usize,
    pub compressed: bool,
}

pub(super) struct Heap {
    pub geometry: Geometry,
    codec: Codec,
    free_list: u64,
    /// The compressed cluster written last, which may have space for more.
    candidate: u64,
    /// The bytes of free clusters, plus each freed slot's share of its cluster.
    pub waste: u64,
    sweep: Option<Sweep>,
}

impl Heap {
    pub const ROOT_LEN: usize = 18;

    pub fn open(geometry: Geometry, codec: Codec, root: &[u8]) -> Self {
        let [free_list, candidate, waste] = [0, 6, 12].map(|field| LE::read_u48(&root[field..]));
        Self { geometry, codec, free_list, candidate, waste, sweep: None }
    }

    pub fn root(&self) -> Vec<u8> {
        [self.free_list, self.candidate, self.waste]
            .iter()
            .flat_map(|field| field.to_le_bytes().into_iter().take(6))
            .collect()
    }

    pub fn clear(&mut self, draft: &mut Draft) {
        draft.set_end(self.geometry.start);
        (self.free_list, self.candidate, self.waste) = (0, 0, 0);
    }

    pub fn offset(&self, cluster: u64) -> u64 {
        // Cluster 0 does not exist, and wraps to an offset that every read refuses.
        cluster
            .wrapping_sub(1)
            .saturating_mul(CLUSTER_LEN as u64)
            .saturating_add(self.geometry.start)
    }

    pub fn cluster_at(&self, offset: u64) -> u64 {
        offset.saturating_sub(self.geometry.start) / CLUSTER_LEN as u64 + 1
    }

    pub fn head(&self, body: &Body, cluster: u64) -> Result<Head> {
        Head::parse(self.geometry.salt, cluster, &body.read(self.offset(cluster), HEAD_LEN)?)
    }

    /// The head and the pages of a compressed cluster.
    pub fn unpack(&self, body: &Body, cluster: u64) -> Result<(Head, Vec<u8>)> {
        let bytes = body.read(self.offset(cluster), CLUSTER_LEN)?;
        let head = Head::parse(self.geometry.salt, cluster, &bytes)?;
        Ok((head, head.pages(&bytes)?))
    }

    fn next_free(&self, body: &Body, cluster: u64) -> Result<u64> {
        let bytes = body.read(self.offset(cluster), FREE_LEN)?;
        if !self.geometry.salt.sum(cluster, &bytes[..7]).matches(LE::read_u32(&bytes[7..])) {
            return Err(Error::damaged("the list of free clusters fails its checksum"));
        }
        Ok(LE::read_u48(&bytes[1..]))
    }

    pub fn verify_free_list(&self, body: &Body) -> Result<()> {
        let mut cluster = self.free_list;
        for _ in 0..self.cluster_at(body.present()?) {
            if cluster == 0 {
                return Ok(());
            }
            cluster = self.next_free(body, cluster)?;
        }
        Err(Error::damaged("the list of free clusters has a loop"))
    }

    /// Pops the free list, or else extends the file.
    pub fn allocate(&mut self, draft: &mut Draft) -> Result<u64> {
        let cluster = std::mem::take(&mut self.free_list);
        if cluster != 0 {
            match self.next_free(draft, cluster) {
                Ok(next) => {
                    self.free_list = next;
                    self.waste = self.waste.saturating_sub(CLUSTER_LEN as u64);
                    return Ok(cluster);
                }
                // The rest of the list stays waste until the file is cleaned.
                Err(Error::Damaged(_)) => {}
                Err(error) => return Err(error),
            }
        }
        let cluster = self.cluster_at(draft.end());
        draft.set_end(self.offset(cluster + 1));
        Ok(cluster)
    }

    pub fn free(&mut self, draft: &mut Draft, cluster: u64) -> Result<()> {
        if self.candidate == cluster {
            self.candidate = 0;
        }
        let offset = self.offset(cluster);
        match offset.saturating_add(CLUSTER_LEN as u64).cmp(&draft.end()) {
            std::cmp::Ordering::Greater => {
                return Err(Error::damaged("a pointer leads past the end"));
            }
            _ if self.sweep.is_some() => {
                if let Some(sweep) = &mut self.sweep {
                    sweep.freed.insert(cluster..cluster + 1);
                }
                draft.release(offset..offset + CLUSTER_LEN as u64);
            }
            std::cmp::Ordering::Equal => draft.set_end(offset),
            std::cmp::Ordering::Less => {
                let mut bytes = vec![0];
                bytes.extend_from_slice(&self.free_list.to_le_bytes()[..6]);
                bytes.extend_from_slice(&self.geometry.salt.sum(cluster, &bytes).0.to_le_bytes());
                draft.write(offset, bytes)?;
                self.free_list = cluster;
                self.waste += CLUSTER_LEN as u64;
            }
        }
        Ok(())
    }

    /// The bytes of waste that a cluster's freed slots count for.
    fn dead_share(head: Head) -> u64 {
        u64::from((head.present & !head.used).count_ones())
            * (CLUSTER_LEN / head.page_count()) as u64
    }

    /// Until [`Self::end_sweep`], nothing is allocated, and freeing writes nothing.
    pub fn begin_sweep(&mut self) {
        self.sweep = Some(Sweep::default());
    }

    pub fn end_sweep(&mut self, draft: &mut Draft) -> Result<()> {
        let Sweep { freed, thinned } = self.sweep.take().unwrap_or_default();
        thinned
            .into_iter()
            .try_for_each(|(cluster, head)| self.write_head(draft, cluster, head))?;
        for run in freed {
            if self.offset(run.end) == draft.end() {
                draft.set_end(self.offset(run.start));
            } else if run.end - run.start >= LONG_RUN {
                self.waste += (run.end - run.start) * CLUSTER_LEN as u64;
            } else {
                run.into_iter().try_for_each(|cluster| self.free(draft, cluster))?;
            }
        }
        Ok(())
    }

    fn write_head(&self, draft: &mut Draft, cluster: u64, head: Head) -> Result<()> {
        draft.write(self.offset(cluster), head.encode(self.geometry.salt, cluster))
    }

    /// Clears a page's in-use flag, and frees its cluster if no other page there is in use.
    pub fn release(&mut self, draft: &mut Draft, place: Place) -> Result<()> {
        if place.compressed {
            let head = match self.sweep.as_mut().and_then(|sweep| sweep.thinned.take()) {
                Some((cluster, head)) if cluster == place.cluster => Ok(head),
                other => {
                    other
                        .into_iter()
                        .try_for_each(|(cluster, head)| self.write_head(draft, cluster, head))?;
                    self.head(draft, place.cluster)
                }
            };
            let mut head = match head {
                // Other pointers may lead here, so the cluster must not be reused.
                Err(Error::Damaged(_)) => return Ok(()),
                other => other?,
            };
            self.waste = self.waste.saturating_sub(Self::dead_share(head));
            head.used &= !(1 << place.slot);
            if head.used != 0 {
                self.waste += Self::dead_share(head);
                let Some(sweep) = &mut self.sweep else {
                    return self.write_head(draft, place.cluster, head);
                };
                sweep.thinned = Some((place.cluster, head));
                return Ok(());
            }
        }
        self.free(draft, place.cluster)?;
        if self.sweep.is_some() {
            draft.release_data(self.offset(place.cluster)..self.offset(place.cluster + 1));
        }
        Ok(())
    }

    /// Adds as many of the first `pages` as fit to the `candidate` cluster.
    fn fill_candidate(&mut self, draft: &mut Draft, pages: &[u8]) -> Result<Vec<Place>> {
        let cluster = self.candidate;
        let Ok((head, stream)) = self.unpack(draft, cluster) else { return Ok(Vec::new()) };
        let page_in =
            |slot| head.page_index(slot).ok().map(|index| &stream[index * PAGE..][..PAGE]);
        let mut slots: [Option<&[u8]>; SLOTS] = std::array::from_fn(page_in);
        let (mut places, mut used, mut repacked) = (Vec::new(), head.used, None);
        for page in pages.chunks_exact(PAGE) {
            let Some(slot) = slots.iter().position(Option::is_none) else { break };
            slots[slot] = Some(page);
            let together: Vec<&[u8]> = slots.iter().flatten().copied().collect();
            let Some(stream) = Stream::fit(self.codec, &together.concat()) else { break };
            (used, repacked) = (used | 1 << slot, Some(stream));
            places.push(Place { cluster, slot, compressed: true });
        }
        if let Some(stream) = repacked {
            self.waste = self.waste.saturating_sub(Self::dead_share(head));
            draft.write(
                self.offset(cluster),
                stream.to_cluster(self.geometry.salt, cluster, used),
            )?;
        }
        Ok(places)
    }

    /// Stores whole `pages`, and returns where each went. As soon as a page is placed, the one that
    /// it replaces, in `old`, is released, so rewriting a file does not double it.
    pub fn place(
        &mut self,
        draft: &mut Draft,
        pages: &[u8],
        old: &[Option<Place>],
    ) -> Result<Vec<Place>> {
        let mut places = self.fill_candidate(draft, pages)?;
        old[..places.len()].iter().flatten().try_for_each(|&old| self.release(draft, old))?;
        let codec = self.codec;
        let groups = pages[places.len() * PAGE..].par_chunks(GROUP_PAGES * PAGE);
        for (count, stream) in
            groups.flat_map_iter(|group| cluster::pack(codec, group)).collect::<Vec<_>>()
        {
            let cluster = self.allocate(draft)?;
            let bytes = match &stream {
                Some(stream) => {
                    self.candidate = cluster;
                    stream.to_cluster(self.geometry.salt, cluster, u8::MAX >> (SLOTS - count))
                }
                None => cluster::uncompressed(&pages[places.len() * PAGE..][..PAGE]),
            };
            draft.write(self.offset(cluster), bytes)?;
            old[places.len()..][..count]
                .iter()
                .flatten()
                .try_for_each(|&old| self.release(draft, old))?;
            places.extend((0..count).map(|slot| Place {
                cluster,
                slot,
                compressed: stream.is_some(),
            }));
        }
        Ok(places)
    }
}
