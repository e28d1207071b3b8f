//! Finding out whether anybody else has a file open.

use std::fs::File;
use std::io;
use std::path::Path;
use std::time::Duration;

use rustix::fs::{AtFlags, CWD, Stat, StatxFlags};

use super::{FilesystemKind, ffi};

/// A program that opens the file only briefly has closed it within this many pauses.
const ATTEMPTS: u32 = 5;
/// On a busy machine, one of our own threads may take this many pauses to close an older descriptor.
const OWN_ATTEMPTS: u32 = 250;
const PAUSE: Duration = Duration::from_millis(4);

/// Who has a file open, apart from the one open file that was asked about.
pub(crate) enum Users {
    /// Nobody, and nobody can open it until the lease is dropped.
    None(Lease),
    /// None of the processes that we may inspect. The kernel gave no lease, so others cannot be ruled out.
    NoneSeen,
    Some,
}

/// A write lease: whoever opens the file waits, for up to the system's `lease-break-time`.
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
    let (wanted, own) = (rustix::fs::fstat(file)?, std::process::id().to_string());
    let attempts = if FilesystemKind::of(file)?.has_local_leases() { OWN_ATTEMPTS } else { 0 };
    let mut refusals = 0;
    for attempt in 1..=attempts {
        match ffi::set_lease(file, true) {
            Ok(()) => return Ok(Users::None(lease)),
            Err(error) if error.kind() != io::ErrorKind::WouldBlock => break,
            // `file` and the lease's copy make two descriptors. A third of our own may have caused the
            // refusal, even just after it was closed.
            Err(_) if count_descriptors("/proc/self".as_ref(), &wanted) > 2 => refusals = 0,
            Err(_) => refusals += 1,
        }
        if refusals == ATTEMPTS || attempt == attempts {
            return Ok(Users::Some);
        }
        std::thread::sleep(PAUSE);
    }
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

/// How many descriptors a process has of the file `wanted`. `process` is its directory in /proc.
fn count_descriptors(process: &Path, wanted: &Stat) -> usize {
    let (major, minor) = (rustix::fs::major(wanted.st_dev), rustix::fs::minor(wanted.st_dev));
    let is_it = |descriptor: &std::fs::DirEntry| {
        rustix::fs::statx(CWD, descriptor.path(), AtFlags::STATX_DONT_SYNC, StatxFlags::INO)
            .is_ok_and(|found| {
                (found.stx_dev_major, found.stx_dev_minor, found.stx_ino)
                    == (major, minor, wanted.st_ino)
            })
    };
    std::fs::read_dir(process.join("fd")).into_iter().flatten().flatten().filter(is_it).count()
}

/// Whether the process has the file `wanted` open or mapped.
fn uses(process: &Path, wanted: &Stat) -> bool {
    let (major, minor) = (rustix::fs::major(wanted.st_dev), rustix::fs::minor(wanted.st_dev));
    let mapping = format!(" {major:02x}:{minor:02x} {} ", wanted.st_ino);
    count_descriptors(process, wanted) > 0
        || std::fs::read(process.join("maps"))
            .is_ok_and(|maps| String::from_utf8_lossy(&maps).contains(&mapping))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_descriptor_that_another_thread_is_slow_to_close_is_no_other_user() {
        let named = tempfile::NamedTempFile::new().unwrap();
        let older = File::open(named.path()).unwrap();
        std::thread::scope(|scope| {
            scope.spawn(move || {
                std::thread::sleep(4 * ATTEMPTS * PAUSE);
                drop(older);
            });
            assert!(!matches!(other_users(named.as_file()).unwrap(), Users::Some));
        });
    }
}
