//! Running the daemon's threads until an unmount or a signal, and stopping with nothing lost.

use std::io;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use super::host::Host;
use super::plan::Plan;
use super::reload::reload;
use crate::client::{ReloadOrder, ReloadOutcome};
use crate::fs::{Filesystem, Lane, Patience};
use crate::fuse::{Mount, Stopper};

/// A detached mount with nothing open is served until it has had no request for this long.
const QUIET: Duration = Duration::from_secs(2);
const LOOK_EVERY: Duration = Duration::from_millis(100);
/// After a second signal, how long saving may still take.
const LAST_MOMENT: Duration = Duration::from_secs(1);
/// A unit is stopped after all that is meant to use it. A program that still does gets this long to end, and
/// saving then as long as systemd allows.
const GRACE: Duration = Duration::from_secs(10);

pub(super) const NO_THREAD: &str = "out of threads: raise the limit on tasks to 32 or more";

enum Event {
    Stop,
    /// SIGHUP: the terminal is gone. It stops the daemon, but never counts as a second signal.
    HangUp,
    Reload(u32, ReloadOrder),
    Detached,
    Unmounted(io::Result<()>),
    Closed(crate::error::Result<()>),
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    Serving,
    /// Syncing pending writes, and detaching the mount.
    Detaching,
    /// Serving the files that are still open.
    Detached,
    /// No more requests will come.
    Closing,
}

pub(super) struct Supervisor {
    sender: mpsc::Sender<Event>,
    events: mpsc::Receiver<Event>,
    host: Arc<Host>,
    grace: Option<Duration>,
}

impl Supervisor {
    /// Installs the handlers of SIGTERM, SIGINT and SIGHUP.
    pub fn new(plan: &Plan) -> Result<Self> {
        let mut signals = Signals::new([SIGTERM, SIGINT, SIGHUP])?;
        let (sender, events) = mpsc::channel();
        let (on_signal, on_reload, log) = (sender.clone(), sender.clone(), plan.log.clone());
        let begin_reload = move |token, order| _ = on_reload.send(Event::Reload(token, order));
        _ = plan.host.begin_reload.set(Box::new(begin_reload));
        std::thread::Builder::new()
            .spawn(move || {
                signals.forever().for_each(|signal| match (signal, &log) {
                    (SIGHUP, Some(log)) => log.reopen(),
                    (SIGHUP, None) => _ = on_signal.send(Event::HangUp),
                    _ => _ = on_signal.send(Event::Stop),
                })
            })
            .context(NO_THREAD)?;
        Ok(Self {
            sender,
            events,
            host: plan.host.clone(),
            grace: plan.orders.from_unit.then_some(GRACE),
        })
    }

    fn spawn(&self, fs: &Filesystem, work: impl FnOnce() -> Event + Send + 'static) {
        let sender = self.sender.clone();
        fs.spawn(Lane::Shutdown, move || _ = sender.send(work()));
    }

    /// Serves `mount`, and calls `ready` once serving has begun. Fails unless all writes reach the disk.
    pub fn run(
        self,
        fs: &Arc<Filesystem>,
        mount: Mount,
        ready: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        let stopper = mount.stopper();
        let sender = self.sender.clone();
        std::thread::Builder::new()
            .spawn(move || sender.send(Event::Unmounted(mount.serve())))
            .context(NO_THREAD)?;
        let mut outcome = ready().inspect_err(|_| _ = self.sender.send(Event::Stop));
        let (mut phase, mut was_told, mut detached_at) = (Phase::Serving, false, Instant::now());
        loop {
            let event = match phase {
                Phase::Detached => self.events.recv_timeout(LOOK_EVERY).ok(),
                _ => Some(self.events.recv()?),
            };
            if !matches!(event, Some(Event::Reload(..))) {
                self.host.standby.dismiss();
            }
            let is_over = match event {
                Some(Event::Reload(token, order)) => {
                    let reason = match phase {
                        Phase::Serving => self.reload(fs, &stopper, (token, order)),
                        _ => "it is being unmounted".into(),
                    };
                    *self.host.reload.lock() = Some((token, ReloadOutcome::Failed(reason)));
                    false
                }
                Some(Event::Closed(closed)) => {
                    return closed.context("some writes could not be stored").and(outcome);
                }
                Some(Event::Stop) if was_told => return self.hurry(fs, &stopper, LAST_MOMENT),
                Some(signal @ (Event::Stop | Event::HangUp)) => {
                    was_told |= matches!(signal, Event::Stop);
                    if phase == Phase::Serving {
                        phase = Phase::Detaching;
                        self.save_and_detach(fs.clone(), stopper.clone());
                    }
                    false
                }
                Some(Event::Detached) if phase == Phase::Detaching => {
                    (phase, detached_at) = (Phase::Detached, Instant::now());
                    false
                }
                Some(Event::Detached) => false,
                Some(Event::Unmounted(served)) => {
                    outcome = outcome.and(served.map_err(Into::into));
                    phase != Phase::Closing
                }
                None if self.grace.is_some_and(|grace| detached_at.elapsed() > grace) => {
                    return self.hurry(fs, &stopper, Duration::from_secs(3600));
                }
                None => stopper.close_if_unused(QUIET),
            };
            if is_over {
                phase = Phase::Closing;
                let closed = fs.clone();
                self.spawn(fs, move || Event::Closed(closed.close_store()));
            }
        }
    }

    /// Returns only after a failure, with its reason.
    fn reload(&self, fs: &Filesystem, stopper: &Stopper, order: (u32, ReloadOrder)) -> String {
        let has_event = || self.events.try_recv().map(|event| self.sender.send(event)).is_ok();
        let Err(error) = reload((fs, stopper, &self.host.standby), order, &has_event);
        format!("{error:#}")
    }

    fn save_and_detach(&self, fs: Arc<Filesystem>, stopper: Stopper) {
        self.spawn(&fs.clone(), move || {
            // What fails here is tried again at the end.
            _ = fs.janitor.syncer.collect_writes(Patience::Full(None));
            _ = fs.janitor.syncer.save_and_sync();
            _ = stopper.detach().inspect_err(|error| log::warn!("cannot unmount: {error}"));
            if fs.is_in_use() {
                log::info!("unmounted, and serving the open files until they are closed");
            }
            Event::Detached
        });
    }

    /// Stops whether or not files are open, and saves what can be saved within `patience`.
    fn hurry(&self, fs: &Arc<Filesystem>, stopper: &Stopper, patience: Duration) -> Result<()> {
        let (saved, detaching, closing) = (fs.clone(), stopper.clone(), stopper.clone());
        fs.spawn(Lane::Shutdown, move || _ = detaching.detach());
        self.spawn(fs, move || {
            _ = saved.janitor.syncer.collect_writes(Patience::Full(None));
            closing.close();
            Event::Closed(
                saved
                    .janitor
                    .syncer
                    .save_and_sync()
                    .and_then(|()| saved.janitor.check_nothing_lost()),
            )
        });
        let deadline = Instant::now() + patience;
        loop {
            match self.events.recv_timeout(deadline.saturating_duration_since(Instant::now())) {
                Ok(Event::Closed(_)) if fs.files.any_writers() => {
                    bail!(
                        "stopped while files were open for writing; their last writes may be lost"
                    )
                }
                Ok(Event::Closed(closed)) => {
                    return closed.context("some writes could not be stored");
                }
                Ok(_) => {}
                Err(_) => bail!("stopped by a second signal before all writes were on the disk"),
            }
        }
    }
}
