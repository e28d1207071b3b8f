//! Looking after the pool: freeing the members that files have let go of, and recording where the others are.
//!
//! A member is freed on evidence only. As a rule that is the removal or the rewriting of its file, once a
//! *sweep* of the store has shown that no copy of its stub is about. A member that a sweep does not find may
//! be in lost+found, so only a command frees it for that.

use std::collections::{HashMap, HashSet};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use rustix::io::Errno;

use super::state::Jobs;
use super::walk::{Entry, Parent, Walker};
use crate::error::{Error, Result};
use crate::format::{Address, LARGE_FILE, Marker, Member};
use crate::fs::ROOT;
use crate::fs::inodes::Link;
use crate::fs::scheduler::{COLLECT_AFTER, Chore};
use crate::pack::Recorder;
use crate::parallel::{Priority, at_priority};
use crate::sys::{self, Dir};

/// Removals that go on put the work off for no longer than this.
const LONGEST_DELAY: Duration = Duration::from_secs(20);
const ROUNDS: usize = 8;
const RETRY_AFTER: Duration = Duration::from_secs(30);

type GoOn<'a> = &'a dyn Fn() -> Result<()>;

#[derive(Default)]
pub(super) struct Collector {
    has_swept: bool,
    /// The members that an inode may stand for even after their release. Only a sweep with no doubt frees them.
    copied: HashSet<Address>,
    /// Since when the work has been put off, and how many members had been released at the last look.
    put_off: Option<(Instant, usize)>,
    /// The owner of the top for which a sweep has last looked whether the packs can be given to them.
    offered_to: Option<u32>,
}

/// What a walk has found.
#[derive(Default)]
struct Census {
    /// By pack and slot, a hash of the inode that stands for a member. It is never 0.
    seen: HashMap<u32, Vec<u32>>,
    copied: HashSet<Address>,
    owners: HashSet<u32>,
    /// The first entry that may or may not stand for a member, and why.
    doubt: Option<String>,
    /// No file has escaped it by moving.
    is_settled: bool,
}

