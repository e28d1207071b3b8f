//! `pleatfs put` and `pleatfs get`.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, bail};
use rustix::fs::FileType;
use rustix::io::Errno;

use super::Exit;
use super::common::options::LayoutArgs;
use super::common::output::{self, quoted};
use super::common::place::Place;
use super::common::policy_finder::PolicyFinder;
use super::common::sink::Sink;
use super::common::stream::fresh_file;
use super::common::stream::{self, Input, Source, Stored};
use crate::error::{Error, Result};
use crate::file::{BackingFile, Cache};
use crate::offline::{Directory, Name, NewEntry, Placement, Transfer, Tree, make_parents};
use crate::storage::Storage;
use crate::store::{Access, InheritedPolicy};

#[derive(clap::Args)]
pub(crate) struct PutArgs {
    /// An unmounted store, made if missing, or an image
    store: PathBuf,
    /// A file, a directory, or - for standard input
    source: PathBuf,
    /// The name in the store; by default the source's own. A name that ends in / is a directory to put it in
    name: Option<PathBuf>,
    #[command(flatten)]
    layout: LayoutArgs,
    /// Overwrite files that exist
    #[arg(long, short)]
    force: bool,
}

#[derive(clap::Args)]
pub(crate) struct GetArgs {
    /// A compressed directory, a mount, an unmounted store or an image
    store: PathBuf,
    /// A file or directory in it; . is all of it
    name: PathBuf,
    /// Where to put it, or - for standard output; by default its own name in this directory
    dest: Option<PathBuf>,
    /// Copy the stored bytes, without decompressing them
    #[arg(long)]
    raw: bool,
    /// Overwrite files that exist
    #[arg(long, short)]
    force: bool,
}

fn ends_in_slash(path: &Path) -> bool {
    path.as_os_str().as_bytes().ends_with(b"/")
}

impl PutArgs {
    /// The name in `tree` that the source gets.
    fn target(&self, tree: &dyn Tree) -> anyhow::Result<Name> {
        let name = Name::parse(self.name.as_deref().unwrap_or(Path::new("")))?;
        let is_dir = tree.stat(&name).is_ok_and(|meta| meta.kind == FileType::Directory);
        if self
            .name
            .as_deref()
            .is_some_and(|given| !ends_in_slash(given) && (self.source.is_dir() || !is_dir))
        {
            return Ok(name);
        }
        let resolved = self.source.canonicalize().unwrap_or_default();
        let own = self
            .source
            .file_name()
            .or(resolved.file_name())
            .filter(|_| self.source != Path::new("-"));
        Ok(name.join(own.context("the source has no name of its own; give a NAME")?))
    }
}

pub(crate) fn put(args: &PutArgs) -> anyhow::Result<Exit> {
    let stream = stream::open_stream(&args.source).with_context(|| quoted(&args.source))?;
    if !args.store.exists() {
        std::fs::create_dir_all(&args.store)
            .with_context(|| format!("cannot make the store {}", quoted(&args.store)))?;
    }
    let place = Place::store(&args.store, Access::Write)?;
    let (tree, target) = (&*place.tree, args.target(&*place.tree)?);
    target
        .check_prefix()
        .and_then(|()| make_parents(tree, &target))
        .with_context(|| quoted(&place.show(&target)))?;

    let bar = output::progress(None);
    let finder = PolicyFinder::below(Some(place.locate(&place.top)));
    let compress = |input: &Input, new, name: &Name| {
        let inherited = finder.for_file(&place.locate(name));
        let inherited =
            InheritedPolicy { rule: inherited.rule.less(args.layout.rule()), ..inherited };
        stream::compress(input, new, args.layout.policy().settings(inherited), &|bytes| {
            bar.inc(bytes)
        })
    };
    let mut failed = false;
    let mut fail = |path: &Path, error: Error| {
        bar.suspend(|| output::complain_about(path, &error));
        failed = true;
        !place.is_image() && !error.is_disk_full()
    };
    if let Some(stream) = stream {
        let mut fill = |new| compress(&Input::Stream(&stream), new, &target);
        let made = tree.make(
            &target,
            &fresh_file(),
            NewEntry::File(&mut fill),
            Placement { replace: args.force, sync: true },
        );
        _ = made.map_err(|error| fail(&place.show(&target), error));
    } else {
        let (from, source) = Directory::around(&args.source)?;
        let copy_file = |old: Arc<dyn Storage>, new, name: &Name| {
            compress(&Input::Source(&Stored(&*old)), new, name)
        };
        let transfer = Transfer {
            from: &from,
            to: tree,
            replace: args.force,
            accept: Name::check_prefix,
            copy_file: &copy_file,
        };
        transfer.run(&source, &target, &mut |name, error| {
            fail(&place.show(&name.rebased(&source, &target)), error)
        });
    }
    if failed && place.is_image() {
        bail!("{} is left as it was", quoted(&args.store));
    }
    tree.commit().with_context(|| quoted(&args.store))?;
    Ok(Exit::failed_if(failed))
}

