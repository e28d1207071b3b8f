//! Moving one file's bytes into or out of a backing file. Holes stay holes.

use std::fs::File;
use std::io::{self, Read, Write};
use std::ops::Range;
use std::os::fd::AsFd;
use std::path::Path;
use std::sync::Arc;

use rayon::prelude::*;
use rustix::fs::FileType;

use super::sink::Sink;
use super::tree::{Naming, NewEntry, Tree};
use super::{DirTree, Meta};
use crate::error::Result;
use crate::file::{BackingFile, Cache};
use crate::format::Settings;
use crate::storage::{STREAM_STEP, Storage};

/// Called with the length in bytes of each step.
pub(crate) type Progress<'a> = &'a dyn Fn(u64);

/// Bytes that can be read at any offset.
pub(crate) trait Source {
    fn size(&self) -> Result<u64>;

    /// The first range of data at or after `offset`, skipping holes.
    fn data_from(&self, offset: u64) -> Result<Option<Range<u64>>>;

    fn fill(&self, offset: u64, buf: &mut [u8]) -> Result<()>;

    fn step(&self) -> usize {
        STREAM_STEP as usize
    }
}

/// A file's stored bytes, not decoded.
pub(crate) struct Stored<'a>(pub &'a dyn Storage);

impl Source for Stored<'_> {
    fn size(&self) -> Result<u64> {
        Ok(self.0.len()?)
    }

    fn data_from(&self, offset: u64) -> Result<Option<Range<u64>>> {
        let Some(start) = self.0.next_data(offset)? else { return Ok(None) };
        Ok(Some(start..self.0.next_hole(start)?))
    }

    fn fill(&self, offset: u64, buf: &mut [u8]) -> Result<()> {
        Ok(self.0.read_at(offset, buf)?)
    }
}

/// How many bytes one thread decodes at a time.
fn share(file: &BackingFile) -> usize {
    file.settings().map_or(0, Settings::block_size).max(256 << 10) as usize
}

impl Source for BackingFile {
    fn size(&self) -> Result<u64> {
        Ok(self.size())
    }

    fn data_from(&self, offset: u64) -> Result<Option<Range<u64>>> {
        let Some(mut data) = self.next_data(offset)? else { return Ok(None) };
        while data.end - data.start < self.step() as u64
            && let Some(more) = self.next_data(data.end)?.filter(|more| more.start == data.end)
        {
            data.end = more.end;
        }
        Ok(Some(data))
    }

    fn fill(&self, offset: u64, buf: &mut [u8]) -> Result<()> {
        let share = share(self);
        buf.par_chunks_mut(share).enumerate().try_for_each(|(index, part)| {
            self.read_at(offset + (index * share) as u64, part).map(drop)
        })
    }

    fn step(&self) -> usize {
        (share(self) * rayon::current_num_threads()).clamp(4 << 20, 64 << 20)
    }
}

/// Whether both have the same bytes. It skips the holes that they share.
pub(crate) fn are_equal(one: &dyn Source, other: &dyn Source) -> Result<bool> {
    let (size, mut offset) = (one.size()?, 0);
    if size != other.size()? {
        return Ok(false);
    }
    let start = |data: Option<Range<u64>>| data.map_or(size, |data| data.start);
    loop {
        offset = start(one.data_from(offset)?).min(start(other.data_from(offset)?));
        if offset >= size {
            return Ok(true);
        }
        let len = (size - offset).min(STREAM_STEP) as usize;
        let (mut first, mut second) = (vec![0; len], vec![0; len]);
        one.fill(offset, &mut first).and_then(|()| other.fill(offset, &mut second))?;
        if first != second {
            return Ok(false);
        }
        offset += len as u64;
    }
}

/// Passes each data range of `source` to `take`, in order, skipping holes. Returns the size.
fn for_each_stretch(
    source: &dyn Source,
    progress: Progress,
    mut take: impl FnMut(u64, &[u8]) -> Result<()>,
) -> Result<u64> {
    let size = source.size()?;
    let mut buf = vec![0; size.min(source.step() as u64) as usize];
    let mut offset = 0;
    // Some filesystems search for the next hole page by page, so each range is asked for only once.
    while let Some(data) = source.data_from(offset)?.filter(|data| data.start < data.end.min(size))
    {
        offset = data.end.min(size);
        for start in (data.start..offset).step_by(buf.len()) {
            let len = (offset - start).min(buf.len() as u64);
            source.fill(start, &mut buf[..len as usize])?;
            take(start, &buf[..len as usize])?;
            progress(len);
        }
    }
    Ok(size)
}

