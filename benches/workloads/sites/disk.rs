//! What lies at the bottom of a stack: a loop image, or a directory of the machine's own filesystem.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use anyhow::{Context, Result, ensure};
use rustix::fs::Advice;
use rustix::mount::UnmountFlags;

use crate::inputs::files_below;
use crate::metric::{Metric, Readings};
use crate::scratch::Scratch;

const INODE_SIZE: u64 = 256;

#[derive(Clone, Copy, PartialEq)]
pub enum Format {
    Ext4,
    Btrfs,
}

/// A loop image. All peers use the same one in turn, so that none gets faster blocks of the host's disk.
pub struct Image {
    file: PathBuf,
    device: PathBuf,
    at: PathBuf,
}

impl Image {
    /// The image is written in full, so that no peer waits for the host to allocate blocks.
    pub fn attach(scratch: &Scratch, len: u64) -> Result<Rc<Self>> {
        ensure!(rustix::process::geteuid().is_root(), "loop images need root");
        let (file, at) = (scratch.join("peers.img"), scratch.join("disk"));
        let (output, count) = (format!("of={}", file.display()), format!("count={}", len >> 20));
        run!("dd if=/dev/zero bs=1M conv=fsync status=none", output, count)?;
        let device = PathBuf::from(run!("losetup --find --show", file)?);
        if run!("losetup --direct-io=on", device).is_err() {
            eprintln!("No direct I/O for {file:?}: writes to it pass through the host's cache.");
        }
        fs::create_dir(&at)?;
        Ok(Rc::new(Self { file, device, at }))
    }
}

#[derive(Clone)]
pub enum Disk {
    Image(Rc<Image>, Format),
    Directory(PathBuf),
}

/// Drops a file's pages from the kernel's cache.
pub(super) fn evict(path: &Path) -> Result<()> {
    let file = File::open(path).with_context(|| format!("cannot open {path:?}"))?;
    file.sync_all()?;
    Ok(rustix::fs::fadvise(&file, 0, None, Advice::DontNeed)?)
}

fn number_in(path: &str, field: usize) -> Result<u64> {
    let text = fs::read_to_string(path).with_context(|| format!("cannot read {path}"))?;
    Ok(text.split_whitespace().nth(field).unwrap_or_default().parse()?)
}

impl Disk {
    pub fn store(&self) -> PathBuf {
        match self {
            Self::Image(image, _) => image.at.join("store"),
            Self::Directory(path) => path.clone(),
        }
    }

    /// Empties the disk, and leaves no lazy initialization to run in the background.
    pub fn clear(&self) -> Result<()> {
        match self {
            Self::Image(image, Format::Btrfs) => {
                run!("mkfs.btrfs --quiet --force --nodiscard", image.device)
            }
            Self::Image(image, Format::Ext4) => run!(
                "mkfs.ext4 -qF -T default -E nodiscard,lazy_itable_init=0,lazy_journal_init=0 -I",
                INODE_SIZE.to_string(),
                image.device
            ),
            Self::Directory(path) => run!("rm -rf", path),
        }
        .map(drop)
    }

    /// Afterwards nothing of an image is cached, at any level. For a directory, only file data is evicted.
    pub fn mount(&self) -> Result<()> {
        if let Self::Image(image, format) = self {
            run!("blockdev --flushbufs", image.device)?;
            evict(&image.file)?;
            match format {
                Format::Btrfs => {
                    run!("mount -t btrfs -o compress=zstd:3,nodiscard", image.device, image.at)
                }
                Format::Ext4 => run!("mount -t ext4", image.device, image.at),
            }?;
        }
        fs::create_dir_all(self.store())?;
        rustix::fs::syncfs(File::open(self.store())?)?;
        match self {
            Self::Image(..) => Ok(()),
            Self::Directory(path) => files_below(path)?.iter().try_for_each(|file| evict(file)),
        }
    }

    pub fn unmount(&self) -> Result<()> {
        match self {
            Self::Image(image, _) => Ok(rustix::mount::unmount(&image.at, UnmountFlags::empty())?),
            Self::Directory(path) => Ok(rustix::fs::syncfs(File::open(path)?)?),
        }
    }

    /// An image's read requests and bytes written so far.
    pub fn traffic(&self) -> Result<Readings> {
        let Self::Image(image, _) = self else { return Ok(Vec::new()) };
        let name = image.device.file_name().unwrap_or_default().to_string_lossy();
        let count = |field| number_in(&format!("/sys/block/{name}/stat"), field);
        let (reads, sectors) = (count(0)? as f64, count(6)? as f64);
        Ok(vec![(Metric::DiskReads, reads), (Metric::DiskWritten, 512.0 * sectors)])
    }

    /// The bytes that data and metadata take. Call it while the disk is not mounted. `df` would count btrfs's
    /// metadata twice, as it is kept in two copies, and ext4's inodes not at all.
    pub fn space(&self) -> Result<u64> {
        let Self::Image(image, format) = self else {
            let files = files_below(&self.store()).unwrap_or_default();
            let stored = |meta: fs::Metadata| meta.len().min(512 * meta.blocks());
            return files.iter().map(|file| Ok(stored(file.metadata()?))).sum();
        };
        self.mount()?;
        let space = match format {
            Format::Btrfs => {
                let uuid = run!("blkid -p -s UUID -o value", image.device)?;
                let used =
                    |of| number_in(&format!("/sys/fs/btrfs/{uuid}/allocation/{of}/bytes_used"), 0);
                used("data")? + used("metadata")?
            }
            Format::Ext4 => {
                let disk = rustix::fs::statvfs(&image.at)?;
                (disk.f_blocks - disk.f_bfree) * disk.f_frsize
                    + (disk.f_files - disk.f_ffree) * INODE_SIZE
            }
        };
        self.unmount().map(|()| space)
    }
}
