//! The helper's own life.
//!
//! The kernel's flusher waits while the daemon syncs, and writers may wait for the flusher with an inode locked.
//! So a file's pages are first sent with `sync_file_range`, which takes no such lock. The file is then closed
//! for its times, and that is waited for only while requests keep coming.

use std::fs::File;
use std::io::{self, Write};

use rustix::event::{PollFd, PollFlags};
use serde::Serialize;

use super::holding::Holder;
use super::{MountAddress, Task, VARIABLE};
use crate::fuse::device;
use crate::store::live_mounts;
use crate::sys::ffi;

/// If this process was started as a helper, does its tasks and exits.
pub(crate) fn run_if_helper() {
    if std::env::var_os(VARIABLE).is_some() {
        std::process::exit(serve().is_err().into());
    }
}

fn report(result: io::Result<impl Serialize>) -> io::Result<()> {
    let line = serde_json::to_string(&result.map_err(|error| error.to_string()))?;
    writeln!(io::stdout(), "{line}")
}

/// Waits for the next task. False if `mount` is unmounted first: a copy of it would keep the daemon alive.
fn await_task(mount: MountAddress, table: &File) -> io::Result<bool> {
    let orders = io::stdin();
    loop {
        let mut events = [PollFd::new(&orders, PollFlags::IN), PollFd::new(table, PollFlags::PRI)];
        rustix::io::retry_on_intr(|| rustix::event::poll(&mut events, None))?;
        let [has_task, has_changed] = events.map(|event| !event.revents().is_empty());
        if has_changed
            && !live_mounts().iter().any(|it| (it.id, it.device) == (mount.id, mount.device))
        {
            return Ok(false);
        }
        if has_task {
            return Ok(true);
        }
    }
}

fn serve() -> io::Result<()> {
    let table = File::open("/proc/self/mountinfo")?;
    let (mut holder, mut probed) = (None::<Holder>, None);
    while holder.as_ref().map_or(Ok(true), |holder| await_task(holder.mount, &table))?
        && let Some(line) = io::stdin().lines().next()
    {
        let (mount, task): (MountAddress, Task) = serde_json::from_str(&line?)?;
        match task {
            Task::WriteBack { files, may_sync } => {
                let mut kept_open = Default::default();
                report(Ok(mount.write_back(&files, may_sync, &mut kept_open)))?;
                let [free, _blocked] = kept_open;
                drop(free);
                report(Ok(()))
            }
            Task::Probe(file) => report(Ok(mount.probe(&file, &mut probed))),
            Task::Detach => {
                report(mount.path().map_or(Ok(()), |path| device::unmount(&path, true)))
            }
            Task::Arm => {
                let made = holder.take().map_or_else(|| Holder::new(mount), Ok);
                report(made.and_then(|made| {
                    let holder = holder.insert(made);
                    holder.arm().map(|()| holder.keeps_busy)
                }))?;
                holder.iter_mut().for_each(Holder::close_old_sentinels);
                Ok(())
            }
            Task::FailSync => report(holder.as_ref().map_or(Ok(()), Holder::fail_sync)),
            Task::EnterCopy => {
                let top = mount.path().ok_or(io::ErrorKind::NotFound.into());
                report(top.and_then(std::env::set_current_dir).and_then(|()| ffi::unshare_mounts()))
            }
        }?;
    }
    Ok(())
}
