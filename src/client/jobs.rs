//! Running a job: in the daemon of a mount, or in this process if nothing is mounted.

use std::ffi::OsString;
use std::fs::File;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustix::fs::XattrFlags;
use rustix::io::Errno;

use crate::console;
use crate::console::interrupt;
use crate::error::Result;
use crate::fs::{
    Action, ControlReply, ControlRequest, Filesystem, Job, Options, PERMIT_XATTR, Progress, ROOT,
    Report, Watch,
};
use crate::fuse::ask_daemon;
use crate::store::live_mount_at;
use crate::sys::{Caller, Dir};

/// Bounds on the pause between two polls of a daemon.
const SHORTEST_PAUSE: Duration = Duration::from_millis(2);
const LONGEST_PAUSE: Duration = Duration::from_millis(50);

/// Draws a bar, and cancels the job at Ctrl-C.
fn watch() -> Watch {
    let bar = console::progress(Some(0));
    Arc::new(move |Progress { done, total }| {
        bar.set_length(total);
        bar.set_position(done);
        Ok(interrupt::check()?)
    })
}

/// Runs `job` on the store whose top is `root`. The caller holds the lock.
pub(crate) fn run_here(root: Dir, mut options: Options, job: &Job) -> Result<Report> {
    options.mode.read_only = !job.action.writes();
    let fs = Filesystem::new(root, options, Arc::default())?;
    let report = fs.jobs.run(ROOT, job, Caller::own(), watch());
    if job.action.writes() { fs.close_store().and(report) } else { report }
}

fn get_permit(node: &File) -> Result<()> {
    match rustix::fs::fsetxattr(node, PERMIT_XATTR, b"1", XattrFlags::empty()) {
        // That is how the daemon grants it.
        Err(Errno::CANCELED) => Ok(()),
        other => Ok(other?),
    }
}

/// Has the daemon of the mount run `action` on `path`, which has no symlinks in it.
pub(crate) fn run_served(path: &Path, action: Action) -> Result<Report> {
    // A file is reached by way of its directory, since it may be too damaged to open.
    let by_parent = || {
        let parent = File::open(path.parent()?).ok()?;
        let is_served = live_mount_at(path).is_none() && !path.is_dir();
        is_served.then_some((parent, path.file_name()?.into()))
    };
    let (node, path) =
        by_parent().map_or_else(|| File::open(path).map(|it| (it, OsString::new())), Ok)?;
    let (began, watch, writes) = (Instant::now(), watch(), action.writes());
    let start = ControlRequest::Start(Job { path, ..Job::new(action) });
    let mut reply = loop {
        writes.then(|| get_permit(&node)).transpose()?;
        match ask_daemon(&node, &start)? {
            ControlReply::NotStarted => interrupt::check()?,
            reply => break reply,
        }
        std::thread::sleep(LONGEST_PAUSE);
    };
    while let ControlReply::Working(progress) = reply {
        // Sleep here: waiting inside a FUSE request would keep the machine from suspending.
        std::thread::sleep((began.elapsed() / 4).clamp(SHORTEST_PAUSE, LONGEST_PAUSE));
        reply = ask_daemon(&node, &ControlRequest::Poll { cancels: watch(progress).is_err() })?;
    }
    match reply {
        ControlReply::Finished(report) => Ok(*report),
        other => Err(other.unexpected()),
    }
}
