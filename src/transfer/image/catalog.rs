//! The inodes of an image. Its catalog is the allocation bitmap followed by the inodes.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::io::{self, Read};
use std::os::unix::ffi::{OsStrExt, OsStringExt};

use byteorder::{LE, ReadBytesExt};
use rustix::fs::FileType;

use super::space::{Bitmap, CHUNK};
use crate::error::{Error, Result};
use crate::sys;
use crate::transfer::{Meta, Name};

/// Maps `len` chunks of a file, from `first` on, to consecutive chunks of the image, from `chunk` on.
#[derive(Clone, Copy, Debug)]
pub(super) struct Run {
    pub first: u32,
    pub chunk: u32,
    pub len: u32,
}

#[derive(Clone, Debug)]
pub(super) struct Inode {
    pub meta: Meta,
    /// What a symbolic link points to.
    pub target: OsString,
    pub runs: Vec<Run>,
}

pub(super) type Inodes = BTreeMap<Name, Inode>;

impl Inode {
    pub fn new(meta: Meta) -> Self {
        Self {
            meta: Meta { len: 0, identity: None, ..meta },
            target: OsString::new(),
            runs: Vec::new(),
        }
    }
}

fn impossible() -> Error {
    Error::damaged("the image's catalog has an impossible entry")
}

pub(super) fn encode(inodes: &Inodes) -> Vec<u8> {
    let mut bytes = Vec::new();
    for (name, Inode { meta, target, runs }) in inodes {
        for text in [name.as_path().as_os_str(), target] {
            bytes.extend((text.len() as u32).to_le_bytes());
            bytes.extend(text.as_bytes());
        }
        bytes.extend(
            [meta.kind.as_raw_mode() | meta.mode, meta.uid, meta.gid]
                .into_iter()
                .flat_map(u32::to_le_bytes),
        );
        for (seconds, nanos) in [meta.accessed, meta.modified].map(sys::split_time) {
            bytes.extend(seconds.to_le_bytes());
            bytes.extend(nanos.to_le_bytes());
        }
        bytes.extend([meta.len, meta.rdev].into_iter().flat_map(u64::to_le_bytes));
        bytes.extend((runs.len() as u32).to_le_bytes());
        bytes.extend(
            runs.iter().flat_map(|run| [run.first, run.chunk, run.len]).flat_map(u32::to_le_bytes),
        );
    }
    bytes
}

fn read_inode(bytes: &mut &[u8]) -> io::Result<(OsString, Inode)> {
    let mut text = || {
        let (len, mut text) = (bytes.read_u32::<LE>()?, Vec::new());
        bytes.take(len.into()).read_to_end(&mut text)?;
        io::Result::Ok(OsString::from_vec(text))
    };
    let (name, target) = (text()?, text()?);
    let (mode, uid, gid) =
        (bytes.read_u32::<LE>()?, bytes.read_u32::<LE>()?, bytes.read_u32::<LE>()?);
    let mut time = || {
        sys::join_time(bytes.read_i64::<LE>()?, bytes.read_u32::<LE>()?)
            .ok_or(io::Error::from(io::ErrorKind::InvalidData))
    };
    let (accessed, modified) = (time()?, time()?);
    let (len, rdev) = (bytes.read_u64::<LE>()?, bytes.read_u64::<LE>()?);
    let meta = Meta {
        xattrs: None,
        links: 1,
        kind: FileType::from_raw_mode(mode),
        mode: mode & 0o7777,
        uid,
        gid,
        accessed,
        modified,
        len,
        rdev,
        on_disk: 0,
        identity: None,
    };
    let mut runs = Vec::new();
    for _ in 0..bytes.read_u32::<LE>()? {
        runs.push(Run {
            first: bytes.read_u32::<LE>()?,
            chunk: bytes.read_u32::<LE>()?,
            len: bytes.read_u32::<LE>()?,
        });
    }
    Ok((name, Inode { meta, target, runs }))
}

pub(super) fn decode(mut bytes: &[u8]) -> Result<Inodes> {
    let mut inodes = Inodes::new();
    while !bytes.is_empty() {
        let (path, inode) = read_inode(&mut bytes).map_err(|_| impossible())?;
        let name = Name::parse(OsStr::new(&path).as_ref()).map_err(|_| impossible())?;
        let is_dir = |inode: &Inode| inode.meta.kind == FileType::Directory;
        let has_parent = name
            .split()
            .map_or(is_dir(&inode), |(parent, _)| inodes.get(&parent).is_some_and(is_dir));
        if !has_parent
            || inode.meta.kind == FileType::Unknown
            || inodes.insert(name, inode).is_some()
        {
            return Err(impossible());
        }
    }
    if inodes.is_empty() { Err(impossible()) } else { Ok(inodes) }
}

/// The bitmap of an image of `chunks` chunks that holds `inodes`, and its catalog in `own`. Fails
/// if a chunk is outside the image or its file, or is used twice.
pub(super) fn bitmap_of(inodes: &Inodes, own: &[u32], chunks: u32) -> Result<Bitmap> {
    let mut bitmap = Bitmap::new(chunks);
    let mut take = |chunk: u64| -> Result<()> {
        let chunk = u32::try_from(chunk)
            .ok()
            .filter(|&chunk| chunk < chunks && !bitmap.get(chunk))
            .ok_or_else(impossible)?;
        bitmap.set(chunk, true);
        Ok(())
    };
    for inode in inodes.values() {
        let file_chunks = inode.meta.len.div_ceil(CHUNK as u64);
        if file_chunks > u32::MAX.into()
            || inode.runs.iter().any(|run| u64::from(run.first) + u64::from(run.len) > file_chunks)
        {
            return Err(impossible());
        }
        inode
            .runs
            .iter()
            .flat_map(|run| u64::from(run.chunk)..u64::from(run.chunk) + u64::from(run.len))
            .try_for_each(&mut take)?;
    }
    own.iter().try_for_each(|&chunk| take(chunk.into()))?;
    Ok(bitmap)
}
