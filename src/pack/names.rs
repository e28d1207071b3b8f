//! Which path has which member. A mark says that too, so this serves only where a mark is lost, or where
//! a tool has linked two stubs. It can be deleted, and a sweep of the store writes it anew.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, Seek, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::{Buf, BufMut};
use parking_lot::Mutex;
use rustix::fs::OFlags;

use super::Pool;
use super::pool::Wake;
use super::shelf::Shelf;
use crate::error::{Error, Result};
use crate::format::{Address, Checksum, Member};
use crate::sys::xattr;

pub(super) const FILE: &str = "names";
/// On the pool's directory: `1` if the file is up to date, and `0` if it may not be. A copy that lacks it
/// has dropped all marks.
const CURRENT_XATTR: &str = "user.pleatfs.names";
/// The most logical bytes in a frame, unless it has a single path.
const FRAME: usize = 256 << 10;
const MAX_FRAME: usize = 4 << 20;
/// With more moves than this, the whole store is swept.
const MOST_MOVES: u64 = 1 << 16;
/// How many entries are kept unsorted.
const MOST_RECENT: usize = 1 << 16;

/// A path in the store, and the member that it has.
pub(crate) type Record = (PathBuf, Address);

fn key(path: &Path) -> u64 {
    (&blake3::hash(path.as_os_str().as_bytes()).as_bytes()[..]).get_u64_le()
}

fn encode(records: &[Record]) -> io::Result<Vec<u8>> {
    let (mut frames, mut plain) = (Vec::new(), Vec::new());
    for (number, (path, address)) in records.iter().enumerate() {
        plain.put_u32_le(address.pack);
        plain.put_u16_le(address.slot);
        plain.put_slice(path.as_os_str().as_bytes());
        plain.put_u8(0);
        if plain.len() >= FRAME || number + 1 == records.len() {
            let stored = zstd::bulk::compress(&std::mem::take(&mut plain), 3)?;
            frames.put_u32_le(stored.len() as u32);
            frames.put_u32_le(Checksum::of(&stored).0);
            frames.extend(stored);
        }
    }
    Ok(frames)
}

/// Calls `visit` with the stored bytes of each frame, up to the first bad one. Returns where they end.
fn each_frame(file: &File, mut visit: impl FnMut(&[u8])) -> u64 {
    let (mut at, mut head) = (0, [0; 8]);
    while file.read_exact_at(&mut head, at).is_ok() {
        let (len, checksum) = ((&head[..]).get_u32_le() as usize, (&head[4..]).get_u32_le());
        let mut stored = vec![0; len.min(MAX_FRAME)];
        if len == 0
            || file.read_exact_at(&mut stored, at + 8).is_err()
            || !Checksum::of(&stored).matches(checksum)
        {
            break;
        }
        visit(&stored);
        at += 8 + len as u64;
    }
    at
}

/// The last record for each path, by the path's hash.
#[derive(Default)]
struct Loaded {
    sorted: Vec<(u64, Address)>,
    recent: HashMap<u64, Address>,
    is_whole: bool,
}

impl Loaded {
    fn read(shelf: &Shelf) -> Self {
        let mut loaded = Self::default();
        let Ok(file) = shelf.open_file(FILE, OFlags::RDONLY) else { return loaded };
        let end = each_frame(&file, |stored| {
            let plain = zstd::bulk::decompress(stored, MAX_FRAME).unwrap_or_default();
            let mut rest = &plain[..];
            while let Some(len) = rest.iter().skip(6).position(|&byte| byte == 0) {
                let address = Address { pack: rest.get_u32_le(), slot: rest.get_u16_le() };
                loaded.insert(std::ffi::OsStr::from_bytes(&rest[..len]).as_ref(), address);
                rest.advance(len + 1);
            }
        });
        Self { is_whole: file.metadata().is_ok_and(|it| it.len() == end), ..loaded }
    }

    fn insert(&mut self, path: &Path, address: Address) {
        self.recent.insert(key(path), address);
        if self.recent.len() >= MOST_RECENT.max(self.sorted.len() / 8) {
            self.sorted.retain(|(key, _)| !self.recent.contains_key(key));
            self.sorted.reserve_exact(self.recent.len());
            self.sorted.extend(self.recent.drain());
            self.sorted.sort_unstable();
        }
    }

