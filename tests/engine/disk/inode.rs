//! The simulated inode: its times, mode, extended attributes and extents.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use crate::storage::{Inode, InodeStat};
use crate::sys::Rights;

use super::{Disk, Event, PAGE};

pub const CAPABILITY: &str = "security.capability";
const MARK: &str = "user.pleatfs";
const SET_ID: u32 = 0o6000;
/// Each event takes this long.
const TICK: Duration = Duration::from_nanos(1_000_003);

/// All but the mark, which [`super::Image`] has.
#[derive(Clone, Debug, PartialEq)]
pub struct Attributes {
    pub mode: u32,
    pub xattrs: BTreeMap<String, Vec<u8>>,
    pub modified: SystemTime,
    pub changed: SystemTime,
    pub clock: SystemTime,
    pub is_caller_root: bool,
    /// The longest file that the filesystem allows.
    pub max_len: u64,
}

impl Default for Attributes {
    fn default() -> Self {
        let start = UNIX_EPOCH + Duration::from_secs(1_700_000_000) + TICK;
        Self {
            mode: 0o644,
            xattrs: BTreeMap::new(),
            modified: start,
            changed: start,
            clock: start,
            is_caller_root: false,
            max_len: u64::MAX,
        }
    }
}

#[derive(Clone)]
pub(super) enum Change {
    Mode(u32),
    Modified(SystemTime),
    Xattr(String, Option<Vec<u8>>),
}

impl Attributes {
    pub(super) fn apply(&mut self, event: &Event) {
        self.clock += TICK;
        match event {
            Event::Write(..) | Event::Punch(..) | Event::SetLen(_) => {
                self.modified = self.clock;
                self.xattrs.remove(CAPABILITY);
                self.mode &= if self.is_caller_root { !0 } else { !SET_ID };
            }
            Event::Attribute(Change::Mode(mode)) => self.mode = *mode,
            Event::Attribute(Change::Modified(time)) => self.modified = *time,
            Event::Attribute(Change::Xattr(name, Some(value))) => {
                self.xattrs.insert(name.clone(), value.clone());
            }
            Event::Attribute(Change::Xattr(name, None)) => _ = self.xattrs.remove(name),
            Event::Mark(_) => {}
            Event::WriteBack | Event::Sync { .. } | Event::FailedSync => return,
        }
        self.changed = self.clock;
    }
}

/// No fault is injected here: the engine goes on without what fails, which the oracle would report.
impl Inode for Disk {
    fn stat(&self) -> io::Result<InodeStat> {
        let image = &self.0.lock().cache;
        let Attributes { mode, modified, changed, .. } = image.attributes;
        Ok(InodeStat { len: image.bytes.len() as u64, mode, owner: [0, 0], modified, changed })
    }

    fn now(&self) -> SystemTime {
        self.0.lock().cache.attributes.clock
    }

    fn has_coarse_times(&self) -> bool {
        false
    }

    fn is_caller_root(&self) -> bool {
        self.0.lock().cache.attributes.is_caller_root
    }

    fn rights(&self, _owner: [u32; 2]) -> Rights {
        let is_root = self.is_caller_root();
        Rights { as_owner: true, as_group: true, sets_capabilities: is_root, keeps_set_id: is_root }
    }

    fn set_mode(&self, mode: u32) -> io::Result<()> {
        self.0.lock().record(Event::Attribute(Change::Mode(mode)));
        Ok(())
    }

    fn xattr(&self, name: &str) -> io::Result<Option<Vec<u8>>> {
        let image = &self.0.lock().cache;
        Ok(if name == MARK {
            image.mark.clone()
        } else {
            image.attributes.xattrs.get(name).cloned()
        })
    }

    fn set_xattr(&self, name: &str, value: Option<&[u8]>) -> io::Result<()> {
        let value = value.map(<[u8]>::to_vec);
        self.0.lock().record(match name {
            MARK => Event::Mark(value),
            _ => Event::Attribute(Change::Xattr(name.into(), value)),
        });
        Ok(())
    }

    fn xattr_count(&self) -> io::Result<usize> {
        let image = &self.0.lock().cache;
        Ok(image.attributes.xattrs.len() + usize::from(image.mark.is_some()))
    }

    fn extents(&self, range: Range<u64>) -> io::Result<Vec<(Range<u64>, bool)>> {
        let (state, page) = (self.0.lock(), PAGE as u64);
        let extent =
            |at: u64| (at * page..(at + 1) * page, state.allocated.contains(&(at as usize)));
        Ok((range.start / page..range.end.div_ceil(page)).map(extent).collect())
    }

    fn write_back(&self, _len: u64) -> io::Result<()> {
        self.0.lock().record(Event::WriteBack);
        Ok(())
    }

    fn can_grow_to(&self, len: u64) -> bool {
        len <= self.0.lock().cache.attributes.max_len
    }
}
