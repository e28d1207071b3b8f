//! Finding out whether anybody else has a file open.

use std::fs::File;
use std::io;
use std::path::Path;
use std::time::Duration;

use rustix::fs::{AtFlags, CWD, Stat, StatxFlags};

use super::{FilesystemKind, ffi};

/// A program that merely glances at the file is gone within this many pauses.
const ATTEMPTS: u32 = 5;
const PAUSE: Duration = Duration::from_millis(4);

/// Who has a file open, apart from the one open file that was asked about.
pub(crate) enum Users {
    /// Nobody, and nobody can open it until the lease is dropped.
    None(Lease),
    /// None of the processes that we may look into. The kernel would not say more.
    NoneSeen,
    Some,
}

/// Makes whoever opens the file wait, for a time that the system sets.
pub(crate) struct Lease(File);

impl Lease {
    /// Whether somebody is waiting to open the file.
    pub fn is_contested(&self) -> bool {
        !ffi::has_lease(&self.0)
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        _ = ffi::set_lease(&self.0, false);
    }
}

pub(crate) fn other_users(file: &File) -> io::Result<Users> {
    let lease = Lease(file.try_clone()?);
    let attempts = if FilesystemKind::of(file)?.has_local_leases() { ATTEMPTS } else { 0 };
    for attempt in 1..=attempts {
        match ffi::set_lease(file, true) {
            Ok(()) => return Ok(Users::None(lease)),
            Err(error) if error.kind() != io::ErrorKind::WouldBlock => break,
            Err(_) if attempt == attempts => return Ok(Users::Some),
            Err(_) => std::thread::sleep(PAUSE),
        }
    }
    let (wanted, own) = (rustix::fs::fstat(file)?, std::process::id().to_string());
    let is_user = |process: std::fs::DirEntry| {
        process.file_name() != *own
            && process.file_name().to_str().is_some_and(|name| name.parse::<u32>().is_ok())
            && uses(&process.path(), &wanted)
    };
    Ok(if std::fs::read_dir("/proc")?.flatten().any(is_user) {
        Users::Some
    } else {
        Users::NoneSeen
    })
}

/// Whether the process with this directory in /proc has the file open or mapped.
fn uses(process: &Path, wanted: &Stat) -> bool {
    let (major, minor) = (rustix::fs::major(wanted.st_dev), rustix::fs::minor(wanted.st_dev));
    let is_it = |descriptor: std::fs::DirEntry| {
        rustix::fs::statx(CWD, descriptor.path(), AtFlags::STATX_DONT_SYNC, StatxFlags::INO)
            .is_ok_and(|found| {
                (found.stx_dev_major, found.stx_dev_minor, found.stx_ino)
                    == (major, minor, wanted.st_ino)
            })
    };
    let mapping = format!(" {major:02x}:{minor:02x} {} ", wanted.st_ino);
    std::fs::read_dir(process.join("fd")).into_iter().flatten().flatten().any(is_it)
        || std::fs::read(process.join("maps"))
            .is_ok_and(|maps| String::from_utf8_lossy(&maps).contains(&mapping))
}
