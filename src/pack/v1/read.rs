//! Reading and checking a pack.

use std::ffi::{CStr, OsStr};
use std::io;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use bytes::{Buf, Bytes};

use super::header::{Entry, HEADER_LEN, Header, decode_index};
use crate::codec::decompress;
use crate::error::{Error, Result};
use crate::format::{MAX_MEMBER, Marker, Member, stored_codec};
use crate::layout::Decoded;
use crate::storage::Storage;

pub(crate) struct Pack {
    storage: Arc<dyn Storage>,
    header: Header,
    index: Vec<Entry>,
}

fn read(storage: &dyn Storage, offset: u64, buf: &mut [u8]) -> Result<()> {
    storage.read_at(offset, buf).map_err(|error| match error.kind() {
        io::ErrorKind::UnexpectedEof => Error::damaged("its pack is cut short"),
        _ => error.into(),
    })
}

/// The header and the index, from the start of the pack or from their copy at its end.
fn read_index(storage: &dyn Storage, is_copy: bool) -> Result<(Header, Vec<Entry>)> {
    let end = if is_copy { Some(storage.len()?.saturating_sub(HEADER_LEN as u64)) } else { None };
    let mut bytes = [0; HEADER_LEN];
    read(storage, end.unwrap_or(0), &mut bytes)?;
    let header = Header::decode(&bytes)?;
    let mut index = vec![0; header.index_len()];
    let at = end.map_or(HEADER_LEN as u64, |end| end.saturating_sub(index.len() as u64));
    read(storage, at, &mut index)?;
    Ok((header, decode_index(header, &index)?))
}

impl Pack {
    pub fn open(storage: Arc<dyn Storage>) -> Result<Self> {
        let (header, index) = read_index(&*storage, false)
            .or_else(|error| read_index(&*storage, true).map_err(|_| error))?;
        Ok(Self { storage, header, index })
    }

    /// Opens the pack of `member`, whose inode is `stub`. A pack holds the files of one owner, so a
    /// stub with another owner is refused.
    pub fn of(stub: &dyn Storage, member: Member) -> Result<Self> {
        let no_way =
            || Error::Invalid("it is packed, and can be read only in its directory".into());
        let lost = || Error::damaged(format!("its pack, {:010x}, is missing", member.pack));
        let storage = stub.pack_lookup().ok_or_else(no_way)?.pack(member.pack)?.ok_or_else(lost)?;
        if let Some((stub, pack)) = stub.inode().zip(storage.inode())
            && stub.stat()?.owner[0] != pack.stat()?.owner[0]
        {
            return Err(Error::Unsafe(format!(
                "it has another owner than its pack, {:010x}; in the store, give both the same",
                member.pack
            )));
        }
        let pack = Self::open(storage)?;
        let is_inside = member.offset + member.size <= pack.data_len();
        if !is_inside || pack.member(member.offset, member.size) != member {
            return Err(Error::damaged("its mark does not match its pack"));
        }
        Ok(pack)
    }

    pub fn id(&self) -> u64 {
        self.header.id
    }

    pub fn generation(&self) -> u32 {
        self.header.generation
    }

    /// The logical bytes of all its members, including those that have since left.
    pub fn data_len(&self) -> u64 {
        self.header.data_len.into()
    }

    fn stored_before(&self, chunk: usize) -> u64 {
        self.index[..chunk].iter().map(|entry| u64::from(entry.len)).sum()
    }

    fn member(&self, offset: u64, size: u64) -> Member {
        self.header.member(offset, size, self.stored_before(self.index.len()))
    }

    fn stored_chunk(&self, chunk: usize) -> Result<Vec<u8>> {
        let (entry, first) = (self.index[chunk], (HEADER_LEN + self.header.index_len()) as u64);
        let mut stored = vec![0; entry.len as usize];
        read(&*self.storage, first + self.stored_before(chunk), &mut stored)?;
        match self.header.checksum(chunk, &stored).matches(entry.checksum) {
            true => Ok(stored),
            false if chunk == self.header.chunks() => {
                Err(Error::damaged("the names in its pack fail their checksum"))
            }
            false => Err(Error::damaged("a chunk of its pack fails its checksum")),
        }
    }

