//! An unmounted store or a disk image, as a user has named it.

use std::collections::HashMap;
use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use rustix::io::Errno;

use super::image::Image;
use super::{DirTree, Links, Name, Tree};
use crate::FileStorage;
use crate::error::Result;
use crate::paths::below;
use crate::store::{Access, InheritedPolicy, StoreLock, own_prefix};

pub(crate) fn is_image(path: &Path) -> bool {
    path.is_file() && File::open(path).is_ok_and(|file| Image::is_in(&FileStorage::new(file)))
}

pub(crate) struct StoreTree<'a> {
    pub tree: Box<dyn Tree>,
    /// What the path names in the tree.
    pub top: Name,
    /// For messages.
    path: &'a Path,
    /// The path by which it is reached.
    pub route: &'a Path,
    lock: Option<&'a StoreLock>,
    policies: Mutex<HashMap<Name, InheritedPolicy>>,
}

impl<'a> StoreTree<'a> {
    /// Only a frozen store has no `lock`.
    pub fn open(
        path: &'a Path,
        route: &'a Path,
        lock: Option<&'a StoreLock>,
        access: Access,
    ) -> Result<Self> {
        let (tree, top): (Box<dyn Tree>, _) = match lock {
            Some(lock) if is_image(route) => {
                let file = lock.file().ok_or(Errno::BADF)?.try_clone()?;
                (Box::new(Image::open(Arc::new(FileStorage::new(file)), access)?), Name::default())
            }
            Some(lock) => {
                DirTree::locked(route, lock).map(|(tree, top)| (Box::new(tree) as _, top))?
            }
            None => DirTree::around(route)
                .map(|(tree, top)| (Box::new(tree.without_packs()) as _, top))?,
        };
        Ok(Self { tree, top, path, route, lock, policies: Mutex::default() })
    }

    pub fn is_image(&self) -> bool {
        self.tree.usage().is_some()
    }

    /// `name` as the user would write it.
    pub fn show(&self, name: &Name) -> PathBuf {
        below(self.path, name.rebased(&self.top, &Name::default()).as_path().as_os_str())
    }

    pub fn links(&self) -> Links {
        Links::within(&[self.route.into()])
    }

    /// Fails if this is an image that somebody else has open, or that has a hard link outside `links`.
    pub fn check_image_unshared(&self, links: &Links) -> Result<()> {
        let Some(file) = self.lock.and_then(StoreLock::file).filter(|_| self.is_image()) else {
            return Ok(());
        };
        let (tree, name) = DirTree::around(self.route)?;
        links.sharing(&tree.stat(&name)?).check(file, false).map(drop)
    }

    /// What the file `name` inherits from its own name and from the directories above it.
    pub(super) fn inherited(&self, name: &Name) -> InheritedPolicy {
        let prefix = |name: &Name| name.as_path().file_name().and_then(own_prefix);
        let parent = |name: &Name| name.split().map(|(parent, _)| parent);
        let mut known = self.policies.lock();
        let above = std::iter::successors(parent(name), parent);
        let new: Vec<_> = above.take_while(|dir| !known.contains_key(dir)).collect();
        for dir in new.into_iter().rev() {
            let outer = parent(&dir).map(|it| known[&it]).unwrap_or_default();
            let own = self.tree.policy(&dir).named(prefix(&dir));
            known.insert(dir, own.within(outer));
        }
        let outer = parent(name).map(|it| known[&it]).unwrap_or_default();
        InheritedPolicy::of_prefix(prefix(name)).within(outer)
    }
}
