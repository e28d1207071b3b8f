//! Taking files into the pool. Only the pieces that it does not have yet are stored.

use std::collections::HashMap;
use std::mem::take;
use std::ops::Range;

use bytes::Bytes;
use fastcdc::v2020::FastCDC;
use parking_lot::MappedMutexGuard;

use super::Pool;
use super::draft::{Coded, Draft};
use super::ledger::Ledger;
use super::shelf::pack_name;
use super::table::{Hash, MOST_PIECES, Run, Table, fold};
use crate::budget;
use crate::codec::Codec;
use crate::error::{Error, Result};
use crate::format::{Address, MAX_MEMBER, MAX_RATIO, Member};
use crate::parallel::map_aside;

/// The least, the usual and the greatest length of a large file's pieces. Each is a chunk by itself, so a
/// small read decodes about as much as on btrfs.
const CUTS: (usize, usize, usize) = (64 << 10, 96 << 10, MAX_MEMBER as usize);
/// The logical bytes of the chunks that small files share.
const SHARED_CHUNK: usize = 768 << 10;
/// How much of a large file is read at once.
const WINDOW: usize = 2 << 20;
/// A file with more would make the table of its pack too large.
const MOST_RUNS: usize = 1 << 17;

/// The bytes of a large file.
pub(crate) trait Content {
    fn read(&mut self, offset: u64, buf: &mut [u8]) -> Result<()>;
    /// Where the next data from `offset` on begins, if there is any.
    fn next_data(&mut self, offset: u64) -> Result<Option<u64>>;
}

fn hash(owner: u32, bytes: &[u8]) -> Hash {
    let hash = blake3::Hasher::new().update(&owner.to_le_bytes()).update(bytes).finalize();
    [0, 1, 2, 3].map(|at| hash.as_bytes()[at])
}

fn cut(bytes: &[u8]) -> impl Iterator<Item = Range<usize>> {
    FastCDC::new(bytes, CUTS.0, CUTS.1, CUTS.2).map(|it| it.offset..it.offset + it.length)
}

/// The hash of the first piece of a file of `size` bytes. `start` is as much of it as a piece can be.
pub(crate) fn first_piece(owner: u32, size: u64, start: &[u8]) -> Hash {
    let first = (size > MAX_MEMBER).then(|| cut(start).next()).flatten();
    hash(owner, &start[first.unwrap_or(0..start.len())])
}

/// A piece that the pool does not have.
struct Fresh {
    bytes: Bytes,
    hash: Hash,
    shares_chunk: bool,
}

enum Part {
    Hole(u64),
    Stored(Address, usize, Hash),
    /// Its number among the fresh pieces, and whether this is its first use.
    Fresh(usize, bool),
}

#[derive(Default)]
struct File {
    runs: Vec<Run>,
    /// What follows the runs.
    parts: Vec<Part>,
    /// The bytes that it adds to the pool.
    stored: u64,
}

impl File {
    fn extend(&mut self, piece: Option<Address>, len: u64, hash: Hash) {
        let end = self.runs.last().map_or(0, |run| run.end) + len;
        let (Address { pack, slot }, count) = (piece.unwrap_or_default(), piece.is_some().into());
        match self.runs.last_mut() {
            Some(run) if (run.pack, run.slot + run.count) == (pack, slot) => {
                (run.count, run.end, run.check) = (run.count + count, end, fold(run.check, hash))
            }
            _ => self.runs.push(Run { pack, slot, count, end, check: hash }),
        }
    }
}

/// Nothing else changes the pool while it lives.
pub(crate) struct Intake<'a> {
    pool: &'a Pool,
    ledger: MappedMutexGuard<'a, Ledger>,
    owner: u32,
    codec: Codec,
    go_on: &'a (dyn Fn() -> Result<()> + Sync),
    fresh: Vec<Fresh>,
    fresh_len: usize,
    by_hash: HashMap<Hash, usize>,
    /// The files that are whole, and then the one that is being read.
    files: Vec<File>,
    current: File,
    members: Vec<Member>,
    /// The packs that have been written, and whether they may have pieces of a file that was given up.
    written: Vec<u32>,
    has_waste: bool,
}

impl Drop for Intake<'_> {
    fn drop(&mut self) {
        let (members, waste) =
            (take(&mut self.members), self.written.iter().filter(|_| self.has_waste));
        if !members.is_empty() || self.has_waste {
            self.pool.inbox.note(|pending| {
                pending.released.extend(members.into_iter().filter_map(Member::address));
                pending.wasteful.extend(waste);
            });
        }
    }
}

