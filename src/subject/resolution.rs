//! A path in a live mount, in an unmounted store, or of an image.

use std::fs::File;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, bail};

use crate::client::FROZEN_VARIABLE;
use crate::console::quoted;
use crate::directory::{Home, State, is_in_place, locate};
use crate::error::{Error, Result};
use crate::fs::{Action, Criteria, Job, Options, Report};
use crate::pack::POOL_NAME;
use crate::paths::{mount_holding, real};
use crate::store::{
    Access, InheritedPolicy, LIVE_RULE_XATTR, Rule, StoreLock, StoreMark, is_hidden, own_prefix,
};
use crate::sys::{Dir, MountEntry, xattr};
use crate::transfer::{Links, Name, StoreTree, is_image, run_on_image};
use crate::{client, console, paths};

pub(crate) struct Subject {
    /// As the user has written it.
    pub(super) path: PathBuf,
    /// The path by which it is reached, with symlinks resolved where possible.
    pub(super) route: PathBuf,
    access: Access,
    pub(super) is_served: bool,
    lock: Option<StoreLock>,
    /// If it lies in an unmounted compressed directory: that one's home, and its path in the store.
    pub(super) home: Option<(Home, PathBuf)>,
}

/// The store that `pleatfs freeze` lets us read with no lock, if `path` lies in it.
fn frozen_around(path: &Path) -> Option<PathBuf> {
    let store = real(std::env::var_os(FROZEN_VARIABLE)?.as_ref());
    real(path).starts_with(&store).then_some(store)
}

/// The nearest directory at or above `path` that has packs, or else that is marked as the top of a store.
fn marked_top(path: &Path) -> Option<&Path> {
    let device = |dir: &Path| dir.metadata().map(|it| it.dev()).ok();
    let mut on_its_disk = path.ancestors().take_while(|dir| device(dir) == device(path));
    let is_marked = |dir: &&Path| Dir::open(dir).is_ok_and(|dir| StoreMark::on(dir).is_some());
    on_its_disk
        .find(|dir| dir.join(POOL_NAME).is_dir())
        .or_else(|| path.ancestors().find(is_marked))
}

/// The directory to take for the top of a store that has no mark: the highest that passes anything on to `path`.
fn unmarked_top(path: &Path) -> &Path {
    let asks = |(dir, entry): &(&Path, &Path)| {
        let kept = Dir::open(dir).map(InheritedPolicy::kept_on).unwrap_or_default();
        kept != InheritedPolicy::default() || entry.file_name().and_then(own_prefix).is_some()
    };
    let nearest = path.parent().filter(|_| !path.is_dir()).unwrap_or(path);
    path.ancestors().skip(1).zip(path.ancestors()).filter(asks).last().map_or(nearest, |it| it.0)
}

impl Subject {
    fn new(path: &Path, access: Access, is_served: bool) -> Result<Self> {
        let (mut route, mut lock, mut home) = (real(path), None, None);
        if !is_served && (access == Access::Write || frozen_around(path).is_none()) {
            home = locate(path, access).map_err(|error| Error::Invalid(format!("{error:#}")))?;
            route = home.as_ref().map_or(route, |(home, below)| home.route_to(below));
            lock = Some(StoreLock::acquire(&route, access)?);
        }
        Ok(Self { path: path.into(), route, access, is_served, lock, home })
    }

    /// A file, a directory or an image, in a live mount or not.
    pub fn any(path: &Path, access: Access) -> Result<Self> {
        Self::new(path, access, mount_holding(path).is_some())
    }

    /// Like [`Self::any`] for reading. An image or a copy of a store counts as unmounted wherever it lies.
    pub(super) fn to_check(path: &Path) -> anyhow::Result<Self> {
        let route = real(path);
        let is_copy = |mount: &MountEntry| {
            marked_top(&route)
                .is_some_and(|top| top.starts_with(&mount.target) && top != mount.target)
        };
        let is_served =
            mount_holding(path).is_some_and(|mount| !is_copy(&mount)) && !is_image(path);
        Self::new(path, Access::Read, is_served).with_context(|| quoted(path))
    }

