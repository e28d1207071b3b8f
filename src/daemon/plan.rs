//! All that a daemon goes by, whether it makes the mount or takes it over.

use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use rustix::fs::StatVfsMountFlags;

use super::handover::{DEVICE, HOME, Kept, LOG, ORDERS, Orders, STORE};
use super::host::Host;
use super::standby::Standby;
use crate::client::ReloadOutcome;
use crate::directory::Home;
use crate::file::Cache;
use crate::fs::{Incidents, Keeper, Options};
use crate::fuse::{Mount, MountFlags};
use crate::logging::LogFile;
use crate::mount_options::MountOptions;
use crate::store::StoreLock;
use crate::sys::{self, Dir};
use crate::{budget, console};

/// The default of `--refresh` for a read-only mount of a store that others can reach, and for `--cache 0`.
const DEFAULT_REFRESH: Duration = Duration::from_secs(1);

pub(super) struct Plan {
    pub orders: Orders,
    /// The top of the store.
    pub top: Dir,
    pub options: Options,
    pub flags: MountFlags,
    pub log: Option<Arc<LogFile>>,
    pub incidents: Arc<Incidents>,
    pub host: Arc<Host>,
}

impl Plan {
    /// For a store on a `disk` with these flags. It has a `home` if it is a compressed directory's. `kept` is
    /// what an earlier daemon has left.
    pub fn new(
        orders: Orders,
        (args, disk): (&MountOptions, StatVfsMountFlags),
        (top, lock, home): (Dir, StoreLock, Option<Home>),
        log: Option<Arc<LogFile>>,
        kept: Kept,
    ) -> Result<Self> {
        let ((mode, flags), cache) = (args.on(disk), budget::set_cache(args.cache));
        if args.cache.is_some_and(|asked| asked > cache as u64) {
            console::complain(format_args!(
                "warning: the cache is {cache} bytes, a quarter of the memory that the daemon may use"
            ));
        }
        let reload = orders.reloaded_by.map(|token| (token, ReloadOutcome::Done)).into();
        let (lock, standby, begin_reload) = (lock.into(), Standby::new(kept), Default::default());
        let host = Arc::new(Host { lock, home, standby, reload, begin_reload });
        let is_uncached = (args.read_only && host.home.is_none()) || cache == 0;
        let options = Options {
            cache: Cache::new(cache),
            kernel_waits_for_writes: sys::kernel_waits_for_writes(),
            mode,
            host: Some(Arc::downgrade(&host) as _),
            is_nested: host.home.is_some(),
            refresh: args.refresh.or(is_uncached.then_some(DEFAULT_REFRESH)),
            as_given: args.words(),
            allow_root: args.allow_root,
            sync_dirs: args.dirsync || args.sync,
            ..args.for_jobs()?
        };
        Ok(Self { orders, top, options, flags, log, incidents: Arc::default(), host })
    }

    pub fn keep(&self, name: &str, descriptor: impl Into<OwnedFd>) {
        self.host.standby.keep(name, Some(descriptor.into().into()));
    }

    /// Gives the standby what a successor needs to serve `mount`, but for the state.
    pub fn share(&self, mount: &Mount) -> Result<()> {
        let (mut orders, (device, session)) = (self.orders.clone(), mount.connection()?);
        if let Some((log, name)) = self.log.as_deref().map(LogFile::to_pass_on).transpose()? {
            orders.log_name = name;
            self.keep(LOG, log);
        }
        if let Some(home) = &self.host.home {
            self.keep(HOME, home.dir.try_clone()?);
        }
        orders.session = Some(session);
        self.keep(ORDERS, orders.to_file()?);
        self.keep(DEVICE, device);
        self.keep(STORE, self.top.try_clone()?);
        Ok(self.host.share_lock()?)
    }
}