impl Pool {
    /// Begins to take in files of `owner`. An error from `go_on` stops the work.
    pub fn intake<'a>(
        &'a self,
        owner: u32,
        codec: Codec,
        go_on: &'a (dyn Fn() -> Result<()> + Sync),
    ) -> Result<Intake<'a>> {
        self.create()?;
        let (fresh, by_hash, files, current, members, written) = Default::default();
        let (pool, ledger, fresh_len, has_waste) = (self, self.ledger()?, 0, false);
        Ok(Intake {
            pool,
            ledger,
            owner,
            codec,
            go_on,
            fresh,
            fresh_len,
            by_hash,
            files,
            current,
            members,
            written,
            has_waste,
        })
    }

    /// Whether a piece with this hash is stored.
    pub fn may_have(&self, hash: Hash) -> bool {
        self.exists() && self.ledger().is_ok_and(|ledger| ledger.candidates(hash).next().is_some())
    }

    /// Puts `drafts` on the disk, each in place of the version that has the table beside it.
    fn install(&self, ledger: &mut Ledger, drafts: &[(Draft, Option<Table>)]) -> Result<()> {
        let (shelf, mut written) = (self.shelf()?, Vec::new());
        for (bytes, (draft, _)) in
            map_aside(drafts, |(draft, _)| draft.encode()).into_iter().zip(drafts)
        {
            let bytes = bytes?;
            written
                .push((shelf.temporary(&bytes)?.charge_to(draft.table.owner)?, bytes.len() as u64));
        }
        for ((draft, old), (temporary, len)) in drafts.iter().zip(written) {
            temporary.place(&pack_name(draft.id))?;
            self.close(draft.id);
            old.iter().for_each(|old| _ = ledger.remove(draft.id, old));
            ledger.add(draft.id, &draft.table, len);
        }
        Ok(())
    }
}