impl Census {
    fn has(&self, Address { pack, slot }: Address) -> bool {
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
    fn sweep(&self, is_whole: bool, go_on: GoOn) -> Result<(Census, Result<()>)> {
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

    /// Frees and heals all that is due. So are the members that no file of the store stands for, if
    /// `frees_unseen` says so. The caller keeps freezes away, and with that the packer too.
    pub(super) fn collect(
        &self,
        frees_unseen: Option<&dyn Fn(Address) -> bool>,
        go_on: GoOn,
    ) -> Result<()> {
        let (shared, pool) = (&self.shared, &self.shared.inodes.pool);
        if !pool.exists() || shared.mode().read_only {
            return Ok(());
        }
        let mut collector = self.collector.lock();
        let (mut gone, unsure) = pool.take_released();
        collector.copied.extend(unsure);
        let mut attempt = || {
            let mut late = Ok(());
            let top_owner = Some(sys::stat(shared.inodes.root())?.st_uid);
            let new_owner =
                top_owner.filter(|&it| sys::is_root() && pool.owner().is_ok_and(|own| own != it));
            // Only the store of a compressed directory is hidden, so that no stub is copied while it is in use.
            let is_known = shared.options.is_nested
                && collector.has_swept
                && !gone.iter().any(|address| collector.copied.contains(address));
            let is_whole = frees_unseen.is_some()
                || pool.needs_sweep()
                || (new_owner.is_some() && new_owner != collector.offered_to)
                || !(gone.is_empty() || is_known);
            if is_whole {
                let (census, recorded) = self.sweep(true, go_on)?;
                gone.retain(|&address| !census.has(address));
                let unsettled = || (!census.is_settled).then(|| "files keep being moved".into());
                let doubt = census.doubt.clone().or_else(unsettled);
                match doubt {
                    None => collector.copied.clear(),
                    Some(_) => gone.retain(|address| !collector.copied.contains(address)),
                }
                let unseen =
                    frees_unseen.map(|frees| pool.unseen(|it| census.has(it) || !frees(it)));
                let unseen = unseen.transpose()?.unwrap_or_default();
                late = match &doubt {
                    None => {
                        gone.extend(unseen);
                        recorded
                    }
                    Some(doubt) if unseen.iter().any(|it| !gone.contains(it)) => {
                        Err(Error::Unsafe(format!(
                            "bytes that no file seems to have are kept, since {doubt}"
                        )))
                    }
                    Some(_) => recorded,
                };
                if let Some(owner) = new_owner.filter(|_| doubt.is_none())
                    && census.owners.iter().all(|&it| it == owner)
                {
                    pool.give_to(owner)?;
                }
                collector.copied.extend(census.copied);
                (collector.has_swept, collector.offered_to) = (true, new_owner);
            } else if pool.has_moves() {
                late = self.sweep(false, go_on).and_then(|(_, recorded)| recorded);
            }
            if !gone.is_empty() || pool.is_untidy() {
                // The evidence has to be on the disk before the bytes go.
                shared.disks.sync_filesystems()?;
                pool.collect(&mut gone, go_on)?;
            }
            late
        };
        let result = attempt();
        pool.put_back(gone);
        result
    }

    /// Like [`Self::collect`], where nobody waits for the result. Returns whether to try again.
    fn collect_quietly(&self, go_on: GoOn) -> bool {
        let Err(error) = self.collect(None, go_on) else { return false };
        let is_passing = matches!(error, Error::Cancelled | Error::Frozen | Error::Busy(_))
            || error.is_disk_full();
        let level = if is_passing { log::Level::Info } else { log::Level::Warn };
        log::log!(level, "the packs stay as they are for now: {error}");
        is_passing
    }

    pub(in crate::fs) fn collect_when_idle(&self) {
        let (shared, now) = (&self.shared, self.shared.clock().now());
        let released = shared.inodes.pool.released_count();
        let mut collector = self.collector.lock();
        let (since, before) = collector.put_off.take().unwrap_or((now, 0));
        if (released > before && now < since + LONGEST_DELAY)
            || shared.is_uncompressing.load(Relaxed)
        {
            collector.put_off = Some((since, released));
            return shared.scheduler.schedule(Chore::Collect, COLLECT_AFTER);
        }
        drop(collector);
        let run = self.begin(None, true, Arc::new(|_| Ok(())));
        let collect = |_pass| at_priority(Priority::Idle, || self.collect_quietly(&|| run.go_on()));
        if shared.freeze.enter().map_or(true, collect) {
            shared.scheduler.schedule(Chore::Collect, RETRY_AFTER);
        }
    }

    /// For a freeze, once nothing else changes the store: a copy is to have no bytes of removed files.
    pub(in crate::fs) fn collect_for_freeze(&self) {
        self.collect_quietly(&|| Ok(()));
    }

    /// Makes the pool's directory for a mount that packs. Made later, it would move the ctime of the top.
    /// If this fails, so does packing, and says why.
    pub fn make_pool(&self) {
        let (options, pool) = (&self.shared.options, &self.shared.inodes.pool);
        if options.pack_after.is_some()
            && !options.mode.read_only
            && pool.owner().is_ok_and(sys::has_rights_of)
        {
            _ = pool.create();
        }
    }

    /// Gets the pool ready for a mount.
    pub fn open_pool(&self) -> Result<()> {
        let (options, pool) = (&self.shared.options, &self.shared.inodes.pool);
        if let Err(error) = pool.has_packs() {
            let reason =
                format!("its packs cannot be read, so it takes root or their owner: {error}");
            return Err(Error::Denied(reason));
        }
        if options.mode.read_only {
            return Ok(());
        }
        // The top of a new compressed directory has only now got its owner.
        if pool.exists() && !pool.has_packs()? {
            _ = pool.give_to(sys::stat(self.shared.inodes.root())?.st_uid);
        }
        if pool.lacks_marks() {
            _ = self.sweep(true, &|| Ok(()))?;
        }
        if pool.exists() {
            pool.keep_spare();
            self.shared.scheduler.schedule(Chore::Collect, COLLECT_AFTER);
        }
        Ok(())
    }

    /// At an unmount: the next mount would not know which members have been released.
    pub(in crate::fs) fn close_pool(&self) {
        let pool = &self.shared.inodes.pool;
        pool.end_departures();
        if !self.shared.mode().read_only {
            self.collect_quietly(&|| Ok(()));
            self.remove_empty_pool();
        }
    }

    /// One that files may be packed into stays, since making it moves the times of the top.
    pub(super) fn remove_empty_pool(&self) {
        let pool = &self.shared.inodes.pool;
        if self.shared.options.revisit_after().is_none()
            && pool.exists()
            && pool.has_packs().is_ok_and(|has| !has)
        {
            let _packs = self.hold_off();
            _ = pool.remove_if_empty();
        }
    }
}