/// Copies `source` into the empty `target`.
pub(crate) fn copy_to_storage(
    source: &dyn Source,
    target: &dyn Storage,
    progress: Progress,
) -> Result<()> {
    let size =
        for_each_stretch(source, progress, |offset, data| Ok(target.write_at(offset, data)?))?;
    Ok(target.set_len(size)?)
}

pub(crate) fn copy_stored(
    source: &dyn Storage,
    target: &dyn Storage,
    progress: Progress,
) -> Result<()> {
    copy_to_storage(&Stored(source), target, progress)
}

fn copy_to_stream(source: &dyn Source, mut out: impl Write, progress: Progress) -> Result<()> {
    let mut written = 0;
    let mut write = |offset: u64, data: &[u8]| {
        io::copy(&mut io::repeat(0).take(offset - written), &mut out)?;
        written = offset + data.len() as u64;
        Ok(out.write_all(data)?)
    };
    let size = for_each_stretch(source, progress, &mut write)?;
    write(size, &[])
}

/// What a backing file is made from.
pub(crate) enum Input<'a> {
    Source(&'a dyn Source),
    Stream(&'a File),
}

pub(crate) fn compress(
    input: &Input,
    target: Arc<dyn Storage>,
    settings: Settings,
    progress: Progress,
) -> Result<()> {
    let mut file = BackingFile::create(target.clone(), settings, &Cache::default())?;
    match *input {
        Input::Source(source) => {
            let size =
                for_each_stretch(source, progress, |offset, data| file.write_at(offset, data))?;
            if size > file.size() {
                file.set_size(size)?;
            }
        }
        Input::Stream(stream) => loop {
            let mut data = Vec::with_capacity(STREAM_STEP as usize);
            if stream.take(STREAM_STEP).read_to_end(&mut data)? == 0 {
                break;
            }
            file.write_at(file.size(), &data)?;
            progress(data.len() as u64);
        },
    }
    file.settle()
}

/// `path` opened for reading if it can only be read in order: `-`, a pipe, a device, or a file that
/// claims to be empty, as those of /proc do.
pub(crate) fn open_stream(path: &Path) -> Result<Option<File>> {
    if path == Path::new("-") {
        return Ok(Some(io::stdin().as_fd().try_clone_to_owned()?.into()));
    }
    let meta = path.metadata()?;
    let has_hidden_content = || {
        meta.len() == 0
            && File::open(path)
                .and_then(|mut file| file.read(&mut [0]))
                .is_ok_and(|count| count > 0)
    };
    Ok((!meta.is_dir() && (!meta.is_file() || has_hidden_content()))
        .then(|| File::open(path))
        .transpose()?)
}

/// Metadata for a new file that has no source file to copy it from.
pub(crate) fn fresh_file() -> Meta {
    Meta::fresh(FileType::RegularFile, 0o666)
}

/// Makes the file `path`, whole or not at all.
pub(crate) fn make_file(
    path: &Path,
    meta: &Meta,
    replace: bool,
    fill: &mut dyn FnMut(Arc<dyn Storage>) -> Result<()>,
) -> Result<()> {
    let (tree, name) = DirTree::around(path)?;
    if name.is_root() {
        return Err(rustix::io::Errno::ISDIR.into());
    }
    tree.make(&name, meta, NewEntry::File(fill), Naming { replace, sync: true })
}

/// Writes `source` to `path`, which may be a [`Sink`].
pub(crate) fn deliver(
    source: &dyn Source,
    path: &Path,
    meta: &Meta,
    replace: bool,
    progress: Progress,
) -> Result<()> {
    match Sink::at(path) {
        Some(sink) => copy_to_stream(source, sink.open()?, progress),
        None => make_file(path, meta, replace, &mut |target| {
            copy_to_storage(source, &*target, progress)
        }),
    }
}
