//! The old daemon's part in a reload. It becomes the new one by `exec`, so whoever watches its pid sees no end.

use std::convert::Infallible;
use std::ffi::OsStr;
use std::io::{self, Read, Write};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use rustix::event::{PollFd, PollFlags, Timespec};

use super::handover::{FALLBACK, LOG, ORDERS, Orders, Role, become_successor};
use super::standby::Standby;
use crate::client::ReloadOrder;
use crate::console::quoted;
use crate::fs::Filesystem;
use crate::fuse::Stopper;
use crate::logging::LogFile;
use crate::mount_options::MountOptions;

/// What a trial prints if all is well. Anything else is an error message.
const ABLE: &str = "able to take over";
const TRIAL_PATIENCE: Timespec = Timespec { tv_sec: 30, tv_nsec: 0 };
/// How long requests are held in one attempt to find none under way, and how long such attempts go on.
const PAUSE_PATIENCE: Duration = Duration::from_millis(200);
const PATIENCE: Duration = Duration::from_secs(60);
const BETWEEN_ATTEMPTS: Duration = Duration::from_millis(2);

/// The new program's part in a trial.
pub(super) fn stand_trial() -> Result<()> {
    let check = || Ok(MountOptions::from_words(&Orders::read(io::stdin())?.options)?.for_jobs()?);
    let verdict = check().map_or_else(|error: anyhow::Error| format!("{error:#}"), |_| ABLE.into());
    Ok(io::stdout().write_all(verdict.as_bytes())?)
}

fn try_out(program: &OsStr, orders: &Orders) -> Result<()> {
    let mut command = Command::new(program);
    // A release that knows no roles does no harm with this argument.
    command.arg("--version").envs([Role::Trial.to_variable()?]).stdin(orders.to_file()?);
    let mut child = command.stdout(Stdio::piped()).stderr(Stdio::null()).spawn()?;
    let (output, mut said) = (child.stdout.take().context("it has no output")?, String::new());
    let wait = || {
        rustix::event::poll(&mut [PollFd::new(&output, PollFlags::empty())], Some(&TRIAL_PATIENCE))
    };
    if rustix::io::retry_on_intr(wait)? == 0 {
        _ = child.kill();
        bail!("it hangs");
    }
    output.take(4096).read_to_string(&mut said)?;
    _ = child.try_wait();
    if said != ABLE {
        bail!("it says {:?}", said.trim_end());
    }
    Ok(())
}

/// Returns only if the old daemon is to go on. `is_called_off` says that it has been told to stop meanwhile.
pub(super) fn reload(
    (fs, stopper, standby): (&Filesystem, &Stopper, &Standby),
    (token, ReloadOrder { program, options }): (u32, ReloadOrder),
    is_called_off: &dyn Fn() -> bool,
) -> Result<Infallible> {
    let old = Orders::among(&standby.holdings().0)?;
    let mut orders = old.clone();
    (orders.reloaded_by, orders.options) = (Some(token), options.unwrap_or(orders.options));
    let [had, wanted] = [&old, &orders].map(|it| MountOptions::from_words(&it.options));
    let (had, wanted) = (had?, wanted?);
    if !had.can_become(&wanted) {
        bail!("those options take a new mount");
    }
    let new_log =
        (had.log != wanted.log).then(|| wanted.log.as_deref().map(LogFile::open).transpose());
    let new_log =
        new_log.transpose()?.map(|log| log.map(|log| log.to_pass_on()).transpose()).transpose()?;
    if let Some(log) = &new_log {
        orders.log_name = log.as_ref().and_then(|it| it.1.clone());
    }
    try_out(&program, &orders)
        .with_context(|| format!("{} cannot take over", quoted(program.as_ref())))?;

    let (start, idle) = (Instant::now(), fs.prepare_handover()?);
    let paused = loop {
        // A request that waits may need others to be served.
        let pause = || stopper.pause(PAUSE_PATIENCE).filter(|_| idle.is_drained());
        if let Some(paused) = idle.is_drained().then(pause).flatten() {
            break paused;
        } else if start.elapsed() > PATIENCE || is_called_off() {
            bail!("its requests have not come to rest");
        }
        std::thread::sleep(BETWEEN_ATTEMPTS);
    };
    let replace = || {
        let _state = idle.hand_over()?;
        let (mut kept, fallback) = standby.holdings();
        kept.extend(fallback.map(|socket| (FALLBACK.into(), socket)));
        kept.insert(ORDERS.into(), std::os::fd::OwnedFd::from(orders.to_file()?).into());
        if let Some(log) = new_log {
            kept.remove(LOG);
            kept.extend(log.map(|it| (LOG.into(), it.0.into())));
        }
        if is_called_off() {
            bail!("it has been told to stop");
        }
        become_successor(&program, &kept, true)
    };
    let failed = replace();
    // The state has to say that requests are served again before any is.
    drop((idle, paused));
    failed
}
