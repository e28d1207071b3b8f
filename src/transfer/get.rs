//! Copying a file or a tree out of a store, an image or a mount.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Context, bail};
use rustix::fs::FileType;
use rustix::io::Errno;

use super::copy::Transfer;
use super::name::ends_in_slash;
use super::salvage::{Salvage, forgiving};
use super::sink::Sink;
use super::stream::{Input, Source, Stored};
use super::{DirTree, Name, Tree, stream};
use crate::console::quoted;
use crate::error::Result;
use crate::file::{Cache, Damage};
use crate::format::resembles_stub;
use crate::paths::{below, real};
use crate::storage::Storage;
use crate::store::Access;
use crate::{BackingFile, FileStorage, console};

type Losses<'a> = &'a (dyn Fn(&Path, &[Damage]) + Sync);

pub(crate) struct Get<'a> {
    pub name: &'a Path,
    pub dest: Option<&'a Path>,
    /// Copy each file as a backing file.
    pub raw: bool,
    pub force: bool,
    /// If set, a damaged file is copied with zeros for what is lost, and this is told of that.
    pub salvage: Option<Losses<'a>>,
}

impl Get<'_> {
    /// Runs `take` on the bytes that the copy of a stored file is to have.
    fn with_source(
        &self,
        is_served: bool,
        storage: Arc<dyn Storage>,
        take: impl FnOnce(&dyn Source) -> Result<()>,
    ) -> Result<()> {
        if is_served {
            return take(&Stored(&*storage));
        }
        match BackingFile::open(storage.clone(), &Cache::default()) {
            opened if !self.raw => take(&opened?),
            // A packed file's own inode lacks its bytes.
            Ok(file) if file.holds().is_some() => {
                let alone = Arc::new(FileStorage::new(tempfile::tempfile()?));
                let settings = file.settings().unwrap_or_default();
                stream::compress(&Input::Source(&file), alone.clone(), settings, &|_| {})?;
                take(&Stored(&*alone))
            }
            Err(error) if resembles_stub(&*storage, storage.len()?)? => Err(error),
            _ => take(&Stored(&*storage)),
        }
    }

    fn destination(&self, name: &Name, is_dir: bool) -> PathBuf {
        let own = name.as_path().file_name().unwrap_or_default();
        match self.dest {
            Some(dest) if !ends_in_slash(dest) && (is_dir || !dest.is_dir()) => dest.into(),
            dest => dest.unwrap_or(Path::new(".")).join(own),
        }
    }

    /// `tree` is at `path`. If it `is_served`, a mount shows its files as they are. Returns whether all
    /// was copied. Each file that fails is reported.
    pub fn run(&self, tree: &dyn Tree, path: &Path, is_served: bool) -> anyhow::Result<bool> {
        let (name, show) =
            (Name::parse(self.name)?, |name: &Name| below(path, name.as_path().as_os_str()));
        let shown = || quoted(&show(&name));
        let meta = tree.stat(&name).with_context(shown)?;
        let dest = self.destination(&name, meta.kind == FileType::Directory);
        let bar = console::progress(None);
        let progress = |bytes| bar.inc(bytes);
        let (is_sink, near) = (Sink::at(&dest).is_some(), real(&dest));
        let near = near.ancestors().find(|above| above.is_dir()).filter(|_| !is_sink);
        let scratch = near.map_or_else(std::env::temp_dir, Into::into);
        let (salvage, has_losses) = (Salvage { tree, scratch: &scratch }, AtomicBool::new(false));
        if self.salvage.is_some() && !is_served && scratch.starts_with(real(path)) {
            bail!("{} lies in what is to be salvaged; name another place", quoted(&dest));
        }
        let read =
            |name: &Name, storage: Arc<dyn Storage>, take: &dyn Fn(&dyn Source) -> Result<()>| {
                let Some(tell) = self.salvage else {
                    return self.with_source(is_served, storage, take);
                };
                let lost = match is_served {
                    true => forgiving(&Stored(&*storage), take),
                    false => salvage.read(name, storage, take),
                }?;
                if !lost.is_empty() {
                    has_losses.store(true, Relaxed);
                    bar.suspend(|| tell(&show(name), &lost));
                }
                Ok(())
            };
        if is_sink {
            if meta.kind != FileType::RegularFile {
                bail!(
                    "{} is not a regular file, so it cannot be written to {}",
                    shown(),
                    quoted(&dest)
                );
            }
            let storage = tree.open(&name, Access::Read).with_context(shown)?.storage;
            read(&name, storage, &|source| {
                stream::deliver(source, &dest, &meta, self.force, &progress)
            })
            .with_context(shown)?;
            return Ok(!has_losses.into_inner());
        }

        let (to, target) = DirTree::around(&dest).with_context(|| quoted(&dest))?;
        let copy_file = |old, new: Arc<dyn Storage>, new_name: &Name| {
            read(&new_name.rebased(&target, &name), old, &|source| {
                stream::copy_to_storage(source, &*new, &progress)
            })
        };
        let mut failed = false;
        Transfer {
            from: tree,
            to: &to,
            replace: self.force,
            accept: |_| Ok(()),
            copy_file: &copy_file,
        }
        .run(&name, &target, &mut |entry, error| {
            let inner = entry.rebased(&name, &Name::default());
            let is_about_dest = error.is(Errno::EXIST) || error.is_disk_full();
            let path = if is_about_dest {
                dest.iter().chain(inner.as_path()).collect()
            } else {
                show(entry)
            };
            bar.suspend(|| console::complain_about(&path, &error));
            failed = true;
            !error.is_disk_full()
        });
        to.commit()?;
        Ok(!failed && !has_losses.into_inner())
    }
}
