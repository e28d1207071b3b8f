//! Single files outside any store: backing files, and new disk images.

use std::fs::File;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, bail};

use super::image::Image;
use super::sink::Sink;
use super::stream::{Input, Stored, fresh_file};
use super::tree::Tree;
use super::{DirTree, Meta, stream};
use crate::console;
use crate::console::quoted;
use crate::error::{Error, Result};
use crate::file::{BackingFile, Cache};
use crate::storage::{FileStorage, Storage};
use crate::store::{Access, InheritedPolicy, Rule, StoreLock, parse_prefix};

/// A regular file's bytes, and the mode and times to pass on.
fn open_regular(path: &Path) -> Result<(Arc<dyn Storage>, Meta)> {
    let (tree, name) = DirTree::around(path)?;
    let meta = tree.stat(&name)?;
    Ok((
        tree.open(&name, Access::Read)?.storage,
        Meta { mode: meta.mode & 0o777, modified: meta.modified, ..fresh_file() },
    ))
}

pub(crate) fn encode(input: &Path, output: &Path, given: Rule, force: bool) -> Result<()> {
    let bar = console::progress(None);
    let write = |input: Input, meta: &Meta| {
        let prefix = output.file_name().map(parse_prefix).transpose()?.flatten();
        let settings = given.settings(InheritedPolicy::of_prefix(prefix.map(|it| it.algorithm)));
        let mut fill = |target| stream::compress(&input, target, settings, &|bytes| bar.inc(bytes));
        if Sink::at(output).is_none() {
            return stream::make_file(output, meta, force, &mut fill);
        }
        // The header is written last, so the whole file is spooled before any of it is sent.
        let spool = Arc::new(FileStorage::new(tempfile::tempfile()?));
        fill(spool.clone())?;
        stream::deliver(&Stored(&*spool), output, meta, force, &|_| {})
    };
    stream::open_stream(input).and_then(|stream| match stream {
        Some(stream) => write(Input::Stream(&stream), &fresh_file()),
        None => open_regular(input)
            .and_then(|(storage, meta)| write(Input::Source(&Stored(&*storage)), &meta)),
    })
}

fn spool(mut stream: File) -> Result<Arc<dyn Storage>> {
    let mut copy = tempfile::tempfile()?;
    std::io::copy(&mut stream, &mut copy)?;
    Ok(Arc::new(FileStorage::new(copy)))
}

pub(crate) fn decode(input: &Path, output: &Path, force: bool) -> Result<()> {
    let (_lock, (storage, meta)) = match stream::open_stream(input)? {
        Some(stream) => (None, (spool(stream)?, fresh_file())),
        None => (Some(StoreLock::acquire(input, Access::Read)?), open_regular(input)?),
    };
    let file = BackingFile::open(storage, &Cache::default())?;
    if file.settings().is_none() && file.size() > 0 {
        return Err(Error::Invalid("it is not a pleatfs backing file".into()));
    }
    let bar = console::progress(Some(file.size()));
    stream::deliver(&file, output, &meta, force, &|bytes| bar.inc(bytes))
}

pub(crate) fn new_disk(image: &Path, size: u64, force: bool) -> anyhow::Result<()> {
    let exists = image.exists();
    if exists && (!image.is_file() || Sink::at(image).is_some()) {
        bail!("{} is not a regular file, so it cannot be an image", quoted(image));
    }
    if exists && !force {
        bail!("{} exists; use --force to overwrite it", quoted(image));
    }
    let make = || {
        let _lock = exists.then(|| StoreLock::acquire(image, Access::Write)).transpose()?;
        stream::make_file(image, &fresh_file(), force, &mut |storage| Image::format(storage, size))
    };
    make().with_context(|| format!("cannot make {}", quoted(image)))
}