    fn get(&self, path: &Path) -> Option<Address> {
        let key = key(path);
        let sorted = || self.sorted.binary_search_by_key(&key, |it| it.0).ok();
        self.recent.get(&key).copied().or_else(|| Some(self.sorted[sorted()?].1))
    }
}

#[derive(Default)]
struct State {
    /// The renames and links that the file does not show yet: by new path, their numbers and old paths.
    moves: HashMap<PathBuf, Vec<(u64, PathBuf)>>,
    /// How many moves there have been, and how many of them the file shows.
    moved: u64,
    shown: u64,
    /// The pool's xattr as it was found or last set, once it has been read.
    is_current: Option<Option<bool>>,
    /// The file lacks moves that are not known either.
    is_stale: bool,
    loaded: Option<Loaded>,
    /// The file's length when it was last checked or rewritten, and now.
    lens: Option<(u64, u64)>,
}

#[derive(Default)]
pub(super) struct Names(Mutex<State>);

impl State {
    fn read_flag(&mut self, shelf: &Shelf) -> Option<bool> {
        *self.is_current.get_or_insert_with(|| {
            let flag = xattr::get(&shelf.dir, CURRENT_XATTR).ok().map(|value| value == b"1");
            self.is_stale |= flag == Some(false);
            flag
        })
    }

    fn set_flag(&mut self, shelf: &Shelf, is_current: bool) -> Result<()> {
        if self.is_current != Some(Some(is_current)) {
            xattr::set(&shelf.dir, CURRENT_XATTR, if is_current { b"1" } else { b"0" })?;
            self.is_current = Some(Some(is_current));
        }
        Ok(())
    }

    /// The new paths of the moves after number `since`, less those that lie below another.
    fn moved_to(&self, since: u64) -> Vec<PathBuf> {
        let is_new =
            |to: &Path| self.moves.get(to).and_then(|it| it.last()).is_some_and(|it| it.0 > since);
        let is_outermost = |to: &&PathBuf| is_new(to) && !to.ancestors().skip(1).any(is_new);
        let mut paths = Vec::from_iter(self.moves.keys().filter(is_outermost).cloned());
        paths.sort_unstable();
        paths
    }

    /// What the file says of `path`, and of each earlier path that the file there has had.
    fn find(&mut self, shelf: &Shelf, path: &Path) -> Vec<Option<Address>> {
        let loaded = self.loaded.get_or_insert_with(|| Loaded::read(shelf));
        let (mut path, mut before, mut found) = (path.to_owned(), u64::MAX, Vec::new());
        loop {
            found.push(loaded.get(&path));
            let last_move = |to: &Path| {
                let (number, from) = self.moves.get(to)?.iter().rfind(|it| it.0 < before)?;
                Some((*number, from.iter().chain(path.strip_prefix(to).ok()?).collect()))
            };
            let Some(earlier) = path.ancestors().filter_map(last_move).max() else { return found };
            (before, path) = earlier;
        }
    }

    fn append(&mut self, shelf: &Shelf, mut frames: impl io::Read) -> Result<File> {
        let mut file = match shelf.open_file(FILE, OFlags::RDWR) {
            Ok(file) => file,
            Err(error) => {
                // It is missing, or a backup shares it.
                let mut copy = shelf.temporary(&[])?;
                match shelf.open_file(FILE, OFlags::RDONLY) {
                    Ok(mut old) => _ = io::copy(&mut old, &mut copy.file)?,
                    Err(_) if error.is(rustix::io::Errno::NOENT) => self.is_stale = true,
                    Err(error) => return Err(error),
                }
                copy.place(FILE).and_then(|()| shelf.open_file(FILE, OFlags::RDWR))?
            }
        };
        let (first, end) =
            self.lens.take().unwrap_or_else(|| [each_frame(&file, |_| {}); 2].into());
        if file.metadata()?.len() != end {
            self.is_stale = true;
            file.set_len(end)?;
        }
        file.seek(io::SeekFrom::Start(end))?;
        let added = io::copy(&mut frames, &mut file).inspect_err(|_| _ = file.set_len(end))?;
        self.lens = Some((first, end + added));
        Ok(file)
    }
}

impl Names {
    pub fn begin(&self, shelf: &Shelf) -> Result<()> {
        shelf.temporary(&[])?.place(FILE)?;
        self.0.lock().set_flag(shelf, true)
    }

