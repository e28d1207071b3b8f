//! Going to the background, and setting up to serve.

use std::fs::File;
use std::io::{self, Read, Write};
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail};
use parking_lot::Mutex;
use rustix::process::{Resource, Rlimit};

use super::supervisor::{NO_THREAD, Supervisor};
use crate::console::quoted;
use crate::directory::{Clearing, Nested};
use crate::fs::{Filesystem, Incidents, Options};
use crate::fuse::{Mount, MountFlags};
use crate::logging;
use crate::logging::LogFile;
use crate::paths::is_stale;
use crate::store::StoreLock;
use crate::sys::{self, Bdi, Dir, ffi};

/// What the daemon sends the command that started it once the mount works. Anything else is an error message.
const READY: &str = "\0";
/// With this much read-ahead, the same as btrfs has, a sequential reader keeps several threads decoding.
const READ_AHEAD: u64 = 4 << 20;

pub(super) struct Plan {
    /// The store's path, and its top directory.
    pub store: PathBuf,
    pub top: Dir,
    pub mountpoint: PathBuf,
    /// Set if the mount point is a compressed directory, and the store is that directory's own.
    pub nested: Option<Nested>,
    pub options: Options,
    pub flags: MountFlags,
    pub foreground: bool,
    pub log: Option<Arc<LogFile>>,
    pub incidents: Arc<Incidents>,
    pub _lock: Arc<Mutex<StoreLock>>,
}

/// Returns in the command once the mount works, and in the daemon at its end. False is a failure that has been logged.
pub(super) fn run(plan: Plan) -> Result<bool> {
    logging::for_daemon(plan.log.clone(), plan.foreground, plan.incidents.clone());
    if plan.foreground {
        return serve(&plan, &mut || Ok(())).map(|()| true);
    }
    let (mut from_daemon, to_parent) = io::pipe()?;
    if !ffi::fork()? {
        drop(to_parent);
        // The lock is the daemon's now, and dropping it would remove a lock file.
        let plan = std::mem::ManuallyDrop::new(plan);
        let mut report = String::new();
        from_daemon.read_to_string(&mut report)?;
        return match &*report {
            // Until this `stat`, the kernel thinks that root owns the top directory, and refuses
            // its owner a `chmod`.
            READY => rustix::fs::stat(&plan.mountpoint)
                .map(|_| true)
                .context("the mount does not answer"),
            "" => {
                if is_stale(&plan.mountpoint) {
                    _ = crate::fuse::unmount(&plan.mountpoint, true);
                }
                bail!("the daemon died while mounting")
            }
            reason => bail!("{reason}"),
        };
    }

    // The command may run under `nice` or `ionice`, but that must not slow the programs that use the mount.
    sys::reset_priority();
    let mut to_parent = Some(to_parent);
    let served = serve(&plan, &mut || {
        // Not before the mount: autofs blocks every process outside its caller's process group until then.
        rustix::process::setsid()?;
        let null = File::options().read(true).write(true).open("/dev/null")?;
        rustix::stdio::dup2_stdin(&null)
            .and(rustix::stdio::dup2_stdout(&null))
            .and(rustix::stdio::dup2_stderr(&null))?;
        logging::take_stderr(plan.log.as_deref());
        // If the parent is gone there is nobody to tell, and the mount is still good.
        _ = to_parent.take().map(|mut pipe| pipe.write_all(READY.as_bytes()));
        Ok(())
    });
    match (&served, to_parent) {
        (Err(error), Some(mut pipe)) => _ = write!(pipe, "{error:#}"),
        (Err(error), None) => log::error!("{error:#}"),
        (Ok(()), _) => {}
    }
    Ok(served.is_ok())
}

/// Sets what the threads started later inherit.
fn prepare_process() -> Result<()> {
    std::env::set_current_dir("/")?;
    rustix::process::umask(rustix::fs::Mode::empty());
    let maximum = rustix::process::getrlimit(Resource::Nofile).maximum;
    _ = rustix::process::setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
    sys::keep_capabilities_as_others();
    ffi::limit_heaps(2);
    std::panic::set_hook(Box::new(|panic| {
        log::error!("a request failed on a bug in pleatfs: {panic}")
    }));
    crate::parallel::start_workers().context(NO_THREAD)
}

fn serve(plan: &Plan, ready: &mut dyn FnMut() -> Result<()>) -> Result<()> {
    prepare_process()?;
    let supervisor = Supervisor::new(plan.log.clone())?;
    let fs = Filesystem::new(plan.top.try_clone()?, plan.options.clone(), plan.incidents.clone())?;
    fs.start().context(NO_THREAD)?;
    let mount_with = |prepare: &dyn Fn() -> Result<()>| {
        let prepare = || {
            fs.jobs.make_pool();
            prepare().and_then(|()| Ok(fs.jobs.open_pool()?))
        };
        let prepare = || prepare().map_err(|error| io::Error::other(format!("{error:#}")));
        Mount::new(fs.clone(), &plan.store, &plan.mountpoint, &plan.flags, prepare).map_err(
            |error| {
                anyhow!(
                    "cannot mount at {}: {}",
                    quoted(&plan.mountpoint),
                    error.to_string().trim_end()
                )
            },
        )
    };
    let mount = match &plan.nested {
        Some(nested) => {
            let clearing = if plan.options.mode.read_only {
                Clearing::ForReadOnlyMount
            } else {
                Clearing::ForMount
            };
            for notice in nested.take_in_strays(clearing)? {
                plan.incidents.note_error(notice);
            }
            nested.mounting(|| mount_with(&|| nested.finish_moving_in()))
        }
        None => mount_with(&|| Ok(())),
    }?;
    Bdi::of(mount.device()).set_read_ahead(READ_AHEAD);
    supervisor.run(&fs, mount, || {
        ready()?;
        log::info!("{:?} is mounted at {:?}", plan.store, plan.mountpoint);
        Ok(())
    })
}