impl GetArgs {
    /// Runs `take` on a stored file's bytes: its content, or with `--raw` the stored ones.
    fn with_source(
        &self,
        place: &Place,
        storage: Arc<dyn Storage>,
        take: impl FnOnce(&dyn Source) -> Result<()>,
    ) -> Result<()> {
        if self.raw || place.is_in_mount() {
            take(&Stored(&*storage))
        } else {
            take(&BackingFile::open(storage, &Cache::default())?)
        }
    }

    fn destination(&self, name: &Name, is_dir: bool) -> PathBuf {
        let own = name.as_path().file_name().unwrap_or_default();
        match &self.dest {
            Some(dest) if !ends_in_slash(dest) && (is_dir || !dest.is_dir()) => dest.clone(),
            dest => dest.as_deref().unwrap_or(Path::new(".")).join(own),
        }
    }
}

pub(crate) fn get(args: &GetArgs) -> anyhow::Result<Exit> {
    let place = match !args.raw && args.store.is_dir() {
        true => Place::any(&args.store, Access::Read).with_context(|| quoted(&args.store)),
        false => Place::store(&args.store, Access::Read),
    }?;
    let name = Name::parse(&args.name)?;
    let shown = || quoted(&place.show(&name));
    let meta = place.tree.stat(&name).with_context(shown)?;
    let dest = args.destination(&name, meta.kind == FileType::Directory);
    let bar = output::progress(None);
    let progress = |bytes| bar.inc(bytes);
    if Sink::at(&dest).is_some() {
        if meta.kind != FileType::RegularFile {
            bail!(
                "{} is not a regular file, so it cannot be written to {}",
                shown(),
                quoted(&dest)
            );
        }
        let storage = place.tree.open(&name, Access::Read).with_context(shown)?.storage;
        args.with_source(&place, storage, |source| {
            stream::deliver(source, &dest, &meta, args.force, &progress)
        })
        .with_context(shown)?;
        return Ok(Exit::Done);
    }

    let (to, target) = Directory::around(&dest).with_context(|| quoted(&dest))?;
    let copy_file = |old, new: Arc<dyn Storage>, _: &Name| {
        args.with_source(&place, old, |source| stream::copy_to_storage(source, &*new, &progress))
    };
    let mut failed = false;
    Transfer {
        from: &*place.tree,
        to: &to,
        replace: args.force,
        accept: |_| Ok(()),
        copy_file: &copy_file,
    }
    .run(&name, &target, &mut |entry, error| {
        let below = entry.rebased(&name, &Name::default());
        let is_about_dest = error.is(Errno::EXIST) || error.is_disk_full();
        let path = if is_about_dest {
            dest.iter().chain(below.as_path()).collect()
        } else {
            place.show(entry)
        };
        bar.suspend(|| output::complain_about(&path, &error));
        failed = true;
        !error.is_disk_full()
    });
    to.commit()?;
    Ok(Exit::failed_if(failed))
}
