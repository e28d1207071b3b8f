//! The bytes of the file of names, and what is kept of them in memory.

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use bytes::{Buf, BufMut};
use rustix::fs::OFlags;

use super::FILE;
use crate::format::{Address, Checksum};
use crate::pack::shelf::Shelf;

/// The most logical bytes in a frame, unless it has a single path.
const FRAME: usize = 256 << 10;
const MAX_FRAME: usize = 4 << 20;
/// How many entries are kept unsorted.
const MOST_RECENT: usize = 1 << 16;

/// A path in the store, and the member that it has.
pub(crate) type Record = (PathBuf, Address);

fn key(path: &Path) -> u64 {
    (&blake3::hash(path.as_os_str().as_bytes()).as_bytes()[..]).get_u64_le()
}

pub(super) fn encode(records: &[Record]) -> io::Result<Vec<u8>> {
    let (mut frames, mut plain) = (Vec::new(), Vec::new());
    for (number, (path, address)) in records.iter().enumerate() {
        plain.put_u32_le(address.pack);
        plain.put_u16_le(address.slot);
        plain.put_slice(path.as_os_str().as_bytes());
        plain.put_u8(0);
        if plain.len() >= FRAME || number + 1 == records.len() {
            let stored = zstd::bulk::compress(&std::mem::take(&mut plain), 3)?;
            frames.put_u32_le(stored.len() as u32);
            frames.put_u32_le(Checksum::of(&stored).0);
            frames.extend(stored);
        }
    }
    Ok(frames)
}

/// Calls `visit` with the stored bytes of each frame, up to the first bad one. Returns where they end.
pub(super) fn each_frame(file: &File, mut visit: impl FnMut(&[u8])) -> u64 {
    let (mut at, mut head) = (0, [0; 8]);
    while file.read_exact_at(&mut head, at).is_ok() {
        let (len, checksum) = ((&head[..]).get_u32_le() as usize, (&head[4..]).get_u32_le());
        let mut stored = vec![0; len.min(MAX_FRAME)];
        if len == 0
            || file.read_exact_at(&mut stored, at + 8).is_err()
            || !Checksum::of(&stored).matches(checksum)
        {
            break;
        }
        visit(&stored);
        at += 8 + len as u64;
    }
    at
}

/// The last record for each path, by the path's hash.
#[derive(Default)]
pub(super) struct Loaded {
    sorted: Vec<(u64, Address)>,
    recent: HashMap<u64, Address>,
    pub is_whole: bool,
}

impl Loaded {
    pub fn read(shelf: &Shelf) -> Self {
        let mut loaded = Self::default();
        let Ok(file) = shelf.open_file(FILE, OFlags::RDONLY) else { return loaded };
        let end = each_frame(&file, |stored| {
            let plain = zstd::bulk::decompress(stored, MAX_FRAME).unwrap_or_default();
            let mut rest = &plain[..];
            while let Some(len) = rest.iter().skip(6).position(|&byte| byte == 0) {
                let address = Address { pack: rest.get_u32_le(), slot: rest.get_u16_le() };
                loaded.insert(std::ffi::OsStr::from_bytes(&rest[..len]).as_ref(), address);
                rest.advance(len + 1);
            }
        });
        Self { is_whole: file.metadata().is_ok_and(|it| it.len() == end), ..loaded }
    }

    pub fn insert(&mut self, path: &Path, address: Address) {
        self.recent.insert(key(path), address);
        if self.recent.len() >= MOST_RECENT.max(self.sorted.len() / 8) {
            self.sorted.retain(|(key, _)| !self.recent.contains_key(key));
            self.sorted.reserve_exact(self.recent.len());
            self.sorted.extend(self.recent.drain());
            self.sorted.sort_unstable();
        }
    }

    pub fn get(&self, path: &Path) -> Option<Address> {
        let key = key(path);
        let sorted = || self.sorted.binary_search_by_key(&key, |it| it.0).ok();
        self.recent.get(&key).copied().or_else(|| Some(self.sorted[sorted()?].1))
    }
}
