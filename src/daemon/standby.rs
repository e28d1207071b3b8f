//! The *standby*: a small process that holds the daemon's descriptors, and becomes the daemon if that dies.
//!
//! The mount lives for as long as any process has its device open, and its requests wait meanwhile.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use parking_lot::Mutex;
use rustix::net::{AddressFamily, SocketFlags, SocketType};
use rustix::process::{Pid, WaitOptions};

use super::handover::{Kept, OWN_PROGRAM, Role, become_successor};
use crate::fs::Keeper;
use crate::sys::descriptors::{receive, send};

/// A message that is not one of these is a descriptor's name. It comes with the descriptor, or else closes it.
const COMPLETE: &[u8] = b"!";
const DISMISSED: &[u8] = b".";
/// A standby that keeps dying is not started more often than this.
const RESTART_AFTER: Duration = Duration::from_millis(200);

#[derive(Default)]
struct State {
    kept: Kept,
    process: Option<(Pid, Arc<OwnedFd>)>,
}

/// The daemon's end.
pub(super) struct Standby(Mutex<State>);

impl Keeper for Standby {
    fn keep(&self, name: &str, descriptor: Option<Arc<OwnedFd>>) {
        let mut state = self.0.lock();
        // One that has died gets all of them when it is started again.
        if let Some((_, socket)) = &state.process {
            _ = send(socket, name.as_bytes(), descriptor.as_deref().map(AsFd::as_fd));
        }
        let old = match descriptor {
            Some(descriptor) => state.kept.insert(name.into(), descriptor),
            None => state.kept.remove(name),
        };
        drop((state, old));
    }
}

impl State {
    fn start(&mut self) -> io::Result<()> {
        let (ours, theirs) = rustix::net::socketpair(
            AddressFamily::UNIX,
            SocketType::SEQPACKET,
            SocketFlags::CLOEXEC,
            None,
        )?;
        let mut command = Command::new(OWN_PROGRAM);
        command.arg0("pleatfs-standby").envs([Role::Standby.to_variable()?]).process_group(0);
        let child = command.stdin(theirs).stdout(Stdio::null()).spawn()?;
        drop(command);
        self.kept
            .iter()
            .try_for_each(|(name, fd)| send(&ours, name.as_bytes(), Some(fd.as_fd())))?;
        send(&ours, COMPLETE, None)?;
        self.process = Some((Pid::from_child(&child), ours.into()));
        Ok(())
    }
}

/// Returns once the standby at `socket` has closed all that it holds.
pub(super) fn dismiss(socket: &OwnedFd) {
    _ = send(socket, DISMISSED, None).and_then(|()| receive(socket));
}

impl Standby {
    pub fn new(kept: Kept) -> Arc<Self> {
        Arc::new(Self(Mutex::new(State { kept, process: None })))
    }

    /// Starts the process, and again whenever it has died. The thread that sees to that also reaps the children
    /// which this process had before a reload.
    pub fn start(self: &Arc<Self>) {
        let warn = |error| log::warn!("no daemon will take over after a crash: {error}");
        let this = self.clone();
        let watch = move || {
            while let Ok(ended) =
                rustix::io::retry_on_intr(|| rustix::process::wait(WaitOptions::empty()))
            {
                let is_standby =
                    |state: &State| state.process.as_ref().map(|it| it.0) == ended.map(|it| it.0);
                let mut state = this.0.lock();
                if is_standby(&state) {
                    state.process = None;
                    _ = state.start().map_err(warn);
                    drop(state);
                    std::thread::sleep(RESTART_AFTER);
                }
            }
        };
        let started = self.0.lock().start();
        _ = started
            .and_then(|()| std::thread::Builder::new().name("standby".into()).spawn(watch))
            .map_err(warn);
    }

    /// From now on the mount ends with the daemon.
    pub fn dismiss(&self) {
        let process = self.0.lock().process.take();
        process.into_iter().for_each(|(_, socket)| dismiss(&socket));
    }

    /// All that it holds, and its socket if it is running.
    pub fn holdings(&self) -> (Kept, Option<Arc<OwnedFd>>) {
        let state = self.0.lock();
        (state.kept.clone(), state.process.as_ref().map(|it| it.1.clone()))
    }
}

/// The standby's own life.
pub(super) fn stand_by() -> Result<()> {
    let (mut kept, mut is_complete) = (Kept::new(), false);
    loop {
        match receive(io::stdin())? {
            (name, Some(descriptor)) => {
                _ = kept.insert(String::from_utf8(name)?, descriptor.into())
            }
            (message, None) => match &message[..] {
                [] if is_complete => match become_successor(OWN_PROGRAM.as_ref(), &kept, false)? {},
                [] | DISMISSED => return Ok(()),
                COMPLETE => is_complete = true,
                name => _ = kept.remove(str::from_utf8(name)?),
            },
        }
    }
}
