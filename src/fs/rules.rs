//! What the prefixes and rules of a node's directories ask for.

use std::ffi::OsStr;
use std::sync::Arc;

use hashlink::LruCache;
use parking_lot::Mutex;

use super::inodes::{Identity, Inodes};
use super::{NodeId, Options, ROOT};
use crate::error::Result;
use crate::format::Algorithm;
use crate::storage::MARK_XATTR;
use crate::store::{InheritedPolicy, Rule, own_prefix};
use crate::sys::{Dir, xattr};

const REMEMBERED: usize = 4096;

pub(super) struct Rules {
    inodes: Arc<Inodes>,
    /// Caches the policy in the xattrs of recently used directories. `None` if they may change from outside.
    known: Option<Mutex<LruCache<Identity, InheritedPolicy>>>,
}

impl Rules {
    pub fn new(inodes: Arc<Inodes>, options: &Options) -> Self {
        let known = (!options.names_expire_soon()).then(|| Mutex::new(LruCache::new(REMEMBERED)));
        Self { inodes, known }
    }

    /// The rule of directory `id`, and the prefix that `--strip-prefix` took off its name.
    fn kept_on(&self, id: NodeId) -> Result<InheritedPolicy> {
        let (identity, dir) = (self.inodes.identity(id)?, self.inodes.steady().dir(id)?);
        let read = || InheritedPolicy::kept_on(&*dir);
        let Some(known) = self.known.as_ref().filter(|_| identity.generation != 0) else {
            return Ok(read());
        };
        // Read under the lock, so that a rule that is just being replaced is not kept.
        let mut known = known.lock();
        let kept = known.get(&identity).copied().unwrap_or_else(read);
        known.insert(identity, kept);
        Ok(kept)
    }

    pub fn rule_of(&self, dir: NodeId) -> Result<Rule> {
        Ok(self.kept_on(dir)?.rule)
    }

    pub fn set_rule(&self, dir: NodeId, rule: Rule) -> Result<()> {
        let (identity, dir) = (self.inodes.identity(dir)?, self.inodes.steady().dir(dir)?);
        let put = rule.put_on(&*dir);
        if let Some(known) = &self.known {
            known.lock().remove(&identity);
        }
        put.and_then(|()| Ok(dir.sync()?))
    }

    /// What directory `dir` itself asks for, given the prefix of its name.
    pub fn of_directory(&self, dir: NodeId, named: Option<Algorithm>) -> InheritedPolicy {
        self.kept_on(dir).unwrap_or_default().named(named)
    }

    fn inherited(
        &self,
        own: Option<Algorithm>,
        above: &[(NodeId, Option<Algorithm>)],
    ) -> InheritedPolicy {
        let above = above.iter().chain(&[(ROOT, None)]);
        let levels = above.map(|&(dir, named)| self.of_directory(dir, named));
        InheritedPolicy::gather([InheritedPolicy::of_prefix(own)].into_iter().chain(levels))
    }

    /// The inherited policy for a new file in directory `dir`, whose own name asks for `prefix`.
    pub fn inherited_in(&self, dir: NodeId, prefix: Option<Algorithm>) -> InheritedPolicy {
        self.inherited(prefix, &self.inodes.ancestry(dir, own_prefix))
    }

    pub fn inherited_by(&self, file: NodeId) -> InheritedPolicy {
        let levels = self.inodes.ancestry(file, own_prefix);
        self.inherited(levels.first().and_then(|own| own.1), levels.get(1..).unwrap_or_default())
    }
}

/// Records `prefix` in an xattr of a directory whose name has had the prefix stripped.
pub(super) fn keep_stripped(dir: &Dir, name: &OsStr, prefix: Option<Algorithm>) {
    if let Some(prefix) = prefix.filter(|_| own_prefix(name).is_none())
        && let Ok(child) = dir.child(name)
        && let Err(errno) = xattr::set(&child, MARK_XATTR, prefix.to_string().as_bytes())
    {
        log::warn!("files in {name:?} will not inherit its prefix: {errno}");
    }
}
