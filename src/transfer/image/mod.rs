//! A disk image: one file of fixed size that holds a tree of backing files.
//!
//! A command writes only to chunks that the last commit left free, and commits once, at its end.

use self::space::MAX_SIZE;
use super::tree::Naming;
use super::tree::NewEntry;
use super::tree::Opened;

mod catalog;
#[cfg(fuzzing)]
pub(crate) mod fuzzing;
mod inner_file;
mod space;
mod superblock;
#[cfg(test)]
mod tests;

use std::collections::HashMap;
use std::ffi::OsString;
use std::sync::Arc;

use parking_lot::Mutex;
use rustix::fs::FileType;
use rustix::io::Errno;

use self::catalog::{Inode, Inodes};
use self::inner_file::InnerFile;
use self::space::{Bitmap, CHUNK, Space};
use self::superblock::Superblock;
use super::{Meta, Name, Tree};
use crate::error::{Error, Result};
use crate::storage::Storage;
use crate::store::Access;

const MIN_SIZE: u64 = 64 << 10;
const MAX_NAME_LEN: usize = 255;

struct State {
    superblock: Superblock,
    inodes: Inodes,
    /// Files opened for writing, whose inodes are out of date.
    changing: HashMap<Name, Arc<InnerFile>>,
}

pub(crate) struct Image {
    space: Arc<Space>,
    state: Mutex<State>,
    /// A copy of the superblock or of the catalog was damaged at opening. Any commit repairs it.
    copy_damaged: bool,
}

impl Image {
    pub fn is_in(file: &dyn Storage) -> bool {
        Superblock::is_in(file)
    }

    /// Makes the empty `file` an image of `size` bytes.
    pub fn format(file: Arc<dyn Storage>, size: u64) -> Result<()> {
        if !(MIN_SIZE..=MAX_SIZE).contains(&size) || !size.is_multiple_of(CHUNK as u64) {
            return Err(Error::Invalid(
                "an image's size must be a multiple of 4K, from 64K to 1T".into(),
            ));
        }
        file.reserve(size)?;
        let chunks = (size / CHUNK as u64) as u32;
        let root = (Name::default(), Inode::new(Meta::fresh(FileType::Directory, 0o777)));
        Superblock::blank(chunks)
            .commit(&Space::new(file, chunks, Bitmap::new(chunks)), &Inodes::from([root]))
            .map(drop)
    }

    /// The caller holds the image's lock.
    pub fn open(file: Arc<dyn Storage>, access: Access) -> Result<Self> {
        let (superblock, other) = Superblock::load(&*file)?;
        let contents = superblock.contents(&*file)?;
        if access == Access::Write && matches!(other, Ok(false)) {
            // Overwrite the older superblock, which refers to chunks that are about to be reused.
            superblock.write(&*file)?;
        }
        Ok(Self {
            space: Arc::new(Space::new(file, superblock.chunks, contents.in_use)),
            state: Mutex::new(State {
                superblock,
                inodes: contents.inodes,
                changing: HashMap::new(),
            }),
            copy_damaged: other.is_err() || contents.copy_damaged,
        })
    }
}

impl State {
    fn inode(&mut self, name: &Name) -> Result<&mut Inode> {
        let inode = self.inodes.get_mut(name).ok_or(Errno::NOENT)?;
        if let Some(file) = self.changing.get(name) {
            file.save_to(inode);
        }
        Ok(inode)
    }

    fn of_kind(&mut self, name: &Name, kind: FileType, otherwise: Errno) -> Result<&mut Inode> {
        Ok(Some(self.inode(name)?).filter(|inode| inode.meta.kind == kind).ok_or(otherwise)?)
    }

    fn below<'a>(&'a self, name: &'a Name) -> impl Iterator<Item = &'a Name> {
        self.inodes
            .range(name..)
            .map(|(below, _)| below)
            .skip(1)
            .take_while(|below| below.as_path().starts_with(name.as_path()))
    }

