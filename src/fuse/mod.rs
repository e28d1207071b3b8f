//! The only user of `fuser`: it mounts, unpacks requests, calls the filesystem and replies.

mod adapter;
mod chattr;
mod control;
mod device;
mod dispatch;
mod errno;
mod helper;
mod kernel;
mod pacer;
mod replies;
mod sentinel;
mod session;
mod sync_mount;
mod translate;

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use fuser::{Config, SessionACL};
use rustix::mount::MountFlags as Flags;

pub(crate) use control::ask_daemon;
pub(crate) use device::{find_fusermount, unmount};
pub(crate) use helper::run_if_helper;
pub(crate) use session::{Session, resend};

use self::dispatch::Adapter;
use self::helper::{Helper, MountAddress, Task};
use self::kernel::Kernel;
use self::pacer::Pacer;
use crate::budget;
use crate::fs::{Atime, Filesystem, MountMode};
use crate::store::live_mount_at;
use crate::sys;

/// What the kernel enforces on the mount, and how its requests are awaited.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct MountFlags {
    pub allow_other: bool,
    /// Let root in, beside the user who mounts.
    pub allow_root: bool,
    /// The SELinux label of all files.
    pub context: Option<String>,
    pub suid: bool,
    pub dev: bool,
    pub exec: bool,
    pub sync: bool,
    pub polling: bool,
}

impl MountFlags {
    fn for_kernel(&self, mode: MountMode) -> Vec<device::Flag> {
        let generic = [
            (mode.read_only, (Some("ro"), Flags::RDONLY)),
            (mode.atime == Atime::Never, (Some("noatime"), Flags::NOATIME)),
            (mode.atime == Atime::Strict, (None, Flags::STRICTATIME)),
            (mode.atime == Atime::Relative, (None, Flags::RELATIME)),
            (!mode.dir_atime, (None, Flags::NODIRATIME)),
            (!self.suid, (Some("nosuid"), Flags::NOSUID)),
            (!self.dev, (Some("nodev"), Flags::NODEV)),
            (!self.exec, (Some("noexec"), Flags::NOEXEC)),
            (self.sync, (Some("sync"), Flags::SYNCHRONOUS)),
        ];
        generic.into_iter().filter_map(|(on, flag)| on.then_some(flag)).collect()
    }

    /// The kernel has no `allow_root`: it lets everybody in, and the session refuses the other users.
    fn filters_users(&self) -> bool {
        self.allow_root && !self.allow_other && !sys::is_root()
    }

    /// The mount options that are not flags of mount(2).
    fn for_fuse(&self) -> String {
        let mut options = vec!["subtype=pleatfs".to_owned(), "default_permissions".into()];
        options.extend((self.allow_other || self.filters_users()).then(|| "allow_other".into()));
        options.extend(self.context.as_ref().map(|label| format!("context=\"{label}\"")));
        options.join(",")
    }

    /// Applies these flags to the mount at `mountpoint`. Only root can.
    pub fn remount(&self, mountpoint: &Path, mode: MountMode) -> rustix::io::Result<()> {
        let bits = self.for_kernel(mode).iter().map(|flag| flag.1).collect();
        rustix::mount::mount_remount(mountpoint, bits, "")
    }
}

/// A mounted filesystem whose requests are not being served yet.
pub(crate) struct Mount {
    served: fuser::Session<Adapter>,
    session: Session,
    stopper: Stopper,
}

/// Ends a [`Mount`] from another thread.
#[derive(Clone)]
pub(crate) struct Stopper {
    address: MountAddress,
    fs: Arc<Filesystem>,
    pacer: Arc<Pacer>,
}

fn request_threads() -> io::Result<usize> {
    budget::request_threads().ok_or_else(|| {
        io::Error::other("out of address space: raise `ulimit -v` to 350 MB or more")
    })
}