    fn decode(&self, chunk: usize, len: u64) -> Result<Bytes> {
        let (stored, mut plain) = (self.stored_chunk(chunk)?, vec![0; len as usize]);
        decompress(stored_codec(self.index[chunk].codec)?, &stored, &mut plain)
            .map_err(|error| Error::damaged(format!("a chunk of its pack: {error}")))?;
        Ok(plain.into())
    }

    fn chunk(&self, chunk: usize) -> Result<Bytes> {
        let len =
            (self.data_len() - chunk as u64 * self.header.chunk_len()).min(self.header.chunk_len());
        self.decoded().get_or(chunk as u64, self.index[chunk].checksum, || self.decode(chunk, len))
    }

    /// Packs share decoded chunks only if they are copies of each other.
    fn decoded(&self) -> Decoded {
        Decoded::of((&blake3::hash(&self.header.encode()).as_bytes()[..]).get_u64())
    }

    /// The chunks that hold the range `logical` of `member`, each with its part of that range.
    fn parts(&self, member: Member, logical: Range<u64>) -> Vec<(usize, Range<u64>)> {
        let (mut parts, mut at, chunk_len) = (Vec::new(), logical.start, self.header.chunk_len());
        while at < logical.end {
            let chunk = (member.offset + at) / chunk_len;
            let end = logical.end.min((chunk + 1) * chunk_len - member.offset);
            parts.push((chunk as usize, std::mem::replace(&mut at, end)..end));
        }
        parts
    }

    /// Fills `buf` from `offset` of `member`. The range must lie inside the member.
    pub fn read(&self, member: Member, offset: u64, buf: &mut [u8]) -> Result<()> {
        for (chunk, part) in self.parts(member, offset..offset + buf.len() as u64) {
            let start = ((member.offset + part.start) % self.header.chunk_len()) as usize;
            let into = &mut buf[(part.start - offset) as usize..(part.end - offset) as usize];
            into.copy_from_slice(&self.chunk(chunk)?[start..][..into.len()]);
        }
        Ok(())
    }

    /// The faults that affect `member`, as read from the disk. Faults that lose none of its bytes come first.
    pub fn check(&self, member: Member) -> Vec<(Option<Range<u64>>, Error)> {
        let parts = self.parts(member, 0..member.size);
        let decoded = self.decoded();
        // Drop the page cache once for each chunk, not once for each member in the chunk.
        if parts.iter().any(|&(chunk, _)| !decoded.has(chunk as u64, self.index[chunk].checksum)) {
            self.storage.drop_cache();
        }
        let copies = [false, true].map(|is_copy| read_index(&*self.storage, is_copy).map(drop));
        let table = self.stored_chunk(self.header.chunks()).map(drop);
        let mark = Marker::read(&*self.storage).map(drop).map_err(|error| match error {
            Error::Damaged(_) => Error::damaged("the mark of its pack is invalid"),
            other => other,
        });
        let spared =
            copies.into_iter().chain([table, mark]).find_map(Result::err).map(|it| (None, it));
        let lost = parts.into_iter().filter_map(|(chunk, part)| {
            Some((Some(part), self.stored_chunk(chunk).and_then(|_| self.chunk(chunk)).err()?))
        });
        spared.into_iter().chain(lost).collect()
    }

    /// Calls `visit` for each member that the pack was written with.
    pub fn each_member(&self, mut visit: impl FnMut(&OsStr, Member)) -> Result<()> {
        let table = self.decode(self.header.chunks(), self.header.table_len.into())?;
        let (mut rest, mut offset) = (&table[..], 0);
        let malformed = || Error::damaged("the names in its pack are malformed");
        while !rest.is_empty() {
            let (size, after) = rest.split_first_chunk().ok_or_else(malformed)?;
            let size = u64::from(u32::from_le_bytes(*size));
            let name = CStr::from_bytes_until_nul(after).map_err(|_| malformed())?.to_bytes();
            if size > MAX_MEMBER || offset + size > self.data_len() {
                return Err(malformed());
            }
            visit(OsStr::from_bytes(name), self.member(offset, size));
            (rest, offset) = (&after[name.len() + 1..], offset + size);
        }
        Ok(())
    }
}
