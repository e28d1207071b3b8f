//! Playing steps on a disk, and remembering what was promised at each moment.

use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use pleatfs::{BackingFile, Cache, Result, Settings};

use super::oracle::{Allowed, Content};
use crate::engine::disk::{Attributes, CAPABILITY, Disk};
use crate::engine::support::open_as_mount;

#[derive(Clone)]
pub enum Step {
    Create(Settings),
    Open,
    Write(usize, Vec<u8>),
    SetSize(usize),
    Punch(usize, usize),
    Flush,
    Sync,
    /// What a mount does for `pleatfs sync`: the whole disk is synced, and the file is told.
    Checkpoint,
    /// Gives the file a time, the setuid bit and for root capabilities, and syncs it.
    SetAttributes,
    Settle,
    Compact,
    Convert(Settings),
    MakePlain,
    Tidy,
    Cool,
    /// Leaves this many bytes of the disk free.
    Limit(Option<usize>),
}

struct Entry {
    step: Step,
    began: usize,
    /// When it succeeded.
    ended: Option<usize>,
    content: Content,
    attributes: Attributes,
}

pub struct Run {
    pub disk: Arc<Disk>,
    cache: Cache,
    /// Whether the file is made, opened and summarized as in a mount.
    pub as_mount: bool,
    pub file: Option<BackingFile>,
    /// The content after the last step that succeeded.
    pub content: Content,
    first: Content,
    /// What a power cut before the first step could have left.
    inherited: Allowed,
    entries: Vec<Entry>,
}

impl Run {
    pub fn new(disk: Arc<Disk>, budget: usize, content: Content, inherited: Allowed) -> Self {
        let (cache, first) = (Cache::new(budget), content.clone());
        Self {
            disk,
            cache,
            as_mount: false,
            file: None,
            content,
            first,
            inherited,
            entries: Vec::new(),
        }
    }

    pub fn play(&mut self, step: &Step) -> Result<()> {
        let (began, content) = (self.disk.now(), self.content_after(step));
        let result = self.perform(step);
        let ended = result.is_ok().then(|| self.disk.now());
        if result.is_ok() {
            self.content = content.clone();
        }
        self.entries.push(Entry {
            step: step.clone(),
            began,
            ended,
            content,
            attributes: self.disk.attributes(),
        });
        result
    }

    fn perform(&mut self, step: &Step) -> Result<()> {
        let disk = self.disk.clone();
        match (step, &mut self.file) {
            (Step::Create(settings), file) => {
                let create =
                    if self.as_mount { BackingFile::create_unsynced } else { BackingFile::create };
                *file = Some(create(disk, *settings, &self.cache)?);
            }
            (Step::Open, file) if self.as_mount => *file = Some(open_as_mount(&disk, &self.cache)?),
            (Step::Open, file) => *file = Some(BackingFile::open(disk, &self.cache)?),
            (Step::Limit(free), _) => disk.set_free(*free),
            (_, None) => panic!("no file is open"),
            (Step::Write(offset, data), Some(file)) => file.write_at(*offset as u64, data)?,
            (Step::SetSize(size), Some(file)) => file.set_size(*size as u64)?,
            (Step::Punch(offset, len), Some(file)) => {
                file.punch_hole(*offset as u64, *len as u64)?
            }
            (Step::Flush, Some(file)) => file.flush()?,
            (Step::Sync, Some(file)) => file.sync()?,
            (Step::Checkpoint, Some(file)) => {
                file.flush()?;
                file.require_syncs();
                disk.sync_disk();
                file.note_synced();
            }
            (Step::SetAttributes, Some(file)) => {
                use crate::storage::Inode;
                file.settle()?;
                file.set_modified(
                    UNIX_EPOCH - Duration::new(disk.image().bytes.len() as u64 % 2, 0),
                )?;
                disk.set_mode(0o4755)?;
                disk.set_xattr(CAPABILITY, disk.is_caller_root().then_some(b"net_raw"))?;
                file.sync()?;
                disk.sync_disk();
            }
            (Step::Settle, Some(file)) => file.settle()?,
            (Step::Compact, Some(file)) => file.compact()?,
            (Step::Convert(settings), Some(file)) => file.convert(*settings)?,
            (Step::Tidy, Some(file)) => file.tidy()?,
            (Step::Cool, Some(file)) => file.cool()?,
            (Step::MakePlain, Some(file)) => file.make_plain()?,
        }
        if let Some(file) = self
            .file
            .as_mut()
            .filter(|_| self.as_mount && matches!(step, Step::Settle | Step::Flush))
        {
            file.summarize(1);
        }
        Ok(())
    }

    pub fn content_after(&self, step: &Step) -> Content {
        let mut content = self.content.clone();
        match *step {
            Step::Write(offset, ref data) => {
                let bytes = Rc::make_mut(&mut content);
                bytes.resize(bytes.len().max(offset + data.len()), 0);
                bytes[offset..][..data.len()].copy_from_slice(data);
            }
            Step::SetSize(size) => Rc::make_mut(&mut content).resize(size, 0),
            Step::Punch(offset, len) => {
                Rc::make_mut(&mut content)
                    .iter_mut()
                    .skip(offset)
                    .take(len)
                    .for_each(|byte| *byte = 0);
            }
            _ => {}
        }
        content
    }

    pub fn allowed_after_power_cut(&self, time: usize) -> Allowed {
        self.allowed(time, self.inherited.clone(), |step| {
            matches!(step, Step::Sync | Step::Checkpoint | Step::SetAttributes)
        })
    }

    pub fn allowed_after_kill(&self, time: usize) -> Allowed {
        let saves = |step: &Step| {
            matches!(
                step,
                Step::Flush | Step::Sync | Step::Settle | Step::Checkpoint | Step::SetAttributes
            )
        };
        Allowed { fragile: false, ..self.allowed(time, Allowed::only(self.first.clone()), saves) }
    }

    fn allowed(&self, time: usize, mut allowed: Allowed, saves: fn(&Step) -> bool) -> Allowed {
        for entry in self.entries.iter().take_while(|entry| entry.began <= time) {
            if saves(&entry.step) && entry.ended.is_some_and(|ended| ended <= time) {
                allowed = Allowed {
                    attributes: allowed.attributes,
                    ..Allowed::only(entry.content.clone())
                };
            } else if !allowed.versions.iter().any(|known| Rc::ptr_eq(known, &entry.content)) {
                allowed.versions.push(entry.content.clone());
            }
            match entry.step {
                Step::SetAttributes if entry.ended.is_some_and(|ended| ended <= time) => {
                    allowed.attributes = Some(entry.attributes.clone())
                }
                Step::SetAttributes
                | Step::Create(_)
                | Step::Write(..)
                | Step::SetSize(_)
                | Step::Punch(..) => allowed.attributes = None,
                _ => {}
            }
            allowed.fragile |= matches!(entry.step, Step::Create(_) | Step::SetSize(0));
        }
        allowed
    }
}
