//! `pleatfs encode` and `pleatfs decode`.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Context;
use rustix::io::Errno;

use super::Exit;
use super::common::options::LayoutArgs;
use super::common::output::{self, quoted};
use super::common::sink::Sink;
use super::common::stream::fresh_file;
use super::common::stream::{self, Input, Stored};
use crate::error::{Error, Result};
use crate::file::{BackingFile, Cache};
use crate::offline::{Directory, Meta, Tree};
use crate::storage::{FileStorage, Storage};
use crate::store::{Access, InheritedPolicy, StoreLock, parse_prefix};

#[derive(clap::Args)]
pub(crate) struct DecodeArgs {
    /// The file to read, or - for standard input
    #[arg(value_name = "IN")]
    input: PathBuf,
    /// The file to make, or - for standard output
    #[arg(value_name = "OUT")]
    output: PathBuf,
    /// Overwrite OUT if it exists
    #[arg(long, short)]
    force: bool,
}

#[derive(clap::Args)]
pub(crate) struct EncodeArgs {
    #[command(flatten)]
    files: DecodeArgs,
    #[command(flatten)]
    layout: LayoutArgs,
}

/// A regular file's bytes, and the mode and times to pass on.
fn open_regular(path: &Path) -> Result<(Arc<dyn Storage>, Meta)> {
    let (tree, name) = Directory::around(path)?;
    let meta = tree.stat(&name)?;
    Ok((
        tree.open(&name, Access::Read)?.storage,
        Meta { mode: meta.mode & 0o777, modified: meta.modified, ..fresh_file() },
    ))
}

impl DecodeArgs {
    fn finish(&self, verb: &str, result: Result<()>) -> anyhow::Result<Exit> {
        if result.as_ref().is_err_and(|error| error.is(Errno::EXIST)) {
            anyhow::bail!("{} exists; use --force to overwrite it", quoted(&self.output));
        }
        result.with_context(|| {
            format!("cannot {verb} {} to {}", quoted(&self.input), quoted(&self.output))
        })?;
        Ok(Exit::Done)
    }
}

pub(crate) fn encode(args: &EncodeArgs) -> anyhow::Result<Exit> {
    let DecodeArgs { input, output, force } = &args.files;
    let bar = output::progress(None);
    let write = |input: Input, meta: &Meta| {
        let prefix = output.file_name().map(parse_prefix).transpose()?.flatten();
        let settings = args
            .layout
            .policy()
            .settings(InheritedPolicy::of_prefix(prefix.map(|it| it.algorithm)));
        let mut fill = |target| stream::compress(&input, target, settings, &|bytes| bar.inc(bytes));
        if Sink::at(output).is_none() {
            return stream::make_file(output, meta, *force, &mut fill);
        }
        // The header is written last, so the whole file is spooled before any of it is sent.
        let spool = Arc::new(FileStorage::new(tempfile::tempfile()?));
        fill(spool.clone())?;
        stream::deliver(&Stored(&*spool), output, meta, *force, &|_| {})
    };
    let encoded = stream::open_stream(input).and_then(|stream| match stream {
        Some(stream) => write(Input::Stream(&stream), &fresh_file()),
        None => open_regular(input)
            .and_then(|(storage, meta)| write(Input::Source(&Stored(&*storage)), &meta)),
    });
    args.files.finish("encode", encoded)
}

fn spool(mut stream: File) -> Result<Arc<dyn Storage>> {
    let mut copy = tempfile::tempfile()?;
    std::io::copy(&mut stream, &mut copy)?;
    Ok(Arc::new(FileStorage::new(copy)))
}

pub(crate) fn decode(args: &DecodeArgs) -> anyhow::Result<Exit> {
    let run = || {
        let (_lock, (storage, meta)) = match stream::open_stream(&args.input)? {
            Some(stream) => (None, (spool(stream)?, fresh_file())),
            None => {
                (Some(StoreLock::acquire(&args.input, Access::Read)?), open_regular(&args.input)?)
            }
        };
        let file = BackingFile::open(storage, &Cache::default())?;
        if file.settings().is_none() && file.size() > 0 {
            return Err(Error::Invalid("it is not a pleatfs backing file".into()));
        }
        let bar = output::progress(Some(file.size()));
        stream::deliver(&file, &args.output, &meta, args.force, &|bytes| bar.inc(bytes))
    };
    args.finish("decode", run())
}