    pub fn forget(&self) {
        let mut state = self.0.lock();
        *state = State { moved: state.moved, shown: state.moved, ..State::default() };
    }
}

/// Gathers the records of a walk, and adds them to the file or replaces it.
pub(crate) struct Recorder<'a> {
    pool: &'a Pool,
    shelf: Arc<Shelf>,
    records: Vec<Record>,
    /// Where a walk of the whole store writes. An error is kept until the end, since the walk has other uses.
    whole: Option<Result<File>>,
    /// The number of moves, and the file's length, at the start.
    began: (u64, Option<u64>),
    has_added: bool,
    /// The number of moves when their paths were last handed out, unless some have been dropped.
    met: Option<u64>,
    is_settled: bool,
}

impl Recorder<'_> {
    pub fn add(&mut self, record: Record) -> Result<()> {
        self.records.push(record);
        if self.records.len() >= 4096 { self.flush() } else { Ok(()) }
    }

    /// Where files have moved to since the last call, or since the start. `None` if none has, or if that
    /// is not known.
    pub fn moved_meanwhile(&mut self) -> Option<Vec<PathBuf>> {
        let state = self.pool.names.0.lock();
        let met = self.met.take().filter(|&met| met >= state.shown)?;
        (self.met, self.is_settled) = (Some(state.moved), met == state.moved);
        (!self.is_settled).then(|| state.moved_to(met))
    }

    /// Whether nothing had moved at the last call of [`Self::moved_meanwhile`].
    pub fn has_met_all_moves(&self) -> bool {
        self.is_settled
    }

    fn flush(&mut self) -> Result<()> {
        let records = std::mem::take(&mut self.records);
        self.has_added |= !records.is_empty();
        let Some(whole) = &mut self.whole else { return self.pool.record(&records) };
        if let Ok(file) = whole
            && let Err(error) = encode(&records).and_then(|frames| file.write_all(&frames))
        {
            *whole = Err(error.into());
        }
        Ok(())
    }

    /// `is_complete` says that the walk has met nothing in doubt. If not, the old records stay too.
    pub fn finish(mut self, is_complete: bool) -> Result<()> {
        self.flush()?;
        let (shelf, mut state) = (&*self.shelf, self.pool.names.0.lock());
        let is_whole = self.whole.is_some();
        if let Some(whole) = self.whole {
            let mut new = whole?;
            new.rewind()?;
            let len = shelf.dir.stat(FILE.as_ref()).ok().map(|stat| stat.st_size as u64);
            if is_complete && len == self.began.1 && state.moved == self.began.0 {
                let mut temporary = shelf.temporary(&[])?;
                io::copy(&mut new, &mut temporary.file)?;
                temporary.place(FILE)?;
            } else {
                state.append(shelf, new)?.sync_data()?;
            }
            (state.loaded, state.lens, state.is_stale) = (None, None, false);
        } else if self.has_added {
            shelf.open_file(FILE, OFlags::RDONLY)?.sync_data()?;
        }
        state.shown = state.shown.max(self.began.0);
        let shown = state.shown;
        state.moves.retain(|_, moves| {
            moves.retain(|it| it.0 > shown);
            !moves.is_empty()
        });
        let has_marks = state.read_flag(shelf).is_some() || (is_whole && is_complete);
        if has_marks && state.moved == shown && !state.is_stale {
            state.set_flag(shelf, true)?;
        }
        Ok(())
    }
}

impl Pool {
    /// Adds to the file. The next sync of the disk makes that last.
    pub fn record(&self, records: &[Record]) -> Result<()> {
        if records.is_empty() {
            return Ok(());
        }
        let (shelf, frames) = (self.shelf()?, encode(records)?);
        shelf.lock()?;
        let mut state = self.names.0.lock();
        state.append(&shelf, &frames[..])?;
        if let Some(loaded) = &mut state.loaded {
            records.iter().for_each(|(path, address)| loaded.insert(path, *address));
        }
        Ok(())
    }

