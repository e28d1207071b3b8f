//! A *sweep*: a walk of the store that finds which inode stands for which member of the pool.

use std::collections::{HashMap, HashSet};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::io::Errno;

use super::state::Jobs;
use super::walk::{Entry, Parent, Walker};
use crate::error::{Error, Result};
use crate::format::{Address, LARGE_FILE, Marker, Member};
use crate::fs::ROOT;
use crate::fs::inodes::Link;
use crate::pack::GoOn;
use crate::pack::Recorder;
use crate::sys::{self, Dir};

const ROUNDS: usize = 8;

/// What a walk has found.
#[derive(Default)]
pub(super) struct Census {
    /// By pack and slot, a hash of the inode that stands for a member. It is never 0.
    seen: HashMap<u32, Vec<u32>>,
    pub copied: HashSet<Address>,
    pub owners: HashSet<u32>,
    /// The first entry that may or may not stand for a member, and why.
    doubt: Option<String>,
    /// No file has escaped it by moving.
    is_settled: bool,
}

impl Census {
    /// Why the store may have stubs that the walk has not seen.
    pub fn doubt(&self) -> Option<String> {
        let unsettled = || (!self.is_settled).then(|| "files keep being moved".into());
        self.doubt.clone().or_else(unsettled)
    }

    pub fn has_pack(&self, id: u32) -> bool {
        self.seen.contains_key(&id)
    }

    pub fn has(&self, Address { pack, slot }: Address) -> bool {
        self.seen
            .get(&pack)
            .and_then(|it| it.get(usize::from(slot)))
            .is_some_and(|&inode| inode != 0)
    }

    fn add(&mut self, address: Address, entry: &Entry) {
        let (slots, slot) = (self.seen.entry(address.pack).or_default(), usize::from(address.slot));
        let inode = [entry.stat.st_dev, entry.stat.st_ino].map(u64::to_le_bytes);
        let inode = crc32c::crc32c(inode.as_flattened()).max(1);
        slots.resize(slots.len().max(slot + 1), 0);
        if ![0, inode].contains(&std::mem::replace(&mut slots[slot], inode)) {
            self.copied.insert(address);
        }
        self.owners.insert(entry.stat.st_uid);
    }

    fn note_doubt(&mut self, path: &Path, error: &Error) {
        if !error.is(Errno::NOENT) {
            self.doubt
                .get_or_insert_with(|| format!("{}: {error}", Path::new(".").join(path).display()));
        }
    }
}

struct Sweep<'a> {
    jobs: &'a Jobs,
    walker: Walker<'a>,
    recorder: Recorder<'a>,
    census: Census,
    go_on: GoOn<'a>,
}

impl<'a> Sweep<'a> {
    /// The member that a file needs. It gets back a mark that a copy has dropped.
    fn member(&self, dir: &Arc<Dir>, entry: &Entry) -> Result<Option<Member>> {
        let (inodes, len) = (&self.jobs.shared.inodes, entry.stat.st_size as u64);
        let inode = sys::as_owner(&**dir, || dir.pin(&entry.name))?;
        let marker = match Marker::of_inode(&inode) {
            Err(error) if error.is(Errno::ACCESS) && super::packer::lacks_mark(&inode)? => {
                return Ok(None);
            }
            marker => marker?,
        };
        let at = (dir, &Link::new(entry.parent.node.id, &entry.name));
        let may_have =
            marker.names_a_member() || Member::is_pooled_stub_len(len) || len >= LARGE_FILE;
        let member = may_have
            .then(|| inodes.member_of(at, inode.as_fd(), &entry.stat))
            .transpose()?
            .flatten();
        match member {
            None if marker.names_a_member() && len > 0 => {
                Err(Error::damaged("its mark or its stub is damaged"))
            }
            Some(member) if member.is_pooled && marker.is_absent() && len < LARGE_FILE => {
                Marker::restore(&inode, member).map(|()| Some(member)).map_err(Error::from)
            }
            member => Ok(member),
        }
    }