    /// A file, a directory or an image, that no daemon is serving.
    pub(super) fn unmounted(path: &Path, access: Access) -> anyhow::Result<Self> {
        if let Some(mount) = mount_holding(path).filter(|_| !is_image(path)) {
            let store = match is_in_place(&mount) {
                true => "first".into(),
                false => format!("and name its store {}", quoted(&mount.source)),
            };
            bail!(
                "{} is in the mount at {}; use ordinary tools there, or unmount it {store}",
                quoted(path),
                quoted(&mount.target)
            );
        }
        Self::new(path, access, false).with_context(|| quoted(path))
    }

    fn into_store(self) -> anyhow::Result<Self> {
        if !self.route.is_dir() && !is_image(&self.route) {
            bail!("{} is neither a directory nor a pleatfs disk image", quoted(&self.path));
        }
        Ok(self)
    }

    /// An unmounted store or an image.
    pub fn store(path: &Path, access: Access) -> anyhow::Result<Self> {
        Self::unmounted(path, access)?.into_store()
    }

    /// Like [`Self::store`] for reading. It may lie in a mount.
    pub fn store_anywhere(path: &Path) -> anyhow::Result<Self> {
        Self::new(path, Access::Read, false).with_context(|| quoted(path))?.into_store()
    }

    /// Like [`Self::store`] for writing. A directory that is missing or empty becomes a store.
    pub fn new_store(path: &Path) -> anyhow::Result<Self> {
        if !path.exists() {
            std::fs::create_dir_all(path)
                .with_context(|| format!("cannot make the store {}", quoted(path)))?;
        }
        let subject = Self::store(path, Access::Write)?;
        if subject.home.is_none()
            && marked_top(&subject.route).is_none()
            && let Ok(top) = Dir::open(&subject.route)
            && top.names()?.iter().all(|name| is_hidden(name))
        {
            StoreMark::ensure_on(top);
        }
        Ok(subject)
    }

    pub fn is_image(&self) -> bool {
        !self.is_served && is_image(&self.route)
    }

