//! Running the daemon's threads until an unmount or a signal, and stopping with nothing lost.

use std::io;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use crate::fs::{Filesystem, Lane, Patience};
use crate::fuse::{Mount, Stopper};
use crate::logging::LogFile;

/// A detached mount with nothing open is served until it has had no request for this long.
const QUIET: Duration = Duration::from_secs(2);
const LOOK_EVERY: Duration = Duration::from_millis(100);
/// After a second signal, how long saving may still take.
const LAST_MOMENT: Duration = Duration::from_secs(1);

pub(super) const NO_THREAD: &str = "out of threads: raise the limit on tasks to 32 or more";

enum Event {
    Stop,
    /// SIGHUP: the terminal is gone. It stops the daemon, but never counts as a second signal.
    HangUp,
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
}

impl Supervisor {
    /// Installs the handlers of SIGTERM, SIGINT and SIGHUP.
    pub fn new(log: Option<Arc<LogFile>>) -> Result<Self> {
        let mut signals = Signals::new([SIGTERM, SIGINT, SIGHUP])?;
        let (sender, events) = mpsc::channel();
        let on_signal = sender.clone();
        std::thread::Builder::new()
            .spawn(move || {
                signals.forever().for_each(|signal| match (signal, &log) {
                    (SIGHUP, Some(log)) => log.reopen(),
                    (SIGHUP, None) => _ = on_signal.send(Event::HangUp),
                    _ => _ = on_signal.send(Event::Stop),
                })
            })
            .context(NO_THREAD)?;
        Ok(Self { sender, events })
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
        let (mut phase, mut was_told) = (Phase::Serving, false);
        loop {
            let event = match phase {
                Phase::Detached => self.events.recv_timeout(LOOK_EVERY).ok(),
                _ => Some(self.events.recv()?),
            };
            let is_over = match event {
                Some(Event::Closed(closed)) => {
                    return closed.context("some writes could not be stored").and(outcome);
                }
                Some(Event::Stop) if was_told => return self.hurry(fs, &stopper),
                Some(signal @ (Event::Stop | Event::HangUp)) => {
                    was_told |= matches!(signal, Event::Stop);
                    if phase == Phase::Serving {
                        phase = Phase::Detaching;
                        self.save_and_detach(fs.clone(), stopper.clone());
                    }
                    false
                }
                Some(Event::Detached) if phase == Phase::Detaching => {
                    phase = Phase::Detached;
                    false
                }
                Some(Event::Detached) => false,
                Some(Event::Unmounted(served)) => {
                    outcome = outcome.and(served.map_err(Into::into));
                    phase != Phase::Closing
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

    /// After a second signal: saves what can be saved within [`LAST_MOMENT`].
    fn hurry(&self, fs: &Arc<Filesystem>, stopper: &Stopper) -> Result<()> {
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
        let deadline = Instant::now() + LAST_MOMENT;
        loop {
            match self.events.recv_timeout(deadline.saturating_duration_since(Instant::now())) {
                Ok(Event::Closed(_)) if fs.files.any_writers() => {
                    bail!(
                        "stopped by a second signal while files were open for writing; their last writes may be lost"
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
