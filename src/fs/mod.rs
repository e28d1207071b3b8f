//! The filesystem: names, inodes, handles and attributes over a store. It works with no mount.
//!
//! Permissions are the kernel's to check before a request gets here. Each part owns its locks, and
//! `docs/design.md` gives their order.

mod control;
mod cooler;
mod crew;
mod data;
mod disks;
mod files;
mod flags;
mod freezer;
mod freezing;
mod handles;
mod incidents;
mod inodes;
mod janitor;
mod jobs;
mod kernel;
mod listings;
mod metadata;
mod mode;
mod names;
mod report;
mod timer;
mod upkeep;
mod wishes;
mod xattr;

use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;

pub(crate) use control::{Asker, ControlReply, ControlRequest, PERMIT_XATTR};
pub(crate) use data::{Seek, WriteMode};
pub(crate) use files::Handle;
pub(crate) use freezer::is_frozen;
pub(crate) use incidents::Incidents;
pub(crate) use kernel::{CachedFile, KernelCache, Probed};
pub(crate) use metadata::{Attributes, Changes, Time};
pub(crate) use mode::{Atime, MountMode};
pub(crate) use names::NewNode;
pub(crate) use report::MountReport;

use self::control::Control;
use self::cooler::Cooler;
use self::data::Data;
use self::disks::Disks;
use self::files::OpenFiles;
use self::flags::Flags;
use self::freezer::{Freezer, Stage};
use self::handles::Handles;
use self::inodes::Inodes;
use self::janitor::Janitor;
use self::kernel::Kernel;
use self::listings::Listings;
use self::metadata::Metadata;
use self::names::Names;
use self::wishes::Rules;
use self::xattr::Xattrs;
use crate::error::{Error, Result};
use crate::file::Cache;
use crate::store::{Policy, StoreLock};
use crate::sys::Dir;

/// What the kernel calls an inode in its requests. It is the inode's number, unless the kernel
/// still holds another file, or an outdated copy of this one, under that number.
pub(crate) type NodeId = u64;
pub(crate) const ROOT: NodeId = 1;

/// Descriptors that no cache may count on: the device, locks, pins and short-lived ones.
const RESERVED_DESCRIPTORS: u64 = 96;
/// How long the kernel keeps what it is told of a store that nothing else is expected to change.
const DAY: Duration = Duration::from_secs(24 * 60 * 60);

#[derive(Clone)]
pub(crate) struct Options {
    pub policy: Policy,
    pub cache: Cache,
    /// As it is at first.
    pub mode: MountMode,
    pub store_lock: Weak<Mutex<StoreLock>>,
    pub strip_prefix: bool,
    /// Sync a directory after each change to it.
    pub sync_dirs: bool,
    /// How soon a change that others make in the store has to show.
    pub refresh: Option<Duration>,
    /// Data is cooled once nobody has changed it for this long.
    pub cold_after: Option<Duration>,
    /// All options, as mount(8) takes them.
    pub as_given: Vec<String>,
}

impl Options {
    /// How long the kernel may keep a name or attributes without asking again.
    pub fn lifetime(&self) -> Duration {
        self.refresh.unwrap_or(DAY)
    }

    fn names_expire_soon(&self) -> bool {
        self.refresh.is_some() || self.strip_prefix
    }
}

/// What all parts work with.
struct Shared {
    options: Options,
    inodes: Inodes,
    disks: Disks,
    kernel: Kernel,
    rules: Rules,
    freezer: Freezer,
    incidents: Arc<Incidents>,
    /// The mode, and all options as mount(8) takes them.
    remounted: Mutex<(MountMode, Vec<String>)>,
}

impl Shared {
    /// Whether a program's read moves the access time in the store.
    fn notes_access(&self) -> bool {
        let mode = self.mode();
        mode.atime != Atime::Never && !mode.read_only && self.freezer.is_thawed()
    }

    fn mode(&self) -> MountMode {
        self.remounted.lock().0
    }

