//! Going to the background, and setting up to serve.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail};
use rustix::process::{Resource, Rlimit};

use super::handover::{STATE, memory_file};
use super::plan::Plan;
use super::standby;
use super::supervisor::{NO_THREAD, Supervisor};
use crate::console::quoted;
use crate::directory::{Clearing, Nested};
use crate::fs::{Filesystem, Inherited};
use crate::fuse::Mount;
use crate::logging;
use crate::paths::is_stale;
use crate::sys::{self, Bdi, ffi};

/// What the daemon sends the command that started it once the mount works. Anything else is an error message.
const READY: &str = "\0";
/// With this much read-ahead for each core, a sequential reader keeps them all decoding. More is slower.
const READ_AHEAD: u64 = 1 << 20;

/// What only the daemon that makes the mount needs.
pub(super) struct Fresh {
    pub store: PathBuf,
    /// Set if the mount point is a compressed directory, and the store is that directory's own.
    pub nested: Option<Nested>,
    /// The files that have lost writes with the mount before.
    pub lost: Vec<PathBuf>,
}

/// Returns in the command once the mount works, and in the daemon at its end. False is a failure that has been logged.
pub(super) fn run(plan: Plan, fresh: Fresh) -> Result<bool> {
    logging::for_daemon(plan.log.clone(), plan.orders.foreground, plan.incidents.clone());
    if plan.orders.foreground {
        let start_standby = &mut || {
            plan.host.standby.start();
            Ok(())
        };
        return serve(&plan, fresh, start_standby).map(|()| true);
    }
    let (mut from_daemon, to_parent) = io::pipe()?;
    if !ffi::fork()? {
        drop(to_parent);
        // The lock is the daemon's now, and dropping it would remove a lock file.
        let plan = std::mem::ManuallyDrop::new(plan);
        let (mountpoint, mut report) = (Path::new(&plan.orders.mountpoint), String::new());
        from_daemon.read_to_string(&mut report)?;
        return match &*report {
            // Until this `stat`, the kernel thinks that root owns the top directory, and refuses
            // its owner a `chmod`.
            READY => {
                rustix::fs::stat(mountpoint).map(|_| true).context("the mount does not answer")
            }
            "" => {
                if is_stale(mountpoint) {
                    _ = crate::fuse::unmount(mountpoint, true);
                }
                bail!("the daemon died while mounting")
            }
            reason => bail!("{reason}"),
        };
    }

    // The command may run under `nice` or `ionice`, but that must not slow the programs that use the mount.
    sys::reset_priority();
    let mut to_parent = Some(to_parent);
    let served = serve(&plan, fresh, &mut || {
        // Not before the mount: autofs blocks every process outside its caller's process group until then.
        rustix::process::setsid()?;
        let null = File::options().read(true).write(true).open("/dev/null")?;
        rustix::stdio::dup2_stdin(&null)
            .and(rustix::stdio::dup2_stdout(&null))
            .and(rustix::stdio::dup2_stderr(&null))?;
        logging::take_stderr(plan.log.as_deref());
        plan.host.standby.start();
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

fn begin(plan: &Plan) -> Result<(Supervisor, Arc<Filesystem>)> {
    prepare_process()?;
    let supervisor = Supervisor::new(plan)?;
    let fs = Filesystem::new(plan.top.try_clone()?, plan.options.clone(), plan.incidents.clone())?;
    fs.set_keeper(plan.host.standby.clone());
    Ok((supervisor, fs))
}

/// Serves the mount whose requests come from `device`. Until this daemon is ready, the standby at `fallback`
/// can take its place.
pub(super) fn take_over(
    plan: &Plan,
    (device, state): (OwnedFd, [Arc<File>; 2]),
    inherited: Inherited,
    fallback: Option<Arc<OwnedFd>>,
) -> Result<()> {
    let ((supervisor, fs), standby) = (begin(plan)?, &plan.host.standby);
    let earlier = plan.orders.session.context("the last daemon has left no session")?;
    let mount = Mount::take_over(fs.clone(), &plan.flags, device, &earlier)?;
    plan.share(&mount)?;
    if fallback.is_none() {
        standby.start();
    }
    fs.inherit(inherited, &standby.holdings().0);
    fs.start().context(NO_THREAD)?;
    fs.jobs.open_pool()?;
    if let Some(socket) = fallback {
        standby::dismiss(&socket);
        standby.start();
    }
    fs.begin_state_log(state);
    fs.cover_inherited();
    supervisor.run(&fs, mount, || Ok(()))
}

fn serve(plan: &Plan, fresh: Fresh, ready: &mut dyn FnMut() -> Result<()>) -> Result<()> {
    let ((supervisor, fs), mountpoint) = (begin(plan)?, Path::new(&plan.orders.mountpoint));
    let state = [memory_file(&[])?, memory_file(&[])?];
    for (name, file) in STATE.iter().zip(&state) {
        plan.keep(name, file.try_clone()?);
    }
    fs.begin_state_log(state.map(Arc::new));
    fs.note_lost(fresh.lost);
    fs.start().context(NO_THREAD)?;
    let mount_with = |prepare: &dyn Fn() -> Result<()>| {
        let prepare = || {
            fs.jobs.make_pool();
            prepare().and_then(|()| Ok(fs.jobs.open_pool()?))
        };
        let prepare = || prepare().map_err(|error| io::Error::other(format!("{error:#}")));
        Mount::new(fs.clone(), &fresh.store, mountpoint, &plan.flags, prepare).map_err(|error| {
            anyhow!("cannot mount at {}: {}", quoted(mountpoint), error.to_string().trim_end())
        })
    };
    let mount = match fresh.nested {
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
    Bdi::of(mount.device()).set_read_ahead(READ_AHEAD * crate::budget::cores().clamp(2, 4) as u64);
    let shared = plan.share(&mount);
    supervisor.run(&fs, mount, || {
        shared.and_then(|()| ready())?;
        log::info!("{:?} is mounted at {mountpoint:?}", fresh.store);
        Ok(())
    })
}
