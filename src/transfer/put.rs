//! Copying a file or a tree into a store or an image.

use std::fs::File;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, bail};
use rustix::fs::FileType;

use super::copy::{Transfer, make_parents};
use super::name::ends_in_slash;
use super::stream::{Input, Stored, fresh_file};
use super::tree::{Naming, NewEntry};
use super::{DirTree, Name, StoreTree, Tree, stream};
use crate::console;
use crate::console::quoted;
use crate::error::Error;
use crate::storage::Storage;
use crate::store::{InheritedPolicy, Rule};

pub(crate) struct Put<'a> {
    source: &'a Path,
    /// The source, if it can only be read in order.
    stream: Option<File>,
    name: Option<&'a Path>,
    given: Rule,
    force: bool,
}

impl<'a> Put<'a> {
    /// Fails if there is no such source.
    pub fn new(
        source: &'a Path,
        name: Option<&'a Path>,
        given: Rule,
        force: bool,
    ) -> anyhow::Result<Self> {
        let stream = stream::open_stream(source).with_context(|| quoted(source))?;
        Ok(Self { source, stream, name, given, force })
    }

    /// The name in `tree` that the source gets.
    fn target(&self, tree: &dyn Tree) -> anyhow::Result<Name> {
        let name = Name::parse(self.name.unwrap_or(Path::new("")))?;
        let is_dir = tree.stat(&name).is_ok_and(|meta| meta.kind == FileType::Directory);
        if self.name.is_some_and(|given| !ends_in_slash(given) && (self.source.is_dir() || !is_dir))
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

    /// Returns whether all was copied. Each file that fails is reported.
    pub fn run(self, store: &StoreTree) -> anyhow::Result<bool> {
        let (tree, target) = (&*store.tree, self.target(&*store.tree)?);
        target
            .check_prefix()
            .and_then(|()| make_parents(tree, &target))
            .with_context(|| quoted(&store.show(&target)))?;

        let bar = console::progress(None);
        let compress = |input: &Input, new, name: &Name| {
            let inherited = store.inherited(name);
            let inherited = InheritedPolicy { rule: inherited.rule.less(self.given), ..inherited };
            stream::compress(input, new, self.given.settings(inherited), &|bytes| bar.inc(bytes))
        };
        let mut failed = false;
        let mut fail = |path: &Path, error: Error| {
            bar.suspend(|| console::complain_about(path, &error));
            failed = true;
            !store.is_image() && !error.is_disk_full()
        };
        if let Some(stream) = &self.stream {
            let mut fill = |new| compress(&Input::Stream(stream), new, &target);
            let made = tree.make(
                &target,
                &fresh_file(),
                NewEntry::File(&mut fill),
                Naming { replace: self.force, sync: true },
            );
            _ = made.map_err(|error| fail(&store.show(&target), error));
        } else {
            let (from, source) = DirTree::around(self.source)?;
            let copy_file = |old: Arc<dyn Storage>, new, name: &Name| {
                compress(&Input::Source(&Stored(&*old)), new, name)
            };
            let transfer = Transfer {
                from: &from,
                to: tree,
                replace: self.force,
                accept: Name::check_prefix,
                copy_file: &copy_file,
            };
            transfer.run(&source, &target, &mut |name, error| {
                fail(&store.show(&name.rebased(&source, &target)), error)
            });
        }
        if failed && store.is_image() {
            bail!("{} is left as it was", quoted(&store.show(&store.top)));
        }
        tree.commit().with_context(|| quoted(&store.show(&store.top)))?;
        Ok(!failed)
    }
}
