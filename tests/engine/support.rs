//! Data and settings that the engine's tests share.

use std::sync::Arc;

use pleatfs::{Algorithm, BackingFile, Cache, Codec, Damage, Extent, Settings};

pub use crate::engine::algorithms::ALGORITHMS;
use crate::engine::disk::Disk;

pub const MIB: usize = 1 << 20;

pub const CODECS: [Codec; 6] =
    [Codec::None, Codec::Lzw, Codec::ZSTD, Codec::Lz4, Codec::Words, Codec::Sixbit];

/// Settings with the smallest blocks, so that little data makes many of them.
pub fn small_blocks(algorithm: Algorithm, codec: Codec) -> Settings {
    Settings::new(algorithm, codec).with_block_size(4096).unwrap()
}

pub fn text(rng: &mut fastrand::Rng, len: usize) -> Vec<u8> {
    const WORDS: [&str; 12] = [
        "pleat ", "fold ", "the ", "of ", "block ", "chunk\n", "index ", "a ", "1963 ", "Journal ",
        "sync ", "tail ",
    ];
    let mut bytes = Vec::with_capacity(len + 8);
    while bytes.len() < len {
        bytes.extend_from_slice(WORDS[rng.usize(..WORDS.len())].as_bytes());
    }
    bytes.truncate(len);
    bytes
}

pub fn noise(rng: &mut fastrand::Rng, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    rng.fill(&mut bytes);
    bytes
}

pub fn read_all(file: &BackingFile) -> pleatfs::Result<Vec<u8>> {
    let mut bytes = vec![0xEE; file.size() as usize];
    assert_eq!(file.read_at(0, &mut bytes)?, bytes.len());
    Ok(bytes)
}

pub fn damage_in(disk: &Arc<Disk>) -> Vec<Damage> {
    pleatfs::check(disk.clone(), &|_| {}).unwrap()
}

/// A new file that holds `content`, at rest and synced.
pub fn stored(settings: Settings, content: &[u8]) -> (Arc<Disk>, BackingFile) {
    let disk = Disk::empty();
    let mut file = BackingFile::create(disk.clone(), settings, &Cache::default()).unwrap();
    store(&mut file, 0, content);
    file.sync().unwrap();
    (disk, file)
}

/// Writes `data` all the way into the layout.
pub fn store(file: &mut BackingFile, offset: usize, data: &[u8]) {
    file.write_at(offset as u64, data).unwrap();
    file.settle().unwrap();
}

pub fn open(disk: &Arc<Disk>) -> pleatfs::Result<BackingFile> {
    BackingFile::open(disk.clone(), &Cache::default())
}

pub fn open_as_mount(disk: &Arc<Disk>, cache: &Cache) -> pleatfs::Result<BackingFile> {
    BackingFile::open_unsynced(
        disk.clone(),
        &crate::storage::Inode::stat(&**disk)?,
        cache,
        Settings::default,
    )
}

pub fn content_of(disk: &Arc<Disk>) -> pleatfs::Result<Vec<u8>> {
    read_all(&open(disk)?)
}

/// The parts of the backing file, in the order in which they lie.
pub fn extents(file: &BackingFile) -> Vec<Extent> {
    let mut extents = Vec::new();
    file.survey(&mut |extent| extents.push(extent)).unwrap();
    extents.sort_by_key(|extent| extent.stored.start);
    extents
}

/// The library's own source: real text that is always at hand.
pub fn source_text() -> Vec<u8> {
    fn gather(path: &std::path::Path) -> Vec<u8> {
        let Ok(entries) = path.read_dir() else { return std::fs::read(path).unwrap() };
        let mut paths: Vec<_> = entries.map(|entry| entry.unwrap().path()).collect();
        paths.sort();
        paths.iter().flat_map(|path| gather(path)).collect()
    }
    gather(concat!(env!("CARGO_MANIFEST_DIR"), "/src").as_ref())
}

/// Puts `field` at `offset` of the header in `bytes`, and makes the header's checksum fit.
pub fn forge_header(bytes: &mut [u8], offset: usize, field: &[u8]) {
    bytes[offset..][..field.len()].copy_from_slice(field);
    let checksum = crc32c::crc32c(&bytes[12..52 + usize::from(bytes[13])]);
    bytes[8..12].copy_from_slice(&checksum.to_le_bytes());
}
