//! Taking a mount over from a daemon that has been reloaded, or has died.

use std::fs::File;
use std::os::fd::RawFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result};
use rustix::fs::StatVfsMountFlags;

use super::handover::{
    self, DEVICE, FALLBACK, HOME, Kept, LOCK, LOG, Orders, ROLE, Role, STATE, STORE, copy,
};
use super::mounting::{Aftermath, Mounting};
use super::plan::Plan;
use super::{reload, serving, standby};
use crate::directory::Home;
use crate::fs::Inherited;
use crate::fuse;
use crate::logging::{self, LogFile};
use crate::mount_options::MountOptions;
use crate::store::StoreLock;
use crate::sys::{self, Dir, ffi};

/// After this many daemons in a row have died young, programs get errors instead of another.
const MOST_CRASHES: u32 = 30;
const YOUNG_FOR_SECONDS: u64 = 300;

/// If a daemon has started this process for a role, plays that and exits.
pub(crate) fn run_if_successor() {
    let Ok(role) = std::env::var(ROLE) else { return };
    let play = || match serde_json::from_str(&role)? {
        Role::Standby => standby::stand_by().map(|()| true),
        Role::Trial => reload::stand_trial().map(|()| true),
        Role::Successor { index, is_planned } => succeed(index, is_planned),
    };
    let is_done = play().unwrap_or_else(|error| {
        ffi::syslog(libc::LOG_ERR, &format!("cannot take the mount over: {error:#}"));
        false
    });
    std::process::exit((!is_done).into());
}

fn succeed(index: RawFd, is_planned: bool) -> Result<bool> {
    _ = rustix::thread::set_name(c"pleatfs");
    // A standby has its socket there.
    rustix::stdio::dup2_stdin(File::open("/dev/null")?)?;
    let mut kept = handover::inherit(index)?;
    let (mut orders, now) = (Orders::among(&kept)?, sys::second_now());
    let is_young = now.abs_diff(std::mem::replace(&mut orders.started, now)) < YOUNG_FOR_SECONDS;
    orders.crashes = if is_planned { 0 } else { 1 + if is_young { orders.crashes } else { 0 } };
    anyhow::ensure!(
        orders.crashes <= MOST_CRASHES,
        "its daemon has died {MOST_CRASHES} times in a row"
    );

    let [even, odd] = STATE.map(|name| copy(&kept, name).map(|fd| Arc::new(File::from(fd))));
    let (state, device) = ([even?, odd?], copy(&kept, DEVICE)?);
    let inherited = match Inherited::read(&state)? {
        Some(it) if it.is_drained() || fuse::resend(&device).is_ok() => it,
        unusable => {
            drop(device);
            return mount_anew(orders, kept, unusable.map(|it| it.lost()).unwrap_or_default());
        }
    };
    let log =
        copy(&kept, LOG).ok().and_then(|fd| LogFile::inherit(fd, orders.log_name.clone()).ok());
    let lock = StoreLock::inherit(|name| copy(&kept, &format!("{LOCK}{name}")).ok());
    let home =
        copy(&kept, HOME).ok().map(|fd| Home::new(Path::new(&orders.mountpoint), Dir::from_fd(fd)));
    let (options, fallback) = (MountOptions::from_words(&orders.options)?, kept.remove(FALLBACK));
    let disk = StatVfsMountFlags::from_bits_retain(orders.disk_flags);
    let held = (Dir::from_fd(copy(&kept, STORE)?), lock.context("the store's lock is lost")?, home);
    let plan = Plan::new(orders, (&options, disk), held, log.map(Arc::new), kept)?;
    logging::for_daemon(plan.log.clone(), plan.orders.foreground, plan.incidents.clone());
    if !plan.orders.foreground {
        logging::take_stderr(plan.log.as_deref());
    }
    if !is_planned {
        log::warn!("the daemon has died, and a new one takes over");
    }
    let served = serving::take_over(&plan, (device, state), inherited, fallback);
    Ok(served.inspect_err(|error| log::error!("{error:#}")).is_ok())
}

/// For a kernel that cannot resend requests. Those who use the old mount get errors.
fn mount_anew(orders: Orders, kept: Kept, lost: Vec<PathBuf>) -> Result<bool> {
    let (store, is_nested) = (sys::path_of(copy(&kept, STORE)?)?, kept.contains_key(HOME));
    drop(kept);
    let Some(mountpoint) = orders.session.and_then(|it| it.mountpoint()) else { return Ok(true) };
    fuse::unmount(&mountpoint, true)?;
    let Orders { foreground, from_unit, crashes, .. } = orders;
    let (options, after) =
        (&MountOptions::from_words(&orders.options)?, Some(Aftermath { lost, crashes }));
    let mounting = Mounting { options, foreground, from_unit, after };
    if is_nested { mounting.directory(&mountpoint) } else { mounting.store(store, mountpoint) }
}