    /// Checks that an entry can be made at `name`.
    fn vet(&mut self, name: &Name, replace: bool) -> Result<()> {
        let (parent, entry) = name.split().ok_or(Errno::EXIST)?;
        self.of_kind(&parent, FileType::Directory, Errno::NOTDIR)?;
        match self.inodes.get(name) {
            _ if entry.len() > MAX_NAME_LEN => Err(Errno::NAMETOOLONG.into()),
            Some(_) if !replace => Err(Errno::EXIST.into()),
            Some(old) if old.meta.kind == FileType::Directory => Err(Errno::ISDIR.into()),
            _ => Ok(()),
        }
    }
}

impl Tree for Image {
    fn stat(&self, name: &Name) -> Result<Meta> {
        Ok(self.state.lock().inode(name)?.meta.clone())
    }

    fn list(&self, name: &Name) -> Result<Vec<OsString>> {
        let mut state = self.state.lock();
        state.of_kind(name, FileType::Directory, Errno::NOTDIR)?;
        let entries =
            state.below(name).filter_map(Name::split).filter(|(parent, _)| parent == name);
        Ok(entries.map(|(_, entry)| entry.to_owned()).collect())
    }

    fn read_link(&self, name: &Name) -> Result<OsString> {
        Ok(self.state.lock().of_kind(name, FileType::Symlink, Errno::INVAL)?.target.clone())
    }

    fn open(&self, name: &Name, access: Access) -> Result<Opened> {
        let mut state = self.state.lock();
        let file = Arc::new(InnerFile::new(
            self.space.clone(),
            state.of_kind(name, FileType::RegularFile, Errno::ISDIR)?,
        ));
        if access == Access::Write {
            state.changing.insert(name.clone(), file.clone());
        }
        Ok(Opened { storage: file, file: None })
    }

    fn make_dir(&self, name: &Name) -> Result<()> {
        let mut state = self.state.lock();
        state.vet(name, false)?;
        state.inodes.insert(name.clone(), Inode::new(Meta::fresh(FileType::Directory, 0o700)));
        Ok(())
    }

    fn make(&self, name: &Name, meta: &Meta, content: NewEntry, naming: Naming) -> Result<()> {
        self.state.lock().vet(name, naming.replace)?;
        self.stat(name).map_or(Ok(()), |old| old.check_replaceable(meta.kind, true))?;
        let mut inode =
            Inode::new(Meta { mode: meta.mode_without_acl(), xattrs: None, ..meta.clone() });
        match content {
            NewEntry::File(fill) => {
                let file = Arc::new(InnerFile::new(self.space.clone(), &inode));
                fill(file.clone())?;
                file.save_to(&mut inode);
            }
            NewEntry::Symlink(target) => {
                (inode.meta.len, inode.target) = (target.len() as u64, target)
            }
            NewEntry::Special => {}
        }
        let mut state = self.state.lock();
        state.changing.remove(name);
        state.inodes.insert(name.clone(), inode);
        Ok(())
    }

    fn link(&self, _: &Name, _: &Name, _: Naming) -> Result<bool> {
        Ok(false)
    }

    fn set_meta(&self, name: &Name, meta: &Meta) -> Result<()> {
        let mut state = self.state.lock();
        let old = &mut state.inode(name)?.meta;
        *old = Meta {
            kind: old.kind,
            len: old.len,
            identity: None,
            mode: meta.mode_without_acl(),
            xattrs: None,
            ..*meta
        };
        Ok(())
    }

    fn remove(&self, name: &Name) -> Result<()> {
        let mut state = self.state.lock();
        if name.is_root() || state.below(name).next().is_some() {
            return Err(Errno::NOTEMPTY.into());
        }
        state.changing.remove(name);
        Ok(state.inodes.remove(name).map(drop).ok_or(Errno::NOENT)?)
    }

    fn commit(&self) -> Result<()> {
        let state = &mut *self.state.lock();
        for (name, file) in state.changing.drain() {
            state.inodes.entry(name).and_modify(|inode| file.save_to(inode));
        }
        state.superblock = state.superblock.commit(&self.space, &state.inodes)?;
        Ok(())
    }

    fn usage(&self) -> Option<(u64, u64)> {
        Some((space::offset(self.space.committed_count()), space::offset(self.space.chunks)))
    }

    fn verify(&self) -> Result<()> {
        if self.copy_damaged {
            Err(Error::damaged("one copy of the image's superblock or catalog fails its checksum"))
        } else {
            Ok(())
        }
    }
}
