//! The table of mounts.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

#[derive(Clone, Debug)]
pub(crate) struct MountEntry {
    /// Unique among the existing mounts of all namespaces.
    pub id: u64,
    /// The id of the mount that it lies in.
    pub parent: u64,
    pub kind: String,
    /// As it was given when mounting. A rename does not change it.
    pub source: PathBuf,
    /// What part of its filesystem the mount shows: `/`, unless it is a bind mount or a subvolume.
    pub root: PathBuf,
    pub target: PathBuf,
    /// The `st_dev` of its files.
    pub device: u64,
    /// Whether mounts and unmounts propagate to this mount, from its peers or its master.
    pub propagates: bool,
    /// The user and the group that have made a FUSE mount.
    pub mounter: Option<[u32; 2]>,
}

impl MountEntry {
    pub fn is_pleatfs(&self) -> bool {
        self.kind == "fuse.pleatfs"
    }

    pub fn is_automount(&self) -> bool {
        self.kind == "autofs"
    }

    /// The directory that it covers, if `table` has the mount in which that lies.
    pub(super) fn covered(&self, table: &[Self]) -> Option<DiskPath> {
        DiskPath::of(
            &self.target,
            std::slice::from_ref(table.iter().find(|it| it.id == self.parent)?),
        )
    }
}

/// This process's mounts, oldest first.
pub(crate) fn mounts() -> Vec<MountEntry> {
    parse_table(&std::fs::read("/proc/self/mountinfo").unwrap_or_default())
}

pub(super) fn parse_table(table: &[u8]) -> Vec<MountEntry> {
    table.split(|&byte| byte == b'\n').filter_map(parse).collect()
}

/// Whether a filesystem other than pleatfs is mounted at `path`, even underneath a pleatfs mount.
pub(crate) fn is_disk_mount_point(path: &Path) -> bool {
    mounts().iter().any(|it| it.target == path && !it.is_pleatfs() && !it.is_automount())
}

/// The mount that contains `path`, which has no symlinks in it.
pub(crate) fn mount_of<'a>(path: &Path, mounts: &'a [MountEntry]) -> Option<&'a MountEntry> {
    let above = mounts.iter().filter(|mount| path.starts_with(&mount.target));
    above.max_by_key(|mount| mount.target.as_os_str().len())
}

/// A path from the root of its filesystem, which is the same whatever mount leads there.
#[derive(PartialEq, Eq)]
pub(crate) struct DiskPath {
    pub device: u64,
    pub path: PathBuf,
}

impl DiskPath {
    /// `path` has no symlinks in it.
    pub fn of(path: &Path, mounts: &[MountEntry]) -> Option<Self> {
        let mount = mount_of(path, mounts)?;
        let below = path.strip_prefix(&mount.target).ok()?;
        Some(Self { device: mount.device, path: mount.root.iter().chain(below).collect() })
    }

    /// The paths under which `mounts` show this location.
    pub fn aliases(&self, mounts: &[MountEntry]) -> Vec<PathBuf> {
        let through = |mount: &MountEntry| {
            Some(mount.target.iter().chain(self.path.strip_prefix(&mount.root).ok()?).collect())
        };
        mounts.iter().filter(|mount| mount.device == self.device).filter_map(through).collect()
    }
}

fn parse(line: &[u8]) -> Option<MountEntry> {
    let fields: Vec<&[u8]> = line.split(|&byte| byte == b' ').collect();
    let after = fields.iter().position(|field| *field == b"-")? + 1;
    let (major, minor) = std::str::from_utf8(fields.get(2)?).ok()?.split_once(':')?;
    let options = String::from_utf8_lossy(fields.get(after + 2)?);
    let id = |key| options.split(',').find_map(|option| option.strip_prefix(key)?.parse().ok());
    Some(MountEntry {
        mounter: id("user_id=").zip(id("group_id=")).map(Into::into),
        id: std::str::from_utf8(fields.first()?).ok()?.parse().ok()?,
        parent: std::str::from_utf8(fields.get(1)?).ok()?.parse().ok()?,
        propagates: fields[..after]
            .iter()
            .any(|it| it.starts_with(b"shared:") || it.starts_with(b"master:")),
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
