//! Reading the files of a unit, and putting their pack into the directory. No file changes yet.

use std::ffi::OsString;
use std::fs::File;
use std::io::Write;
use std::sync::Arc;

use rustix::fs::{AtFlags, CWD, Mode, OFlags, Uid};

use super::plan::Unit;
use super::step::{PackDir, Steps};
use super::survey::Item;
use crate::codec::Codec;
use crate::error::{Error, Result};
use crate::format::{Marker, Member, PAGE};
use crate::fs::NodeId;
use crate::fs::files::Source;
use crate::fs::jobs::walk::Looked;
use crate::pack::{PackWriter, keeping_time, pack_name};
use crate::parallel::aside;
use crate::storage::FileStorage;
use crate::store::{MUST_SHRINK_FROM, compressed_len, is_gain, likeness};
use crate::sys::{self, Dir};

/// A file whose bytes are in a new pack, and whose mark does not name that pack yet.
pub(super) struct NewMember<'a> {
    pub node: Looked<'a>,
    pub name: OsString,
    pub inode: (u64, u64),
    pub source: Source,
    pub member: Member,
}

/// A pack that is in its directory, and has no members yet.
pub(super) struct Built<'a> {
    pub pack_dir: Arc<PackDir<'a>>,
    pub owner: u32,
    pub new_members: Vec<NewMember<'a>>,
    /// The old packs to remove once all their members have joined this one.
    pub replaces: Vec<OsString>,
}

impl<'a> Steps<'_, 'a> {
    fn read(&self, dir: NodeId, entry: &Item) -> Result<Option<(Looked<'a>, Vec<u8>, Source)>> {
        let node = self.run.walker.look_up(dir, &entry.name)?;
        let open = self.run.files.get(node.id)?;
        if !node.is_regular || open.is_being_rewritten() {
            return Ok(None);
        }
        let read = open.update(|content| content.read_for_pack())?;
        let Some((bytes, source)) = read.filter(|(bytes, _)| bytes.len() as u64 == entry.size)
        else {
            return Ok(None);
        };
        let is_kept = match source {
            Source::Member(member) => {
                return Ok((entry.member == Some(member)).then_some((node, bytes, source)));
            }
            Source::Own(_) if entry.member.is_some() => return Ok(None),
            Source::Own(_) => {
                entry.size >= MUST_SHRINK_FROM
                    && !is_gain(entry.size, compressed_len(Codec::Zstd(1), &bytes))
            }
        };
        if is_kept {
            self.run.verdicts.remember(entry.version);
        }
        Ok((!is_kept).then_some((node, bytes, source)))
    }

    pub(super) fn build(
        &self,
        pack_dir: &Arc<PackDir<'a>>,
        unit: &Unit,
    ) -> Result<Option<Built<'a>>> {
        let (mut writer, mut files, mut freed) = (PackWriter::default(), Vec::new(), 0);
        let mut entries = Vec::from_iter(&unit.files);
        entries.sort_by(|a, b| likeness(&a.name).cmp(&likeness(&b.name)));
        for entry in entries {
            self.run.go_on()?;
            match self.read(pack_dir.id(), entry) {
                Ok(Some((node, bytes, source))) => {
                    writer.add(&entry.name, &bytes)?;
                    files.push((node, entry, source));
                    freed += entry.on_disk;
                }
                Err(error) if error.is_unreadable() => {
                    self.note_failure(
                        &self.run.shared.inodes.path_of(pack_dir.id()).join(&entry.name),
                        &error,
                    );
                    // The old pack must stay for this member, so copying the others would only take
                    // more space.
                    if entry.member.is_some() {
                        return Ok(None);
                    }
                }
                Err(Error::Frozen) => return Err(Error::Frozen),
                // The member has left its pack, or is about to, which queues the directory again.
                _ if entry.member.is_some() => return Ok(None),
                _ => {}
            }
        }
        let mut built = Built {
            pack_dir: pack_dir.clone(),
            owner: unit.owner,
            new_members: Vec::new(),
            replaces: unit.replaces.iter().map(|(_, name)| name.clone()).collect(),
        };
        if files.is_empty() {
            return Ok(Some(built));
        }
        let (bytes, members) = aside(|| {
            writer.finish(pack_dir.codec, pack_dir.generation, pack_dir.size, &|| self.run.go_on())
        })?;
        let on_disk = (bytes.len() as u64).next_multiple_of(PAGE as u64);
        if unit.replaces.is_empty() && on_disk >= freed {
            unit.files.iter().for_each(|entry| self.run.verdicts.remember(entry.version));
            return Ok(None);
        }
        self.install(pack_dir.id(), unit.owner, members[0].pack, &bytes)?;
        self.run.usage.lock().replace_bytes(pack_dir.branch, 0, on_disk);
        let new_member = |((node, entry, source), member): ((_, &Item, _), _)| NewMember {
            node,
            name: entry.name.clone(),
            inode: entry.inode(),
            source,
            member,
        };
        built.new_members = files.into_iter().zip(members).map(new_member).collect();
        Ok(Some(built))
    }

    /// Writes a pack into directory `id`. It is linked only once it has its mark, so that it is never
    /// mistaken for a user's file.
    fn install(&self, id: NodeId, owner: u32, pack: u64, bytes: &[u8]) -> Result<()> {
        let (_pass, dir) =
            (self.run.shared.freeze.enter()?, self.run.shared.inodes.steady().dir(id)?);
        let make = || dir.open_with(".".as_ref(), OFlags::RDWR | OFlags::TMPFILE, Mode::empty());
        let storage = FileStorage::new(File::from(sys::with_mode_lifted(&*dir, make)?));
        let mut file = storage.file();
        if sys::is_root() {
            rustix::fs::fchown(file, Some(Uid::from_raw(owner)), None)?;
        }
        rustix::fs::fchmod(file, Mode::RUSR | Mode::WUSR)?;
        Marker::default().set_pack(&storage)?;
        file.write_all(bytes)?;
        let link = |dir: &Dir| {
            let link = || {
                rustix::fs::linkat(
                    CWD,
                    sys::proc_path(file),
                    dir,
                    pack_name(pack),
                    AtFlags::SYMLINK_FOLLOW,
                )
            };
            sys::with_mode_lifted(dir, link).map_err(Error::from)
        };
        self.change_entries(id, link)
    }

    /// Runs a change to the entries of directory `id`, and leaves its modification time as it was.
    pub(super) fn change_entries(
        &self,
        id: NodeId,
        change: impl FnOnce(&Dir) -> Result<()>,
    ) -> Result<()> {
        let names = self.run.shared.inodes.exclusive();
        let dir = names.dir(id)?;
        keeping_time(&dir, || change(&dir))
    }
}