    fn note_if_damage(&self, id: NodeId, error: &Error) {
        if let Error::Damaged(_) = error {
            self.incidents.note_damage(self.inodes.path_of(id), true);
        }
    }

    fn log_failure(&self, id: NodeId, action: &str, offset: u64, error: &Error) {
        self.note_if_damage(id, error);
        let needs_explaining = error.errno() == libc::EIO || matches!(error, Error::Unsafe(_));
        let level = if needs_explaining { log::Level::Error } else { log::Level::Info };
        log::log!(
            level,
            "cannot {action} {:?} at offset {offset}: {error}",
            self.inodes.path_of(id)
        );
    }
}

/// The parts of a mount. A request goes to one of them.
pub(crate) struct Filesystem {
    pub names: Arc<Names>,
    pub metadata: Arc<Metadata>,
    pub xattrs: Xattrs,
    pub flags: Flags,
    pub handles: Handles,
    pub listings: Listings,
    pub files: Arc<OpenFiles>,
    pub data: Data,
    pub control: Control,
    pub janitor: Arc<Janitor>,
    shared: Arc<Shared>,
}

impl Filesystem {
    /// The caller holds the store's lock, and starts the janitor.
    pub fn new(root: Dir, options: Options, incidents: Arc<Incidents>) -> Result<Arc<Self>> {
        let limit = rustix::process::getrlimit(rustix::process::Resource::Nofile)
            .current
            .unwrap_or(u64::MAX);
        let share = (limit.saturating_sub(RESERVED_DESCRIPTORS) / 4).clamp(4, 1024) as usize;
        let shared = Arc::new(Shared {
            remounted: Mutex::new((options.mode, options.as_given.clone())),
            options,
            disks: Disks::new(&root)?,
            inodes: Inodes::new(root, share)?,
            kernel: Kernel::default(),
            rules: Rules::default(),
            freezer: Freezer::default(),
            incidents,
        });
        let files = Arc::new(OpenFiles::new(shared.clone(), share * 3 / 2));
        let metadata = Arc::new(Metadata::new(shared.clone(), files.clone()));
        let names = Arc::new(Names::new(shared.clone(), files.clone(), metadata.clone()));
        let cold_after = shared.options.cold_after;
        let cooler =
            cold_after.map(|age| Cooler::new(shared.clone(), files.clone(), names.clone(), age));
        let janitor = Arc::new(Janitor::new(shared.clone(), files.clone(), cooler));
        Ok(Arc::new(Self {
            xattrs: Xattrs::new(shared.clone(), metadata.clone()),
            listings: Listings::new(shared.clone(), names.clone(), files.clone(), share / 2),
            flags: Flags::new(shared.clone(), files.clone(), metadata.clone()),
            handles: Handles::new(shared.clone(), names.clone()),
            data: Data::new(shared.clone(), files.clone()),
            control: Control::new(shared.clone(), files.clone(), names.clone(), janitor.clone()),
            names,
            metadata,
            files,
            janitor,
            shared,
        }))
    }

    pub fn options(&self) -> &Options {
        &self.shared.options
    }

    pub fn is_read_only(&self) -> bool {
        self.shared.mode().read_only
    }

    pub fn freezer(&self) -> &Freezer {
        &self.shared.freezer
    }

    /// Whether a change to the names in directory `dir`, by thread `pid`, is to get ESTALE.
    pub fn turns_back(&self, dir: NodeId, pid: u32) -> bool {
        let turns = self.shared.freezer.turns_back(pid);
        if turns {
            self.shared.kernel.expire_attributes(dir);
        }
        turns
    }

    /// Says who keeps copies of this filesystem's files, and under which device number.
    pub fn connect(&self, kernel: Box<dyn KernelCache>, device: u64) {
        self.shared.kernel.connect(kernel);
        self.shared.inodes.keep_out_of(device);
    }

    /// Whether a program has a file or a directory open.
    pub fn is_in_use(&self) -> bool {
        self.files.any_handles() || self.listings.any_open()
    }
}
