//! The layout's fields in the header.

use std::ops::Range;

use byteorder::{ByteOrder, LE};

use super::leaf::Tally;
use super::usage::SEGMENT;
use crate::error::{Error, Result};
use crate::format::PAGE;
use crate::layout::tree::Pointer;

pub(in crate::layout) const ROOT_LEN: usize = 78;
/// The root of a file that has been made to lie over a member is this much longer.
pub(in crate::layout) const BASE_LEN: usize = 16;
const WINDOW_LOGS: Range<u8> = 20..23;

#[derive(Clone, Debug, Default)]
pub(super) struct Root {
    pub top: Pointer,
    pub height: u8,
    /// How many logical bytes a leaf covers. No chunk crosses a window's boundary.
    pub window: u64,
    pub generation: u32,
    /// The bytes of all chunks and index nodes.
    pub used: u64,
    pub tally: Tally,
    pub cursors: [u64; 2],
    pub table: Pointer,
    /// Logical bytes that lie plain at the same offset of the backing file, under all chunks.
    pub raw: Range<u64>,
    /// The bits of the member that has those bytes instead, or 0. `None` if the root has no room for them.
    pub base: Option<u128>,
    /// During a conversion: the first window whose chunks may not have the header's codec and block size yet.
    pub recode_from: Option<u64>,
}

pub(in crate::layout) fn base_in(root: &[u8]) -> Option<u128> {
    root.get(ROOT_LEN..)?.try_into().ok().map(u128::from_le_bytes)
}

impl Root {
    /// If the header has no window size yet, picks one of at least `block_size`.
    pub fn decode(bytes: &[u8], block_size: u64, body: Range<u64>) -> Result<Self> {
        let window = match bytes[14] {
            0 => block_size.max(SEGMENT),
            log if WINDOW_LOGS.contains(&log) => 1 << log,
            log => return Err(Error::Newer(format!("windows of 2^{log} bytes"))),
        };
        let root = Self {
            top: Pointer::decode(bytes),
            height: bytes[13],
            window,
            generation: LE::read_u32(&bytes[15..]),
            used: LE::read_u48(&bytes[19..]),
            tally: Tally {
                hidden: LE::read_u48(&bytes[25..]),
                chunks: LE::read_u32(&bytes[31..]),
                patches: LE::read_u32(&bytes[35..]),
            },
            cursors: [39, 45].map(|field| LE::read_u48(&bytes[field..])),
            table: Pointer::decode(&bytes[51..]),
            raw: u64::from(LE::read_u32(&bytes[64..])) * window..LE::read_u48(&bytes[68..]),
            base: base_in(bytes),
            recode_from: u64::from(LE::read_u32(&bytes[74..])).checked_sub(1),
        };
        let is_inside = |offset: &u64| *offset == 0 || (body.start..=body.end).contains(offset);
        let is_sound = block_size <= window
            && root.cursors.iter().all(is_inside)
            && (root.raw.is_empty() || (root.raw.start > 0 && root.raw.end <= body.end));
        if is_sound { Ok(root) } else { Err(Error::damaged("the header's root is impossible")) }
    }

    pub fn encode(&self) -> Vec<u8> {
        let six = |number: u64| number.to_le_bytes().into_iter().take(6);
        let raw = if self.raw.is_empty() { 0..0 } else { self.raw.clone() };
        let mut bytes = Vec::with_capacity(ROOT_LEN);
        self.top.encode(&mut bytes);
        bytes.extend([self.height, self.window.ilog2() as u8]);
        bytes.extend(self.generation.to_le_bytes());
        bytes.extend([self.used, self.tally.hidden].into_iter().flat_map(six));
        bytes
            .extend([self.tally.chunks, self.tally.patches].into_iter().flat_map(u32::to_le_bytes));
        bytes.extend(self.cursors.into_iter().flat_map(six));
        self.table.encode(&mut bytes);
        bytes.extend(((raw.start / self.window) as u32).to_le_bytes());
        bytes.extend(six(raw.end));
        bytes.extend(self.recode_from.map_or(0, |window| window as u32 + 1).to_le_bytes());
        bytes.extend(self.base.iter().flat_map(|_| self.member().unwrap_or(0).to_le_bytes()));
        bytes
    }

    /// The member that has the plain bytes, while there are any.
    pub fn member(&self) -> Option<u128> {
        self.base.filter(|&bits| bits != 0 && !self.raw.is_empty())
    }

    pub fn window_pages(&self) -> u64 {
        self.window / PAGE as u64
    }

    /// Whether part of `window` is still plain.
    pub fn is_raw(&self, window: u64) -> bool {
        !self.raw.is_empty()
            && (self.raw.start / self.window..self.raw.end.div_ceil(self.window)).contains(&window)
    }
}