impl Intake<'_> {
    /// Comparing the bytes also shows that the stored piece can be read.
    fn stored_as(&self, bytes: &[u8], hash: Hash) -> Option<Address> {
        self.ledger.candidates(hash).find(|address| {
            let pack = self.pool.pack(address.pack).ok().filter(|it| it.table.owner == self.owner);
            let stored = pack.and_then(|pack| pack.bytes(pack.piece(address.slot)?).ok());
            stored.is_some_and(|stored| stored == bytes)
        })
    }

    fn add_piece(&mut self, bytes: Bytes, shares_chunk: bool) {
        let hash = hash(self.owner, &bytes);
        let known = self.by_hash.get(&hash).filter(|&&number| self.fresh[number].bytes == bytes);
        let stored = || Some(Part::Stored(self.stored_as(&bytes, hash)?, bytes.len(), hash));
        let part = match known.map(|&number| Part::Fresh(number, false)).or_else(stored) {
            Some(part) => part,
            None => {
                self.by_hash.insert(hash, self.fresh.len());
                self.fresh_len += bytes.len();
                self.fresh.push(Fresh { bytes, hash, shares_chunk });
                Part::Fresh(self.fresh.len() - 1, true)
            }
        };
        self.current.parts.push(part);
    }

    fn flush_if_due(&mut self) -> Result<()> {
        let is_due = self.fresh_len >= budget::batch() || self.current.parts.len() >= 1 << 14;
        if is_due { self.flush() } else { (self.go_on)() }
    }

    /// Adds a file of 1 to [`MAX_MEMBER`] bytes.
    pub fn add_small(&mut self, bytes: Bytes) -> Result<()> {
        self.add_piece(bytes, true);
        self.files.push(take(&mut self.current));
        self.flush_if_due()
    }

    /// Adds a larger file. The inner error is that file's alone, and the intake goes on without it.
    pub fn add_large(&mut self, size: u64, content: &mut dyn Content) -> Result<Result<()>> {
        let had_waste = std::mem::replace(&mut self.has_waste, true);
        let mut offset = 0;
        while offset < size {
            match self.add_window(offset, size, content) {
                Ok(end) => offset = end,
                Err(error) => {
                    self.current = File::default();
                    return Ok(Err(error));
                }
            }
            self.flush_if_due()?;
        }
        self.files.push(take(&mut self.current));
        self.has_waste = had_waste;
        Ok(Ok(()))
    }

    /// Adds some of a large file from `offset` on, and returns where it has got to.
    fn add_window(&mut self, offset: u64, size: u64, content: &mut dyn Content) -> Result<u64> {
        if self.current.runs.len() > MOST_RUNS {
            return Err(Error::Unsafe("it repeats itself in too many places".into()));
        }
        let data = content.next_data(offset)?.unwrap_or(size).min(size);
        if data > offset {
            self.current.parts.push(Part::Hole(data - offset));
            return Ok(data);
        }
        let (mut window, mut end) = (vec![0; (size - offset).min(WINDOW as u64) as usize], offset);
        content.read(offset, &mut window)?;
        let is_last = offset + window.len() as u64 == size;
        // The window's end is no place that the content has chosen.
        for piece in cut(&window).filter(|piece| is_last || piece.end < window.len()) {
            end += piece.len() as u64;
            match window[piece.clone()].iter().all(|&byte| byte == 0) {
                true => self.current.parts.push(Part::Hole(piece.len() as u64)),
                false => self.add_piece(Bytes::copy_from_slice(&window[piece]), false),
            }
        }
        Ok(end)
    }

    /// The fresh pieces that go into each chunk.
    fn chunks(&self) -> Vec<Range<usize>> {
        let (mut chunks, mut len) = (Vec::<Range<usize>>::new(), 0);
        for (number, piece) in self.fresh.iter().enumerate() {
            len += piece.bytes.len();
            let fits = |last: &&mut Range<usize>| {
                let shares = piece.shares_chunk && self.fresh[last.start].shares_chunk;
                shares && len <= SHARED_CHUNK && last.len() < MOST_PIECES
            };
            match chunks.last_mut().filter(fits) {
                Some(last) => last.end += 1,
                None => {
                    chunks.push(number..number + 1);
                    len = piece.bytes.len();
                }
            }
        }
        chunks
    }

    /// The next draft to fill. The first is the owner's smallest pack, if that has room and can be read.
    fn next_draft(&self, is_first: bool) -> Result<(Draft, Option<Table>)> {
        let top_up = || {
            let pack = self.pool.open_anew(self.ledger.to_top_up(self.owner)?).ok()?;
            let mut draft = Draft::of(&pack, pack.table.members.clone(), |_| true).ok()?;
            draft.table.next_member =
                draft.table.next_member.max(self.pool.first_unlogged_slot(pack.id));
            (!draft.table.is_full()).then_some((draft, Some(pack.table)))
        };
        match is_first.then(top_up).flatten() {
            Some(draft) => Ok(draft),
            None => Ok((Draft::new(self.pool.shelf()?.unused_id()?, self.owner)?, None)),
        }
    }

    /// After an error the intake is of no more use.
    fn flush(&mut self) -> Result<()> {
        let had_waste = std::mem::replace(&mut self.has_waste, true);
        let (chunks, (fresh, codec, go_on)) =
            (self.chunks(), (take(&mut self.fresh), self.codec, self.go_on));
        (self.fresh_len, self.by_hash) = Default::default();
        let coded = map_aside(&chunks, |chunk| {
            let pieces = Vec::from_iter(fresh[chunk.clone()].iter().map(|piece| &piece.bytes[..]));
            go_on().map(|()| Coded::of(codec, &pieces.concat()))
        });
        let (mut drafts, target) = (Vec::<(Draft, _)>::new(), self.ledger.target());
        // The address of each fresh piece, and its share of its chunk.
        let mut placed = Vec::new();
        for (chunk, coded) in chunks.into_iter().zip(coded) {
            let is_full =
                |(it, _): &(Draft, _)| it.data_len() as u64 >= target || it.table.is_full();
            if drafts.last().is_none_or(is_full) {
                drafts.push(self.next_draft(drafts.is_empty())?);
            }
            let (coded, pieces, last) = (coded?, &fresh[chunk], drafts.len() - 1);
            let (stored, plain) =
                (coded.stored.len(), pieces.iter().map(|it| it.bytes.len()).sum::<usize>());
            let first =
                drafts[last].0.add_chunk(coded, pieces.iter().map(|it| (it.bytes.len(), it.hash)));
            let place = |(slot, it): (_, &Fresh)| {
                (Address { slot, ..first }, it.bytes.len() as u64 * stored as u64 / plain as u64)
            };
            placed.extend((first.slot..).zip(pieces).map(place));
        }
        for file in self.files.iter_mut().chain([&mut self.current]) {
            for part in take(&mut file.parts) {
                match part {
                    Part::Hole(len) => file.extend(None, len, Hash::default()),
                    Part::Stored(address, len, hash) => {
                        file.extend(Some(address), len as u64, hash)
                    }
                    Part::Fresh(number, is_first) => {
                        let (piece, (address, share)) = (&fresh[number], placed[number]);
                        file.extend(Some(address), piece.bytes.len() as u64, piece.hash);
                        file.stored += if is_first { share } else { 0 };
                    }
                }
            }
        }
        let earlier = self.members.len();
        for File { runs, stored, .. } in take(&mut self.files) {
            // Beside its pieces, a member needs no entries in the ledger.
            let last = runs[runs.len() - 1];
            let beside = drafts.iter().position(|(it, _)| it.id == last.pack && it.takes_members());
            if beside.is_none() && !drafts.last().is_some_and(|(it, _)| it.takes_members()) {
                drafts.push(self.next_draft(drafts.is_empty())?);
            }
            let at = beside.unwrap_or(drafts.len() - 1);
            let ratio =
                ((stored * u64::from(MAX_RATIO) + last.end / 2) / last.end).min(MAX_RATIO.into());
            self.members.push(drafts[at].0.add_member(runs, ratio as u8));
        }
        self.written.extend(drafts.iter().map(|(draft, _)| draft.id));
        self.pool.log_unclaimed(self.members[earlier..].iter().filter_map(|it| it.address()));
        self.pool.install(&mut self.ledger, &drafts)?;
        self.has_waste = had_waste;
        Ok(())
    }

    /// Returns the member for each file that was added. The caller syncs the disk before a mark names one,
    /// releases those that it does not use, and calls [`Pool::trim_released`] before it makes a stub.
    pub fn finish(mut self) -> Result<Vec<Member>> {
        self.flush()?;
        // Without it, deleting would free nothing on a full disk. It is made up for once there is space.
        _ = self.pool.shelf()?.set_aside(self.ledger.largest());
        Ok(take(&mut self.members))
    }
}
