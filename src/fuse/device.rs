//! Mounting and unmounting, directly or through `fusermount3`.
//!
//! `fuser` can mount too. But unless other users are allowed in, it then refuses requests that carry another
//! uid, which the kernel sends for its flusher threads and for a program that has changed its uid.

use std::ffi::{CString, OsStr};
use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::{Command, Stdio};

use rustix::io::Errno;
use rustix::mount::{MountFlags as Flags, UnmountFlags};

use crate::sys::descriptors;

/// A generic mount option: its name for `fusermount3`, and its flag for mount(2). An option has no name if
/// some versions of `fusermount3` do not know it, and only the daemon needs it.
pub(super) type Flag = (Option<&'static str>, Flags);

/// The setuid program that mounts for a user without root.
pub(crate) fn find_fusermount() -> Option<std::path::PathBuf> {
    let search = std::env::var_os("PATH").unwrap_or_default();
    let directories = || std::env::split_paths(&search).chain(["/bin".into(), "/sbin".into()]);
    let found = |name: &str| {
        directories().map(|directory| directory.join(name)).find(|path| path.is_file())
    };
    std::env::var_os("FUSERMOUNT_PATH")
        .map(Into::into)
        .or_else(|| found("fusermount3"))
        .or_else(|| found("fusermount"))
}

fn fusermount() -> io::Result<Command> {
    let missing = || io::Error::other("cannot find fusermount3; install the fuse3 package");
    let mut command = Command::new(find_fusermount().ok_or_else(missing)?);
    command.env("LC_ALL", "C").stdin(Stdio::null());
    Ok(command)
}

fn run(command: &mut Command) -> io::Result<()> {
    let ran = command.output()?;
    match String::from_utf8_lossy(&ran.stderr).trim_end() {
        _ if ran.status.success() => Ok(()),
        reason if reason.contains("busy") => Err(Errno::BUSY.into()),
        reason => Err(io::Error::other(reason)),
    }
}

/// Ubuntu's profile lets fusermount3 mount in a few places only, and the kernel gives no reason but EACCES.
fn blame_apparmor(error: io::Error) -> io::Error {
    let profiles = Path::new("/etc/apparmor.d");
    let profile = profiles.join("fusermount3");
    if !error.to_string().contains("mount failed: Permission denied") || !profile.exists() {
        return error;
    }
    io::Error::other(format!(
        "AppArmor does not let fusermount3 mount there. Run this as root, or have root allow the place in \
         {}, and run `apparmor_parser -r {}`",
        profiles.join("local/fusermount3").display(),
        profile.display()
    ))
}

/// Mounts with `store` shown as the source, and with the FUSE-specific options `own`. Returns the device on
/// which requests arrive.
pub(super) fn mount(
    store: &Path,
    mountpoint: &Path,
    flags: &[Flag],
    own: &str,
) -> io::Result<OwnedFd> {
    let device = File::options().read(true).write(true).open("/dev/fuse")?;
    let (uid, gid) = (rustix::process::getuid().as_raw(), rustix::process::getgid().as_raw());
    let data =
        format!("fd={},rootmode=40000,user_id={uid},group_id={gid},{own}", device.as_raw_fd());
    let bits = flags.iter().map(|flag| flag.1).collect();
    match rustix::mount::mount(store, mountpoint, "fuse", bits, CString::new(data)?.as_c_str()) {
        Err(Errno::PERM) => {}
        Err(Errno::INVAL) if own.contains("context=") => {
            return Err(io::Error::other(
                "the kernel refuses the context; SELinux is off, or lacks that label",
            ));
        }
        other => return Ok(other.map(|()| device.into())?),
    }

    let mut options = b"fsname=".to_vec();
    for &byte in store.as_os_str().as_bytes() {
        options.extend(b"\\,".contains(&byte).then_some(b'\\').into_iter().chain([byte]));
    }
    let names: String =
        flags.iter().filter_map(|flag| flag.0).flat_map(|name| [",", name]).collect();
    options.extend(format!(",{own}{names}").bytes());
    let (ours, theirs) = UnixStream::pair()?;
    run(fusermount()?
        .args(["-o".as_ref(), OsStr::from_bytes(&options), "--".as_ref()])
        .arg(mountpoint)
        .env("_FUSE_COMMFD", "0")
        .stdin(OwnedFd::from(theirs)))
    .map_err(blame_apparmor)?;
    descriptors::receive(&ours)?.1.ok_or_else(|| io::Error::other("fusermount3 sent no device"))
}

/// Fails with EBUSY if the mount is in use, unless `lazily` is set: then the mount is detached at once, and
/// ends when its last user is gone.
pub(crate) fn unmount(mountpoint: &Path, lazily: bool) -> io::Result<()> {
    let mut flags = UnmountFlags::NOFOLLOW;
    flags.set(UnmountFlags::DETACH, lazily);
    match rustix::mount::unmount(mountpoint, flags) {
        Err(Errno::PERM) => {
            run(fusermount()?.args([if lazily { "-uz" } else { "-u" }, "--"]).arg(mountpoint))
        }
        other => Ok(other?),
    }
}
