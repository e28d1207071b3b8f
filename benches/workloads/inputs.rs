//! Real data, taken from Debian's linux-source-6.1 unless the user names a file.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

/// `named`, or else the `kind` of data that scripts/bench-data.sh makes.
pub fn real(kind: &str, named: Option<&Path>) -> Result<PathBuf> {
    match named {
        Some(path) => path.canonicalize().with_context(|| format!("cannot use {path:?}")),
        None => run!("bash", repository().join("scripts/bench-data.sh"), kind).map(Into::into),
    }
}

pub fn repository() -> &'static Path {
    env!("CARGO_MANIFEST_DIR").as_ref()
}

pub fn len_of(path: &Path) -> Result<u64> {
    Ok(path.metadata().with_context(|| format!("cannot use {path:?}"))?.len())
}

/// The first `len` bytes of a file, or all if it has fewer.
pub fn start_of(path: &Path, len: usize) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)?.take(len as u64).read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// Makes `target` from `source`, truncated or repeated to `len` bytes.
pub fn repeat_into(target: PathBuf, source: &Path, len: u64) -> Result<PathBuf> {
    ensure!(len_of(source)? > 0, "{source:?} is empty");
    let (mut file, mut left) = (File::create(&target)?, len);
    while left > 0 {
        left -= io::copy(&mut File::open(source)?.take(left), &mut file)?;
    }
    file.sync_all()?;
    Ok(target)
}

/// Writes `target`, and syncs it so that no measurement pays for that.
pub fn store(target: PathBuf, bytes: &[u8]) -> Result<PathBuf> {
    let mut file = File::create(&target)?;
    file.write_all(bytes).and_then(|()| file.sync_all())?;
    Ok(target)
}

/// The regular files below `top`, sorted.
pub fn files_below(top: &Path) -> Result<Vec<PathBuf>> {
    let (mut files, mut directories) = (Vec::new(), vec![top.to_owned()]);
    while let Some(directory) = directories.pop() {
        for entry in fs::read_dir(directory)? {
            let entry = entry?;
            match entry.file_type()? {
                kind if kind.is_dir() => directories.push(entry.path()),
                kind if kind.is_file() => files.push(entry.path()),
                _ => {}
            }
        }
    }
    files.sort_unstable();
    Ok(files)
}
