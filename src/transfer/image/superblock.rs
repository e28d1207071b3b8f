//! The superblock, and the two copies of the catalog that it points to.

use byteorder::{ByteOrder, LE};

use super::catalog::{self, Inodes};
use super::space::{self, Bitmap, CHUNK, FIRST_FREE, Space};
use crate::error::{Error, Result};
use crate::format::Checksum;
use crate::storage::Storage;

const MAGIC: &[u8; 8] = b"PLEATDSK";
const VERSION: u32 = 1;
const LEN: usize = 48;
/// A chunk of the catalog starts with the number of the next.
const PAYLOAD: usize = CHUNK - 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Superblock {
    pub chunks: u32,
    sequence: u64,
    catalog_len: u64,
    catalog_checksum: u32,
    /// The first chunk of each copy.
    catalogs: [u32; 2],
}

/// What a superblock describes.
pub(super) struct Contents {
    pub inodes: Inodes,
    pub in_use: Bitmap,
    /// One copy of the catalog does not verify.
    pub copy_damaged: bool,
}

fn read_slot(file: &dyn Storage, slot: u32) -> Option<[u8; LEN]> {
    let mut bytes = [0; LEN];
    file.read_at(space::offset(slot), &mut bytes).ok()?;
    bytes.starts_with(MAGIC).then_some(bytes)
}

impl Superblock {
    /// The superblock of an image that has had no commit yet.
    pub fn blank(chunks: u32) -> Self {
        Self { chunks, sequence: 0, catalog_len: 0, catalog_checksum: 0, catalogs: [0; 2] }
    }

    /// Whether `file` is an image, whole or damaged.
    pub fn is_in(file: &dyn Storage) -> bool {
        read_slot(file, 0).is_some()
            || Self::read(file, 1)
                .is_ok_and(|copy| file.len().is_ok_and(|len| len == space::offset(copy.chunks)))
    }

    fn read(file: &dyn Storage, slot: u32) -> Result<Self> {
        let bytes = read_slot(file, slot)
            .filter(|bytes| Checksum::of(&bytes[12..]).matches(LE::read_u32(&bytes[8..])))
            .ok_or_else(|| Error::damaged("the image's superblock fails its checksum"))?;
        let [version, chunks, catalog_checksum, first, second] =
            [12, 16, 20, 24, 28].map(|field| LE::read_u32(&bytes[field..]));
        if version != VERSION {
            return Err(Error::Newer(format!("image version {version}")));
        }
        let (sequence, catalog_len) = (LE::read_u64(&bytes[32..]), LE::read_u64(&bytes[40..]));
        Ok(Self { chunks, sequence, catalog_len, catalog_checksum, catalogs: [first, second] })
    }

    /// The newer of the two superblocks, and the state of the other: an error, or whether it is the same.
    pub fn load(file: &dyn Storage) -> Result<(Self, Result<bool>)> {
        let (newest, other) = match (Self::read(file, 0), Self::read(file, 1)) {
            (Err(error @ Error::Newer(_)), _) | (Err(error), Err(_)) => return Err(error),
            (Ok(first), Ok(second)) if second.sequence > first.sequence => (second, Ok(first)),
            (Ok(good), other) | (other, Ok(good)) => (good, other),
        };
        if newest.chunks > space::MAX_CHUNKS || newest.chunks <= FIRST_FREE {
            return Err(Error::damaged("the image has an impossible size"));
        }
        if space::offset(newest.chunks) > file.len()? {
            return Err(Error::damaged("the image is cut short"));
        }
        Ok((newest, other.map(|other| other == newest)))
    }

    /// Writes both slots in turn, so that one is always whole and at rest both are current.
    pub fn write(&self, file: &dyn Storage) -> Result<()> {
        let mut bytes = [0; LEN];
        bytes[..8].copy_from_slice(MAGIC);
        LE::write_u32_into(
            &[VERSION, self.chunks, self.catalog_checksum, self.catalogs[0], self.catalogs[1]],
            &mut bytes[12..32],
        );
        LE::write_u64_into(&[self.sequence, self.catalog_len], &mut bytes[32..]);
        let checksum = Checksum::of(&bytes[12..]);
        LE::write_u32(&mut bytes[8..], checksum.0);
        for slot in 0..FIRST_FREE {
            file.write_at(space::offset(slot), &bytes)?;
            file.sync()?;
        }
        Ok(())
    }

    fn read_catalog(&self, file: &dyn Storage, mut chunk: u32) -> Result<Vec<u8>> {
        let bad = || Error::damaged("the image's catalog fails its checksum");
        let (mut bytes, mut seen) = (Vec::new(), Bitmap::new(self.chunks));
        while (bytes.len() as u64) < self.catalog_len {
            if chunk >= self.chunks || seen.get(chunk) {
                return Err(bad());
            }
            seen.set(chunk, true);
            let mut part = [0; CHUNK];
            file.read_at(space::offset(chunk), &mut part)?;
            bytes.extend_from_slice(&part[4..]);
            chunk = LE::read_u32(&part);
        }
        bytes.truncate(self.catalog_len as usize);
        if Checksum::of(&bytes).matches(self.catalog_checksum) { Ok(bytes) } else { Err(bad()) }
    }

    pub fn contents(&self, file: &dyn Storage) -> Result<Contents> {
        let [first, second] = self.catalogs.map(|chunk| self.read_catalog(file, chunk));
        let copy_damaged = first.is_err() || second.is_err();
        let bytes = first.or(second)?;
        let (bitmap, inodes) =
            bytes.split_at_checked(self.chunks.div_ceil(8) as usize).unwrap_or_default();
        let inodes = catalog::decode(inodes)?;
        let of_files = catalog::bitmap_of(&inodes, &[], self.chunks)?;
        if of_files.0.iter().zip(bitmap).any(|(of_files, stored)| of_files & !stored != 0) {
            return Err(Error::damaged("the image's bitmap shows a file's chunk as free"));
        }
        Ok(Contents { inodes, in_use: Bitmap(bitmap.to_vec()), copy_damaged })
    }

    /// Writes a new catalog into free chunks, and then the superblock that points to it.
    pub fn commit(&self, space: &Space, inodes: &Inodes) -> Result<Self> {
        let encoded = catalog::encode(inodes);
        let count = (self.chunks.div_ceil(8) as usize + encoded.len()).div_ceil(PAYLOAD);
        let own =
            (0..2 * count).map(|_| space.allocate()).collect::<std::io::Result<Vec<u32>>>()?;
        let in_use = catalog::bitmap_of(inodes, &own, self.chunks)?;
        // Removing a file takes a new catalog too, so there must always be space for one.
        if ((self.chunks - in_use.count()) as usize) < own.len() {
            return Err(space::full().into());
        }
        let bytes = [&in_use.0[..], &encoded].concat();
        for copy in own.chunks(count) {
            for (index, part) in bytes.chunks(PAYLOAD).enumerate() {
                let next = copy.get(index + 1).copied().unwrap_or(0);
                space
                    .storage
                    .write_at(space::offset(copy[index]), &[&next.to_le_bytes(), part].concat())?;
            }
        }
        space.storage.sync()?;
        let next = Self {
            chunks: self.chunks,
            sequence: self.sequence.saturating_add(1),
            catalog_len: bytes.len() as u64,
            catalog_checksum: Checksum::of(&bytes).0,
            catalogs: [own[0], own[count]],
        };
        next.write(&*space.storage)?;
        space.note_commit(in_use);
        Ok(next)
    }
}