impl Mount {
    /// `store` is shown as the mount's source. `prepare` runs once the mount is in the tree, and
    /// programs that use it wait meanwhile.
    pub fn new(
        fs: Arc<Filesystem>,
        store: &Path,
        mountpoint: &Path,
        flags: &MountFlags,
        prepare: impl FnOnce() -> io::Result<()>,
    ) -> io::Result<Self> {
        let threads = request_threads()?;
        let generic = flags.for_kernel(fs.options().mode);
        let device = device::mount(store, mountpoint, &generic, &flags.for_fuse())?;
        let started = || {
            let own = live_mount_at(mountpoint)
                .ok_or_else(|| io::Error::other("the mount is not in the table"))?;
            prepare()?;
            Self::connect(
                fs,
                (flags, threads),
                device,
                MountAddress { id: own.id, device: own.device },
                None,
            )
        };
        started().inspect_err(|_| _ = unmount(mountpoint, true))
    }

    /// The mount that an `earlier` daemon has served from `device`.
    pub fn take_over(
        fs: Arc<Filesystem>,
        flags: &MountFlags,
        device: OwnedFd,
        earlier: &Session,
    ) -> io::Result<Self> {
        Self::connect(fs, (flags, request_threads()?), device, earlier.address, Some(earlier))
    }

    fn connect(
        fs: Arc<Filesystem>,
        (flags, threads): (&MountFlags, usize),
        device: OwnedFd,
        address: MountAddress,
        earlier: Option<&Session>,
    ) -> io::Result<Self> {
        if let Err(error) = sync_mount::start(fs.clone()) {
            log::debug!("`sync` gets no mount of its own: {error}");
        }
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let mut config = Config::default();
        config.n_threads = Some(threads);
        // With one core, polling would only keep the program from sending its next request.
        let pacer = Arc::new(Pacer::new(threads, flags.polling && cores > 1)?);
        let adapter = Adapter::new(fs.clone(), pacer.clone(), threads, earlier);
        let (sentinels, terms) = (adapter.sentinels.clone(), adapter.terms.clone());
        let users = if flags.filters_users() { SessionACL::RootAndOwner } else { SessionACL::All };
        let begin = |device| fuser::Session::from_fd(adapter, device, users, config);
        let served = match earlier {
            Some(earlier) => earlier.resume(device, begin),
            None => begin(device),
        }?;
        let terms = *terms.get().ok_or(io::ErrorKind::NotConnected)?;
        let kernel =
            Kernel { notifier: served.notifier(), mount: address, sentinels, idle: None.into() };
        fs.connect(Box::new(kernel), address.device);
        let (watched, watchdog) = (served.as_fd().try_clone_to_owned()?, pacer.clone());
        std::thread::Builder::new().spawn(move || watchdog.run_watchdog(watched))?;
        let session = Session { address, terms, daemons: earlier.map_or(0, |it| it.daemons) + 1 };
        Ok(Self { served, session, stopper: Stopper { address, fs, pacer } })
    }

    /// What another daemon needs to take over.
    pub fn connection(&self) -> io::Result<(OwnedFd, Session)> {
        Ok((self.served.as_fd().try_clone_to_owned()?, self.session))
    }

    /// The `st_dev` of the mount's files.
    pub fn device(&self) -> u64 {
        self.stopper.address.device
    }

    pub fn stopper(&self) -> Stopper {
        self.stopper.clone()
    }

    /// Serves requests until the filesystem is unmounted and its last user is gone.
    pub fn serve(self) -> io::Result<()> {
        self.served.run()
    }
}

impl Stopper {
    /// Takes the mount out of the tree. Files that are open go on being served.
    pub fn detach(&self) -> io::Result<()> {
        Helper::start(self.address)?.ask(&Task::Detach, None)
    }

    /// Reads no requests while the result lives. Somebody has to keep sending some until this returns.
    pub fn pause(&self, patience: Duration) -> Option<impl Sized> {
        self.pacer.pause(patience)
    }

    /// Refuses all further requests, if nothing is open and no request has come for `quiet`. A working
    /// directory, a bind mount or another namespace could otherwise keep an unused mount alive for ever.
    pub fn close_if_unused(&self, quiet: Duration) -> bool {
        self.fs.gate.close_if(quiet, || !self.fs.is_in_use())
    }

    /// Refuses all further requests, once those in progress are done.
    pub fn close(&self) {
        self.fs.gate.close();
    }
}
