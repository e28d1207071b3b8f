//! Which path has which member. A mark says that too, so this serves only where a mark is lost, or where
//! a tool has linked two stubs. It can be deleted, and a sweep of the store writes it anew.

mod frames;
mod recorder;

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, Seek};
use std::path::{Path, PathBuf};

use parking_lot::Mutex;
use rustix::fs::OFlags;

pub(crate) use self::frames::Record;
use self::frames::{Loaded, each_frame, encode};
pub(crate) use self::recorder::Recorder;
use super::Pool;
use super::pool::Wake;
use super::shelf::Shelf;
use crate::error::{Error, Result};
use crate::format::{Address, Member};
use crate::sys::xattr;

pub(super) const FILE: &str = "names";
/// On the pool's directory: `1` if the file is up to date, and `0` if it may not be. A copy that lacks it
/// has dropped all marks.
const CURRENT_XATTR: &str = "user.pleatfs.names";
/// With more moves than this, the whole store is swept.
const MOST_MOVES: u64 = 1 << 16;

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
            let value = shelf.dir.readable().and_then(|dir| xattr::get(dir, CURRENT_XATTR));
            let flag = value.ok().map(|value| value == b"1");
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
