//! Telling the store's inodes apart, and giving each a number that is the same at every mount.

use std::collections::HashMap;
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use parking_lot::RwLock;
use rustix::fs::{FileType, Stat};

use crate::error::Result;
use crate::fs::ROOT;
use crate::sys::{self, FilesystemKind};

/// One inode of the store, and no later one that reuses its number.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(in crate::fs) struct Identity {
    /// What `stat` shows on the mount, or [`ROOT`] for the top.
    pub number: u64,
    /// Zero where the store's filesystem has none.
    pub generation: u64,
}

#[derive(Clone, Copy)]
struct Device {
    kind: FilesystemKind,
    is_shared: bool,
    /// Mixed into this device's inode numbers, which could clash with those of the store's own device.
    tag: u64,
}

pub(super) struct Numbering {
    root: (u64, u64),
    /// What `stat` shows for the top.
    pub top: u64,
    devices: RwLock<HashMap<u64, Device>>,
}

/// With its top bit set, a tag keeps clear of the numbers that a local filesystem gives out.
fn tag_of(bytes: &[u8]) -> u64 {
    let hash = blake3::hash(bytes);
    u64::from_le_bytes(*hash.as_bytes().first_chunk().unwrap_or(&[0; 8])) | 1 << 63
}

impl Numbering {
    pub fn new(root: impl AsFd) -> Result<Self> {
        let (stat, kind) = (rustix::fs::fstat(&root)?, FilesystemKind::of(&root)?);
        let own = Device { kind, is_shared: kind.is_shared(), tag: 0 };
        // Device numbers go to other mounts after a reboot, so programs that remember a directory by both
        // numbers would confuse tops that had the same. It fits 32 bits, for old programs.
        let place = sys::path_of(&root).unwrap_or_default();
        let inode = [stat.st_ino, kind.generation(&root, "".as_ref())].map(u64::to_le_bytes);
        Ok(Self {
            top: tag_of(&[place.as_os_str().as_bytes(), inode.as_flattened()].concat()) >> 32,
            root: (stat.st_dev, stat.st_ino),
            devices: RwLock::new([(stat.st_dev, own)].into()),
        })
    }

    /// The identity of the inode that `fd` holds. `path` gives its place in the store.
    pub fn identify(
        &self,
        fd: impl AsFd,
        stat: &Stat,
        path: impl FnOnce() -> PathBuf,
    ) -> Result<Identity> {
        let known = self.devices.read().get(&stat.st_dev).copied();
        let device = known.map_or_else(|| self.add_device(&fd, stat, path()), Ok)?;
        let number = self.number(stat.st_dev, stat.st_ino);
        Ok(Identity { number, generation: device.kind.generation(fd, "".as_ref()) })
    }

    /// The store's own device, if its filesystem is a local one.
    pub fn local_root(&self) -> Option<(u64, FilesystemKind)> {
        let kind = self.devices.read().get(&self.root.0)?.kind;
        kind.is_local().then_some((self.root.0, kind))
    }

    pub fn is_local(&self, device: u64) -> bool {
        self.devices.read().get(&device).is_some_and(|device| device.kind.is_local())
    }

    /// The device number itself will not do for a tag: it changes from one boot to the next.
    fn add_device(&self, fd: impl AsFd, stat: &Stat, path: PathBuf) -> Result<Device> {
        let kind = FilesystemKind::of(&fd)?;
        let by_id = kind.lasting_id(&fd).map(|id| tag_of(&id.to_le_bytes()));
        let by_place = match FileType::from_raw_mode(stat.st_mode) {
            FileType::Directory => tag_of(path.as_os_str().as_bytes()),
            // A layer of an overlay has no top directory, and any of its files may come first.
            _ => tag_of(&stat.st_dev.to_le_bytes()),
        };
        let is_shared = kind.is_shared();
        let mut devices = self.devices.write();
        // Two copies of one disk image have the same id.
        let is_free = |tag: &u64| devices.values().all(|other| other.tag != *tag);
        let tag = by_id.filter(is_free).unwrap_or(by_place);
        Ok(*devices.entry(stat.st_dev).or_insert(Device { kind, is_shared, tag }))
    }

    /// The number of an inode in the mount. [`Self::identify`] must have seen `device` before.
    pub fn number(&self, device: u64, ino: u64) -> u64 {
        match ino {
            _ if device != self.root.0 => {
                ino ^ self.devices.read().get(&device).map_or(0, |device| device.tag)
            }
            _ if ino == self.root.1 => ROOT,
            ROOT => self.root.1,
            _ if ino == self.top => self.root.1 | 1 << 62,
            _ => ino,
        }
    }

    /// Whether other machines may use `device` too.
    pub fn is_shared(&self, device: u64) -> bool {
        self.devices.read().get(&device).is_some_and(|device| device.is_shared)
    }
}