    pub fn tree(&self) -> anyhow::Result<StoreTree<'_>> {
        self.open_tree().with_context(|| quoted(&self.path))
    }

    pub(super) fn open_tree(&self) -> Result<StoreTree<'_>> {
        StoreTree::open(&self.path, &self.route, self.lock.as_ref(), self.access)
    }

    /// Runs `action` on `below` it. The user has named the files of `links` too.
    fn run_below(&self, below: &Path, action: Action, links: Option<&Links>) -> Result<Report> {
        if self.is_served {
            return client::run_served(&self.route, action);
        }
        if self.is_image() {
            let image = self.open_tree()?;
            return run_on_image(&image, &action, links.unwrap_or(&image.links()));
        }
        let (root, path, options) = match &self.home {
            Some((home, path)) => {
                let options =
                    home.options_for_jobs().map_err(|it| Error::Invalid(format!("{it:#}")))?;
                (home.route(), path.clone(), options)
            }
            None => {
                let known = frozen_around(&self.route).or(marked_top(&self.route).map(Into::into));
                let options = Options { is_store: known.is_some(), ..Options::default() };
                let root = known.unwrap_or_else(|| unmarked_top(&self.route).into());
                (root.clone(), self.route.strip_prefix(root).unwrap_or(&self.route).into(), options)
            }
        };
        let file = self.lock.as_ref().and_then(StoreLock::file).filter(|_| self.route.is_file());
        let locked_file = file.map(File::try_clone).transpose()?.map(Arc::new);
        let enclosed = links.map(Links::enclosed).unwrap_or_default();
        let job =
            Job { path: path.iter().chain(below).collect::<PathBuf>().into(), action, enclosed };
        client::run_here(Dir::open(&root)?, Options { locked_file, ..options }, &job)
    }

    /// The user has named the files of `links` too.
    pub fn run(&self, action: Action, links: Option<&Links>) -> Result<Report> {
        let report = self.run_below("".as_ref(), action, links)?;
        if report.is_partial { Err(Error::Cancelled) } else { Ok(report) }
    }

    /// Gives back the space of the files that have left their packs through `tree`. If it `mends`, that is
    /// for the whole subtree, whose packs are healed too.
    pub(super) fn reclaim(&self, tree: StoreTree, below: &Path, mends: bool) -> Option<String> {
        let released = tree.tree.take_released();
        drop(tree);
        let action = Action::Reclaim { is_recursive: mends, released, mends };
        match (!self.is_image()).then(|| self.run_below(below, action, None))? {
            Ok(report) => report.pack_failure,
            Err(error) => Some(error.to_string()),
        }
    }

    /// Runs `edit`, which may remove or replace files beside `name`, and gives back their space. The
    /// command is done either way.
    pub fn edit<T>(
        &self,
        name: &Name,
        edit: impl FnOnce(&StoreTree) -> anyhow::Result<T>,
    ) -> anyhow::Result<T> {
        let tree = self.tree()?;
        let (edited, below) = (edit(&tree), name.as_path().parent().unwrap_or(name.as_path()));
        if let Some(failure) = self.reclaim(tree, below, false).filter(|_| edited.is_ok()) {
            let path = quoted(&paths::below(&self.path, below.as_os_str()));
            console::complain(format_args!(
                "warning: packs in {path} keep space that no file needs: {failure}"
            ));
        }
        edited
    }

    /// Changes the rule of a directory, and returns the new one.
    pub fn edit_rule(&self, edit: impl FnOnce(Rule) -> Rule) -> Result<Rule> {
        let dir = Dir::open(&self.route)?;
        let rule = edit(Rule::of(&dir, self.is_served));
        if self.is_served {
            xattr::set(&dir, LIVE_RULE_XATTR, rule.to_string().as_bytes())?;
        } else {
            rule.put_on(&dir)?;
            dir.sync()?;
        }
        Ok(rule)
    }
}

/// Runs `work` with the links of all that `paths` name outside mounts, if they are several.
pub(crate) fn links_within<T>(paths: &[PathBuf], work: impl FnOnce(Option<&Links>) -> T) -> T {
    if paths.len() < 2 {
        return work(None);
    }
    let unmounted = paths.iter().filter(|path| mount_holding(path).is_none());
    let located: Vec<_> =
        unmounted.map(|it| (it, locate(it, Access::Read).ok().flatten())).collect();
    let route = |(path, home): &(&PathBuf, Option<(Home, PathBuf)>)| {
        home.as_ref().map_or(path.into(), |(home, below)| home.route_to(below))
    };
    work(Some(&Links::within(&located.iter().map(route).collect::<Vec<_>>())))
}

/// What `compress` would make of `path`, and whether it is compressed already.
pub(crate) fn estimate(path: &Path, criteria: Criteria) -> Result<(Report, bool)> {
    let route = real(path);
    if mount_holding(path).is_some()
        || matches!(State::of(&route), Ok(State::Unmounted(_) | State::Adopted(_)))
    {
        let space =
            Subject::any(path, Access::Read)?.run(Action::Inspect { map: false }, None)?.space;
        return Ok((Report { space, ..Report::default() }, true));
    }
    let root = route.parent().filter(|_| !route.is_dir()).unwrap_or(&route);
    let below = route.strip_prefix(root).unwrap_or(&route);
    let job = Job { path: below.into(), ..Job::new(Action::Estimate(criteria)) };
    let options = Options { is_store: false, ..Options::default() };
    Ok((client::run_here(Dir::open(root)?, options, &job)?, false))
}
