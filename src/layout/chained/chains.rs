//! The fragments of chained chunks, and the links between them.

use bytes::Bytes;

use crate::error::{Error, Result};
use crate::format::Checksum;
use crate::journal::{Body, Draft};
use crate::layout::frame::{HEAD_LEN, Head};
use crate::layout::tree::Pointer;
use crate::layout::{Chunk, Geometry};

pub(super) const LINK_LEN: u64 = Pointer::LEN as u64;
/// A chunk that would need more fragments is rewritten whole at the body's end, so a read costs few seeks.
const MAX_FRAGMENTS: usize = 16;

/// Space for part of a frame, followed by the link to the rest.
#[derive(Clone, Copy)]
pub(super) struct Fragment {
    pub offset: u64,
    pub space: usize,
}

impl Fragment {
    pub fn at(pointer: Pointer) -> Self {
        Self { offset: pointer.place, space: pointer.extra as usize }
    }

    pub fn link_offset(self) -> u64 {
        self.offset + self.space as u64
    }

    pub fn end(self) -> u64 {
        self.link_offset() + LINK_LEN
    }
}

/// Reads and writes chains of fragments. The index that points to them is separate.
pub(super) struct Chains {
    pub geometry: Geometry,
    pub waste: u64,
}

impl Chains {
    fn link_checksum(&self, from: Fragment, to: Fragment) -> Checksum {
        self.geometry
            .salt
            .sum(from.link_offset(), &to.offset.to_le_bytes())
            .and(&(to.space as u32).to_le_bytes())
    }

    fn encode_link(&self, from: Fragment, to: Option<Fragment>) -> Vec<u8> {
        let link = to.map(|to| Pointer {
            place: to.offset,
            extra: to.space as u32,
            checksum: self.link_checksum(from, to).0,
        });
        let mut bytes = Vec::new();
        link.unwrap_or_default().encode(&mut bytes);
        bytes
    }

    /// The fragment after `from`, unless its link is empty or damaged. Links only lead forward.
    pub fn follow(&self, from: Fragment, link: &[u8]) -> Option<Fragment> {
        let link = Pointer::decode(link);
        let to = Fragment::at(link);
        (to.offset >= from.end() && self.link_checksum(from, to).matches(link.checksum))
            .then_some(to)
    }

    /// Every fragment that can be reached from `first`, including those now unused.
    pub fn fragments(&self, body: &Body, first: Pointer) -> Result<Vec<Fragment>> {
        let mut fragments = Vec::new();
        let mut next =
            Some(Fragment::at(first)).filter(|first| first.offset >= self.geometry.start);
        while let Some(fragment) =
            next.filter(|next| next.end() <= body.end() && fragments.len() < MAX_FRAGMENTS)
        {
            fragments.push(fragment);
            next = self.follow(fragment, &body.read(fragment.link_offset(), Pointer::LEN)?);
        }
        Ok(fragments)
    }

    pub fn head(&self, body: &Body, block: u64, first: Pointer) -> Result<Head> {
        Head::expect(self.geometry, &body.read(first.place, HEAD_LEN)?, block, first.checksum)
    }

    pub fn read(&self, body: &Body, block: u64, first: Pointer) -> Result<Chunk> {
        let mut fragment = Fragment::at(first);
        let mut frame = body.read(fragment.offset, fragment.space + Pointer::LEN)?;
        let head = Head::expect(self.geometry, &frame, block, first.checksum)?;
        for _ in 1..MAX_FRAGMENTS {
            let held = frame.len() - Pointer::LEN;
            if held >= head.frame_len() {
                break;
            }
            fragment = self
                .follow(fragment, &frame[held..])
                .ok_or_else(|| Error::damaged("a chunk's chain is broken"))?;
            frame.truncate(held);
            frame.extend(body.read(fragment.offset, fragment.space + Pointer::LEN)?);
        }
        head.chunk(frame)
    }

    /// The fragments from `first` on, and the bytes that a fresh copy of their chunk would take.
    fn examine(&self, body: &Body, block: u64, first: Pointer) -> Result<(Vec<Fragment>, usize)> {
        if first.is_null() || (first.extra as usize) < HEAD_LEN {
            return Ok((Vec::new(), 0));
        }
        let frame_len =
            self.head(body, block, first).map_or(first.extra as usize, |head| head.frame_len());
        Ok((self.fragments(body, first)?, frame_len + Pointer::LEN))
    }

    /// Frees a whole chain.
    pub fn release(&mut self, draft: &mut Draft, block: u64, first: Pointer) -> Result<()> {
        let (fragments, fresh_len) = self.examine(draft, block, first)?;
        // The chain's space beyond `fresh_len` already counts as waste.
        self.waste += fresh_len as u64;
        fragments.iter().for_each(|fragment| draft.release_data(fragment.offset..fragment.end()));
        Ok(())
    }

    /// Fits `fragments` to a frame of `len` bytes.
    fn make_space(draft: &mut Draft, fragments: &mut Vec<Fragment>, len: usize) {
        let space: usize = fragments.iter().map(|fragment| fragment.space).sum();
        let count = fragments.len();
        match fragments.last_mut() {
            // The file's last fragment grows and shrinks in place, so appends leave no chains.
            Some(last) if last.end() == draft.end() && len + last.space > space => {
                last.space = last.space + len - space
            }
            _ if len <= space => return,
            Some(_) if count < MAX_FRAGMENTS => {
                // A new fragment gets at least 1/64 of the chunk's space, rising to a quarter as the
                // chain lengthens, so a chunk that keeps growing needs few fragments.
                let spare = space >> 7usize.saturating_sub(count).max(2);
                fragments.push(Fragment { offset: draft.end(), space: (len - space).max(spare) });
            }
            _ => *fragments = vec![Fragment { offset: draft.end(), space: len }],
        }
        if let Some(last) = fragments.last() {
            draft.set_end(last.end());
        }
    }

    pub fn write(
        &mut self,
        draft: &mut Draft,
        block: u64,
        old: Pointer,
        chunk: &Chunk,
    ) -> Result<Pointer> {
        let (head, head_bytes) = Head::new(self.geometry, block, chunk);
        let (mut fragments, old_len) = self.examine(draft, block, old)?;
        // Release all old fragments. The writes below take back the parts that stay in use.
        fragments.iter().for_each(|fragment| draft.release(fragment.offset..fragment.end()));
        let old_end = draft.end();
        Self::make_space(draft, &mut fragments, head.frame_len());
        // Waste is the body's growth minus the frame's growth.
        let fresh_len = (head.frame_len() + Pointer::LEN) as u64;
        self.waste =
            (self.waste + draft.end() + old_len as u64).saturating_sub(old_end + fresh_len);

        draft.write(fragments[0].offset, head_bytes)?;
        let (mut rest, mut skip): (Bytes, _) = (chunk.data.clone(), HEAD_LEN);
        for (index, &fragment) in fragments.iter().enumerate() {
            let part = rest.split_to(rest.len().min(fragment.space - skip));
            draft.write(fragment.offset + skip as u64, part)?;
            draft.write(
                fragment.link_offset(),
                self.encode_link(fragment, fragments.get(index + 1).copied()),
            )?;
            skip = 0;
        }
        Ok(Pointer {
            place: fragments[0].offset,
            extra: fragments[0].space as u32,
            checksum: head.checksum,
        })
    }
}
