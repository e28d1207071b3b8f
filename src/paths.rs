//! Where a path leads, and whether a mount serves it.

use std::ffi::OsStr;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use rustix::io::Errno;

use super::console::quoted;
use crate::store::live_mounts;
use crate::sys::{self, MountEntry};

/// The absolute path with no symlinks in it. Its last components may be missing, or be a stale mount.
pub(crate) fn resolve(path: &Path) -> Result<PathBuf> {
    let absolute = std::path::absolute(path).with_context(|| format!("cannot use {path:?}"))?;
    match (absolute.canonicalize(), absolute.parent(), absolute.file_name()) {
        (Ok(resolved), ..) => Ok(resolved),
        (Err(_), Some(parent), Some(name)) => Ok(resolve(parent)?.join(name)),
        (Err(error), ..) => Err(error).with_context(|| quoted(path)),
    }
}

/// Whether `path` is in a mount whose daemon is gone. Unlike `stat`, `statfs` is never answered from the
/// kernel's cache. It gives ECONNABORTED if the daemon is just dying.
pub(crate) fn is_stale(path: &Path) -> bool {
    matches!(rustix::fs::statfs(path), Err(Errno::NOTCONN | Errno::CONNABORTED))
}

/// `path` with no symlinks in it, or just made absolute if it does not exist.
pub(crate) fn real(path: &Path) -> PathBuf {
    path.canonicalize().or_else(|_| std::path::absolute(path)).unwrap_or_else(|_| path.into())
}

pub(crate) fn mount_holding(path: &Path) -> Option<MountEntry> {
    let device = path.metadata().ok()?.dev();
    live_mounts().into_iter().find(|mount| mount.device == device)
}

/// A base directory of the XDG specification: what `variable` names, or else `default` in the home.
pub(crate) fn user_directory(variable: &str, default: &str) -> Option<PathBuf> {
    let named = std::env::var_os(variable).map(PathBuf::from).filter(|path| path.is_absolute());
    let path = named.or_else(|| Some(std::env::home_dir()?.join(default)))?;
    // Under `sudo -E` the directory is another user's. Root's files there would obstruct that user, who could
    // also tamper with them.
    let owner = path.ancestors().find_map(|above| above.metadata().ok())?.uid();
    Some(if sys::is_root() && owner != 0 { Path::new("/root").join(default) } else { path })
}

/// A path in a job's report, as the user would write it, who has named the job's top as `top`.
pub(crate) fn below(top: &Path, path: &OsStr) -> PathBuf {
    if path.is_empty() { top.into() } else { top.join(path) }
}
