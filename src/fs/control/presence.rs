//! Whether the command that has begun a job or a freeze is still there. Not every mount hears of a `close`.

use std::os::fd::OwnedFd;
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::process::{Pid, PidfdFlags};

use crate::sys::Caller;

/// A command whose process cannot be watched, as in another pid namespace, has to ask more often than this.
const LEASE: Duration = Duration::from_secs(10);

/// A random number, by which the requests of one command belong together.
pub(crate) type Owner = u64;

pub(super) struct Presence {
    process: Option<OwnedFd>,
    heard: Instant,
}

impl Presence {
    pub fn of(caller: Caller) -> Self {
        let watch = |pid| rustix::process::pidfd_open(pid, PidfdFlags::empty()).ok();
        Self { process: Pid::from_raw(caller.pid as i32).and_then(watch), heard: Instant::now() }
    }

    pub fn renew(&mut self) {
        self.heard = Instant::now();
    }

    pub fn has_ended(&self) -> bool {
        self.process.as_ref().map_or(self.heard.elapsed() > LEASE, |process| {
            rustix::event::poll(
                &mut [PollFd::new(process, PollFlags::IN)],
                Some(&Timespec::default()),
            ) == Ok(1)
        })
    }
}