    fn meet(&mut self, dir: &Arc<Dir>, entry: &Entry) -> Result<()> {
        let (pool, path) =
            (&self.jobs.shared.inodes.pool, || self.walker.path(&entry.parent, &entry.name));
        let found = match entry.is_mount_root {
            true => Err(Error::Busy("a mount covers it".into())),
            false if entry.kind().is_file() => self.member(dir, entry),
            false => Ok(None),
        };
        // What the path had stays recorded, and in use.
        let (marked, meant) = match found {
            Ok(None) => return Ok(()),
            Ok(Some(member)) if entry.stat.st_nlink > 1 => {
                (Some(member), pool.displaced(&path(), member))
            }
            Ok(member) => (member, None),
            Err(error) => {
                self.census.note_doubt(&path(), &error);
                (None, entry.kind().is_file().then(|| pool.recorded(&path())).flatten())
            }
        };
        let [marked, meant] = [marked, meant].map(|member| member.and_then(Member::address));
        marked.into_iter().chain(meant).for_each(|address| self.census.add(address, entry));
        meant.or(marked).map_or(Ok(()), |address| self.recorder.add((path(), address)))
    }

    fn walk(&mut self, top: Arc<Parent<'a>>) -> Result<()> {
        let walker = Walker::new(&self.jobs.shared, &self.jobs.names);
        walker.walk(top, |listing| {
            let mut below = Vec::new();
            let listing = match listing {
                Ok(listing) => listing,
                Err(unlisted) => {
                    self.census.note_doubt(&unlisted.path, &unlisted.error);
                    return Ok(below);
                }
            };
            let listed = walker.each_name(&listing, |name| {
                (self.go_on)()?;
                match walker.entry(&listing.parent, &listing.dir, name) {
                    Ok(entry) if entry.is_reserved => {}
                    Ok(entry) if entry.kind().is_dir() && !entry.is_mount_root => below.push(entry),
                    Ok(entry) => self.meet(&listing.dir, &entry)?,
                    Err(error) => {
                        self.census.note_doubt(&walker.path(&listing.parent, name), &error)
                    }
                }
                Ok(())
            });
            listed.map(|()| below)
        })
    }

    /// Walks what is at `path` now, if anything is.
    fn visit(&mut self, path: &Path) -> Result<()> {
        match self.descend(path) {
            Err(error @ (Error::Cancelled | Error::Frozen)) => return Err(error),
            Err(error) if error.is_disk_full() => return Err(error),
            Err(error) => self.census.note_doubt(path, &error),
            Ok(()) => {}
        }
        Ok(())
    }

    fn descend(&mut self, path: &Path) -> Result<()> {
        let mut parent = self.walker.top(ROOT)?;
        let mut names = path.iter().peekable();
        while let Some(name) = names.next() {
            let dir = self.walker.dir(&parent)?;
            let entry = self.walker.entry(&parent, &dir, name)?;
            if !entry.kind().is_dir() || entry.is_mount_root {
                return if names.peek().is_none() || entry.is_mount_root {
                    self.meet(&dir, &entry)
                } else {
                    Ok(())
                };
            }
            parent = self.walker.enter(&entry)?;
        }
        self.walk(parent)
    }
}

impl Jobs {
    /// Walks the whole store, or else where members have moved to, and records what it finds. The second
    /// result is that of the recording, which a full disk may stop.
    pub(super) fn sweep(&self, is_whole: bool, go_on: GoOn) -> Result<(Census, Result<()>)> {
        let (recorder, moved) = self.shared.inodes.pool.recorder(is_whole)?;
        let walker = Walker::new(&self.shared, &self.names);
        let mut sweep = Sweep { jobs: self, walker, recorder, census: Census::default(), go_on };
        let mut paths = if is_whole { vec![PathBuf::new()] } else { moved };
        // A file that moves during the walk may be missed, so the walk goes on where files have moved to.
        for _ in 0..ROUNDS {
            paths.iter().try_for_each(|path| sweep.visit(path))?;
            // Whatever was being moved or removed has been noted after this.
            drop(self.shared.inodes.steady());
            let Some(moved) = sweep.recorder.moved_meanwhile().filter(|_| is_whole) else { break };
            paths = moved;
        }
        sweep.census.is_settled = sweep.recorder.has_met_all_moves();
        let recorded = sweep.recorder.finish(sweep.census.doubt.is_none());
        Ok((sweep.census, recorded))
    }
}
