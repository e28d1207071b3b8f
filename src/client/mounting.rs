//! Getting a directory mounted.

use std::fs::File;
use std::io;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use anyhow::{Result, bail};

use crate::fuse::find_fusermount;
use crate::mount_options::long_option;
use crate::store::live_mount_at;
use crate::sys;

pub(crate) fn check_fuse() -> Result<()> {
    match File::options().read(true).write(true).open("/dev/fuse") {
        Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
            bail!("/dev/fuse is closed to this user; ask for it to be given mode 0666")
        }
        Err(error) => bail!(
            "cannot open /dev/fuse ({error}); run `modprobe fuse`, or pass the device into the container"
        ),
        Ok(_) => {}
    }
    if find_fusermount().is_none() && !sys::is_root() {
        bail!(
            "fusermount3 is missing, and mounting without root needs it; install the fuse3 package"
        );
    }
    Ok(())
}

/// Runs `pleatfs mount [STORE] DIRECTORY`, with `options` overriding the stored ones. It takes a new process, since
/// the daemon must be forked from a single-threaded one.
pub(crate) fn mount_in_child(
    store: Option<&Path>,
    directory: &Path,
    options: &[String],
) -> Result<()> {
    let mut mount = Command::new(std::env::current_exe()?);
    mount
        .arg("mount")
        .args(options.iter().map(|word| long_option(word)))
        .args(store)
        .arg(directory);
    // In its own process group, the child does not get Ctrl-C.
    let is_done = mount.process_group(0).status()?.success();
    // Another run may have mounted the directory first.
    if !is_done && live_mount_at(directory).is_none() {
        bail!("the mount failed");
    }
    Ok(())
}
