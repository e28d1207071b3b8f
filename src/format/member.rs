//! The location of a packed file's data in its pack.

use super::{Checksum, PAGE, SECTOR};

/// A larger file gains little from being compressed together with others.
pub(crate) const MAX_MEMBER: u64 = 256 << 10;
pub(crate) const PACK_ID_BITS: u32 = 40;
/// The widths of the fields in bits, from first to last. Together they fit in an ext4 inode, beside a ctime.
const WIDTHS: [u32; 5] = [PACK_ID_BITS, 24, 20, 12, 32];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Member {
    pub pack: u64,
    /// Where the member begins in the pack's data.
    pub offset: u64,
    pub size: u64,
    /// Its share of the pack's disk space, in units of 512 bytes.
    pub sectors: u16,
    /// A keyed hash that only somebody who can read the pack can compute, so a mark cannot be forged.
    pub tag: u32,
}

impl Member {
    pub fn to_bits(self) -> u128 {
        let fields = [self.pack, self.offset, self.size, self.sectors.into(), self.tag.into()];
        fields.iter().zip(WIDTHS).fold(0, |bits, (&field, width)| bits << width | u128::from(field))
    }

    pub fn from_bits(mut bits: u128) -> Option<Self> {
        let [pack, offset, size, sectors, tag] = WIDTHS.map(|width| {
            let field = (bits >> (u128::BITS - width)) as u64;
            bits <<= width;
            field
        });
        let (sectors, tag) = (sectors as u16, tag as u32);
        (size <= MAX_MEMBER).then_some(Self { pack, offset, size, sectors, tag })
    }

    /// The length of the stub, the hole that the member's inode holds. It is never 0, which would be an empty
    /// file, nor the member's size. Another file of zeros under the same name is unlikely to have it.
    pub fn stub_len(self) -> u64 {
        let place = [self.pack, self.offset, self.size].map(u64::to_le_bytes);
        let len = (u64::from(Checksum::of(place.as_flattened()).0) % PAGE as u64) | 1;
        if len == self.size { len ^ 2 } else { len }
    }

    /// Its share of the pack's disk space, in bytes.
    pub fn share(self) -> u64 {
        u64::from(self.sectors) * SECTOR
    }

    pub fn is_stub_len(len: u64) -> bool {
        len < PAGE as u64 && len % 2 == 1
    }
}
