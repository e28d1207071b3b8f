//! The location of a packed file's data in its pack.

use serde::{Deserialize, Serialize};

use super::{Checksum, PAGE, SECTOR};

/// A larger file gains little from being compressed together with others, and is cut into pieces.
pub(crate) const MAX_MEMBER: u64 = 256 << 10;
pub(crate) const PACK_ID_BITS: u32 = 40;
/// The widths of the fields in bits, from first to last. Together they fit in an ext4 inode, beside a ctime.
const WIDTHS: [u32; 5] = [PACK_ID_BITS, 24, 20, 12, 32];

/// Set in the bits of a pooled member. In those of format 1 it would make the size impossible.
const POOLED: u128 = 1 << 63;
pub(crate) const MAX_POOLED: u64 = (1 << 40) - 1;
/// The ratio of a member that takes as many bytes as it has.
pub(crate) const MAX_RATIO: u8 = 127;
/// A pooled member's stub is shorter than any backing file in layout 6.
const POOLED_STUBS: u64 = 63;

/// A slot of a pack in the pool.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub(crate) struct Address {
    pub pack: u32,
    pub slot: u16,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Member {
    /// Its pack is in the store's pool. If not, that has format 1 and lies beside it.
    pub is_pooled: bool,
    pub pack: u64,
    /// Its slot, or in format 1 where it begins in the pack's data.
    pub offset: u64,
    pub size: u64,
    /// Its share of the disk space: as a ratio to its size, or in format 1 in units of 512 bytes.
    pub sectors: u16,
    /// A keyed hash that only somebody who can read the pack can compute, so a mark cannot be forged.
    pub tag: u32,
}

impl Member {
    pub fn pooled(Address { pack, slot }: Address, size: u64, ratio: u8, tag: u32) -> Self {
        let sectors = (ratio & MAX_RATIO).into();
        Self { is_pooled: true, pack: pack.into(), offset: slot.into(), size, sectors, tag }
    }

    pub fn address(self) -> Option<Address> {
        self.is_pooled.then_some(Address { pack: self.pack as u32, slot: self.offset as u16 })
    }

    pub fn to_bits(self) -> u128 {
        if self.is_pooled {
            let low = u64::from(self.sectors) << 56 | self.offset << 40 | self.size;
            return u128::from(self.pack << 32 | u64::from(self.tag)) << 64
                | POOLED
                | u128::from(low);
        }
        let fields = [self.pack, self.offset, self.size, self.sectors.into(), self.tag.into()];
        fields.iter().zip(WIDTHS).fold(0, |bits, (&field, width)| bits << width | u128::from(field))
    }

    pub fn from_bits(mut bits: u128) -> Option<Self> {
        if bits & POOLED != 0 {
            let address = Address { pack: (bits >> 96) as u32, slot: (bits >> 40) as u16 };
            let (size, ratio, tag) =
                (bits as u64 & MAX_POOLED, (bits >> 56) as u8, (bits >> 64) as u32);
            return (size > 0).then_some(Self::pooled(address, size, ratio, tag));
        }
        let [pack, offset, size, sectors, tag] = WIDTHS.map(|width| {
            let field = (bits >> (u128::BITS - width)) as u64;
            bits <<= width;
            field
        });
        let (sectors, tag) = (sectors as u16, tag as u32);
        (size <= MAX_MEMBER).then_some(Self { is_pooled: false, pack, offset, size, sectors, tag })
    }

    /// The length of the stub, the hole that the member's inode holds. It is never 0, which would be an empty
    /// file, nor the member's size. Another file of zeros under the same name is unlikely to have it.
    pub fn stub_len(self) -> u64 {
        let place = [self.pack, self.offset, self.size].map(u64::to_le_bytes);
        let checksum = u64::from(Checksum::of(place.as_flattened()).0);
        if self.is_pooled {
            let len = |checksum| 3 + 2 * (checksum % POOLED_STUBS);
            return len(checksum + u64::from(len(checksum) == self.size));
        }
        let len = (checksum % PAGE as u64) | 1;
        if len == self.size { len ^ 2 } else { len }
    }

    /// Its share of the pack's disk space, in bytes.
    pub fn share(self) -> u64 {
        match self.is_pooled {
            true => (self.size * u64::from(self.sectors) / u64::from(MAX_RATIO)).max(1),
            false => u64::from(self.sectors) * SECTOR,
        }
    }

    pub fn is_pooled_stub_len(len: u64) -> bool {
        (3..=1 + 2 * POOLED_STUBS).contains(&len) && len % 2 == 1
    }

    pub fn is_stub_len(len: u64) -> bool {
        len < PAGE as u64 && len % 2 == 1
    }
}
