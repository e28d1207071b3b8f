//! The options of a mount.

use std::fs::File;
use std::sync::{Arc, Weak};
use std::time::Duration;

use rustix::io::Errno;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::clock::Clock;
use crate::error::Result;
use crate::file::Cache;
use crate::store::{Exclusions, Rule};
use crate::sys::Caller;

/// How long the kernel keeps what it is told of a store that nothing else is expected to change.
const DAY: Duration = Duration::from_secs(24 * 60 * 60);

/// The default of `--cold-after`, with packs.
pub(crate) const COLD_AFTER: Duration = DAY;
/// The default of `--pack-after`.
pub(crate) const PACK_AFTER: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Atime {
    /// A read updates the access time if the file has changed since the last read, or after a day.
    Relative,
    Strict,
    Never,
}

/// What a remount can change.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct MountMode {
    pub read_only: bool,
    pub atime: Atime,
    /// Whether listing a directory moves its access time.
    pub dir_atime: bool,
}

/// What only the daemon around a filesystem can do.
pub(crate) trait Host: Send + Sync {
    /// Makes the lock on the store a writer's.
    fn upgrade_lock(&self) -> Result<()>;

    /// Answers a request about what lies beside a nested store, where no path leads.
    fn ask_home(&self, request: Value) -> Result<Value>;

    /// Answers a request about a reload, at once.
    fn ask_reload(&self, caller: Caller, request: Value) -> Result<Value>;
}

#[derive(Clone)]
pub(crate) struct Options {
    /// The settings of new files, where no rule and no prefix has one.
    pub defaults: Rule,
    pub cache: Cache,
    /// The mode at mount time. A remount does not update this.
    pub mode: MountMode,
    pub strip_prefix: bool,
    /// Whether root may make files in a user's mount. They are then that user's.
    pub allow_root: bool,
    /// Sync a directory after each change to it.
    pub sync_dirs: bool,
    /// How soon a change that others make in the store has to show.
    pub refresh: Option<Duration>,
    /// Data is cooled once nobody has changed it for this long.
    pub cold_after: Option<Duration>,
    /// Small files are packed once nobody has changed them for this long.
    pub pack_after: Option<Duration>,
    /// What is not compressed, packed or cooled.
    pub excluded: Exclusions,
    /// Whether the store is that of a compressed directory, and so lies under the mount.
    pub is_nested: bool,
    /// False for a directory that is not known to be a store, whose plain files other programs read.
    pub is_store: bool,
    /// The descriptor that holds the lock, if that is on one file. Another would look like another program's.
    pub locked_file: Option<Arc<File>>,
    pub host: Option<Weak<dyn Host>>,
    /// All options, as mount(8) takes them.
    pub as_given: Vec<String>,
    pub clock: Clock,
    /// Whether `munmap` returns only once the daemon has the pages.
    pub kernel_waits_for_writes: bool,
}

impl Default for Options {
    /// For a store that is worked on with no mount.
    fn default() -> Self {
        Self {
            defaults: Rule::default(),
            cache: Cache::default(),
            mode: MountMode { read_only: false, atime: Atime::Never, dir_atime: false },
            strip_prefix: false,
            allow_root: false,
            sync_dirs: false,
            refresh: None,
            cold_after: None,
            pack_after: None,
            excluded: Exclusions::default(),
            is_nested: false,
            is_store: true,
            locked_file: None,
            host: None,
            as_given: Vec::new(),
            clock: Clock::default(),
            kernel_waits_for_writes: true,
        }
    }
}

impl Options {
    pub(super) fn host(&self) -> Result<Arc<dyn Host>> {
        Ok(self.host.as_ref().and_then(Weak::upgrade).ok_or(Errno::NOTCONN)?)
    }

    /// How long the kernel may keep a name or attributes without asking again.
    pub fn lifetime(&self) -> Duration {
        self.refresh.unwrap_or(DAY)
    }

    /// Whether the kernel gathers writes, and keeps a file's size and times. That is fixed at the mount,
    /// and costs a reader two more requests for each file.
    pub fn has_write_cache(&self) -> bool {
        !self.cache.writes_through() && !self.mode.read_only
    }

    /// How long after a change the classifier looks at a directory, if it does.
    pub(super) fn revisit_after(&self) -> Option<Duration> {
        self.pack_after.or(self.is_nested.then_some(PACK_AFTER))
    }

    /// Whether every change comes through the kernel, since the mount hides the store.
    pub fn is_changed_only_here(&self) -> bool {
        self.is_nested && !self.names_expire_soon()
    }

    /// Whether the kernel is told to open and close files by itself. That lasts through a remount.
    pub fn needs_no_open(&self) -> bool {
        self.is_changed_only_here() && self.mode.read_only
    }

    pub(super) fn names_expire_soon(&self) -> bool {
        self.refresh.is_some() || self.strip_prefix
    }
}
