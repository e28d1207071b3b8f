//! The table of mounts.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

#[derive(Clone, Debug)]
pub(crate) struct MountEntry {
    pub kind: String,
    pub source: PathBuf,
    /// What part of its filesystem the mount shows: `/`, unless it is a bind mount or a subvolume.
    pub root: PathBuf,
    pub target: PathBuf,
    /// The `st_dev` of its files.
    pub device: u64,
}

impl MountEntry {
    pub fn is_pleatfs(&self) -> bool {
        self.kind == "fuse.pleatfs"
    }
}

/// This process's mounts, oldest first.
pub(crate) fn mounts() -> Vec<MountEntry> {
    let table = std::fs::read("/proc/self/mountinfo").unwrap_or_default();
    table.split(|&byte| byte == b'\n').filter_map(parse).collect()
}

fn parse(line: &[u8]) -> Option<MountEntry> {
    let fields: Vec<&[u8]> = line.split(|&byte| byte == b' ').collect();
    let after = fields.iter().position(|field| *field == b"-")? + 1;
    let (major, minor) = std::str::from_utf8(fields.get(2)?).ok()?.split_once(':')?;
    Some(MountEntry {
        kind: String::from_utf8_lossy(fields.get(after)?).into(),
        source: unescape(fields.get(after + 1)?),
        root: unescape(fields.get(3)?),
        target: unescape(fields.get(4)?),
        device: rustix::fs::makedev(major.parse().ok()?, minor.parse().ok()?),
    })
}

/// The kernel writes a space, a tab, a newline or a backslash as three octal digits.
fn unescape(mut field: &[u8]) -> PathBuf {
    let mut bytes = Vec::new();
    while let Some((&first, rest)) = field.split_first() {
        let digits = rest
            .get(..3)
            .filter(|_| first == b'\\')
            .and_then(|digits| std::str::from_utf8(digits).ok());
        let escaped = digits.and_then(|digits| u8::from_str_radix(digits, 8).ok());
        bytes.push(escaped.unwrap_or(first));
        field = &rest[if escaped.is_some() { 3 } else { 0 }..];
    }
    OsString::from_vec(bytes).into()
}