    /// For a walk of the whole store if `is_whole`, and else of the paths that it returns too.
    pub fn recorder(&self, is_whole: bool) -> Result<(Recorder<'_>, Vec<PathBuf>)> {
        let shelf = self.shelf()?;
        shelf.lock()?;
        let state = self.names.0.lock();
        let unnamed = || Ok(shelf.temporary(&[])?.file.try_clone()?);
        let len = shelf.dir.stat(FILE.as_ref()).ok().map(|stat| stat.st_size as u64);
        let (whole, began, met) = (is_whole.then(unnamed), (state.moved, len), Some(state.moved));
        let (records, has_added, is_settled) = Default::default();
        let recorder =
            Recorder { pool: self, shelf, records, whole, began, has_added, met, is_settled };
        Ok((recorder, state.moved_to(0)))
    }

    /// Call before a rename or a link that may give a member another path.
    pub fn before_move(&self) {
        if let Ok(shelf) = self.shelf() {
            let mut state = self.names.0.lock();
            // Without the flag, only a crash and a lost mark together do harm. The rename must not fail for that.
            _ = state.read_flag(&shelf).map(|_| state.set_flag(&shelf, false));
        }
    }

    pub fn note_move(&self, from: PathBuf, to: PathBuf) {
        self.before_move();
        let mut state = self.names.0.lock();
        state.moved += 1;
        let number = state.moved;
        state.moves.entry(to).or_default().push((number, from));
        if number - state.shown > MOST_MOVES {
            (state.moves, state.shown, state.is_stale) = (HashMap::new(), number, true);
        }
        drop(state);
        (self.inbox.wake)(Wake::Collect);
    }

    /// Whether the file lacks some moves.
    pub fn has_moves(&self) -> bool {
        let state = self.names.0.lock();
        state.moved > state.shown
    }

    /// Whether only a walk of the whole store can put the file right, or keep it from growing.
    pub fn needs_sweep(&self) -> bool {
        let Ok(shelf) = self.shelf() else { return false };
        let mut state = self.names.0.lock();
        state.read_flag(&shelf);
        state.is_stale
            || shelf.dir.stat(FILE.as_ref()).is_err()
            || state.loaded.as_ref().is_some_and(|loaded| !loaded.is_whole)
            || state.lens.is_some_and(|(first, now)| now > 4 * first + (16 << 20))
    }

    /// Whether this is a copy that has dropped all marks.
    pub fn lacks_marks(&self) -> bool {
        self.exists() && self.shelf().is_ok_and(|it| self.names.0.lock().read_flag(&it).is_none())
    }

    /// The member that the file has for `path`, unless that is gone.
    pub fn recorded(&self, path: &Path) -> Option<Member> {
        let shelf = self.exists().then(|| self.shelf().ok())??;
        let found = self.names.0.lock().find(&shelf, path);
        found.into_iter().rev().flatten().find_map(|address| self.member(address))
    }

    /// The member whose stub is the unmarked file of `len` zeros at `path`, in a copy that has dropped all
    /// marks. Where others have theirs, or the stub is empty, the file may also be a user's own: it counts
    /// as damaged, so that it is read as neither.
    pub fn unmarked_member(&self, path: &Path, len: u64) -> Result<Option<Member>> {
        if !self.exists() || !(len == 0 || Member::is_pooled_stub_len(len)) {
            return Ok(None);
        }
        let is_whole = || self.names.0.lock().loaded.as_ref().is_some_and(|it| it.is_whole);
        match self.recorded(path).filter(|member| len == 0 || member.stub_len() == len) {
            Some(member) if len > 0 && self.lacks_marks() => Ok(Some(member)),
            Some(member) => Err(Error::damaged(format!(
                "it has lost its mark: the packs hold {} bytes under its name",
                member.size
            ))),
            None if len > 0 && (self.lacks_marks() || !is_whole()) => {
                Err(Error::damaged("it looks like a packed file that has lost its mark"))
            }
            None => Ok(None),
        }
    }

    /// The member that `path` had, if a tool has made it a link to the stub of `marked`.
    pub fn displaced(&self, path: &Path, marked: Member) -> Option<Member> {
        let (shelf, own) = (self.shelf().ok()?, marked.address()?);
        let mut state = self.names.0.lock();
        state.read_flag(&shelf);
        let found = if state.is_stale { Vec::new() } else { state.find(&shelf, path) };
        drop(state);
        let other = found.last().copied().flatten().filter(|_| !found.contains(&Some(own)))?;
        self.member(other).filter(|other| other.stub_len() == marked.stub_len())
    }
}
