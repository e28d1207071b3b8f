//! Finding a member by its name in the packs' tables, when its mark is lost or damaged.

use std::cmp::Reverse;
use std::ffi::OsStr;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::sync::{Arc, LazyLock};

use hashlink::LruCache;
use parking_lot::Mutex;

use super::Pack;
use super::directory::{open_if_pack, open_pack, pack_id};
use crate::error::{Error, Result};
use crate::format::{Marker, Member, is_short_and_blank, member_in};
use crate::storage::{FileStorage, Storage, members};
use crate::sys::{self, Dir};

/// The members that the packs of a directory were written with.
struct Listing {
    /// The directory's ctime.
    version: u64,
    /// Sorted by the hash of the name, and then from the latest pack to the earliest.
    members: Vec<(u64, Reverse<u32>, u128)>,
    /// The damage that kept the members of an unmarked pack from being listed, if any.
    damage: Option<String>,
}

/// By device and inode number.
type ListingCache = LruCache<(u64, u64), Arc<Listing>>;

static LISTINGS: LazyLock<Mutex<ListingCache>> = LazyLock::new(|| Mutex::new(LruCache::new(8)));

fn hash(name: &OsStr) -> u64 {
    BuildHasherDefault::<DefaultHasher>::default().hash_one(name)
}

fn is_unmarked(pack: &FileStorage) -> bool {
    Marker::read(pack).is_ok_and(Marker::is_absent)
}

impl Listing {
    fn read(dir: &Dir) -> Result<Self> {
        let (version, mut members, mut damage) = (sys::ctime(&sys::stat(dir)?), Vec::new(), None);
        for name in dir.names_as_owner()?.iter().filter(|name| pack_id(name).is_some()) {
            let Some(storage) = open_if_pack(dir, name)? else { continue };
            let listed = Pack::open(storage.clone()).and_then(|pack| {
                let age = Reverse(pack.generation());
                pack.each_member(|name, member| members.push((hash(name), age, member.to_bits())))
            });
            match listed {
                // Its members have their marks, as a rule, so the files beside it stay readable.
                Err(error) if error.is_unreadable() && !is_unmarked(&storage) => {}
                Err(Error::Damaged(reason)) => damage = Some(reason),
                other => other?,
            }
        }
        members.sort_unstable();
        Ok(Self { version, members, damage })
    }

    /// The members called `name` whose stub has `len` bytes. An empty file may have been any stub.
    fn find(&self, name: &OsStr, len: u64) -> impl Iterator<Item = Member> {
        let key = hash(name);
        let from = &self.members[self.members.partition_point(|it| it.0 < key)..];
        let named = from.iter().take_while(move |it| it.0 == key);
        named
            .filter_map(|it| Member::from_bits(it.2))
            .filter(move |it| len == 0 || it.stub_len() == len)
    }
}

/// The listing of `dir`, which is read anew unless what it says of `name` still holds.
fn listing_for(dir: &Dir, name: &OsStr, len: u64) -> Result<Arc<Listing>> {
    let stat = sys::stat(dir)?;
    let (key, version) = ((stat.st_dev, stat.st_ino), sys::ctime(&stat));
    let holds = |known: &Arc<Listing>| match known.find(name, len).next() {
        Some(member) => open_pack(dir, member.pack).is_ok_and(|it| it.is_some()),
        None => known.version == version,
    };
    let known = LISTINGS.lock().get(&key).cloned();
    let known = known.filter(holds).map_or_else(|| Listing::read(dir).map(Arc::new), Ok)?;
    LISTINGS.lock().insert(key, known.clone());
    Ok(known)
}

/// The member that `name` had, if a tool has made it a link to the stub of `marked`.
pub(in crate::pack) fn displaced(dir: &Dir, name: &OsStr, marked: Member) -> Option<Member> {
    let len = marked.stub_len();
    listing_for(dir, name, len).ok()?.find(name, len).next().filter(|&own| own != marked)
}

/// The member whose stub is the unmarked file `name` of `len` zeros, after a copy that has dropped all
/// marks. If the pack has kept its mark, or the stub is empty, the file may also be a user's own: it
/// counts as damaged, so that it is read as neither.
pub(crate) fn unmarked_member(dir: &Dir, name: &OsStr, len: u64) -> Result<Option<Member>> {
    let known = listing_for(dir, name, len)?;
    let Some(member) = known.find(name, len).next() else {
        let damage = known.damage.as_ref().filter(|_| len > 0);
        return damage.map_or(Ok(None), |reason| Err(Error::damaged(reason)));
    };
    match open_pack(dir, member.pack)? {
        Some(pack) if len > 0 && is_unmarked(&pack) => Ok(Some(member)),
        _ => Err(Error::damaged(format!(
            "it has lost its mark: the pack {:010x} holds {} bytes under its name",
            member.pack, member.size
        ))),
    }
}

/// The member that the damaged file `name` has to be marked as, if it is a stub that has lost the way
/// to its pack. Fails for what may be a stub, and is in no pack's table. The pool has `recorded` for its path.
pub(crate) fn lost_member(
    (dir, name): (&Dir, &OsStr),
    stub: &dyn Storage,
    recorded: Option<Member>,
) -> Result<Option<Member>> {
    let (len, (marker, damage)) = (stub.len()?, Marker::guess(stub)?);
    if !(marker.is_absent() || marker.names_a_member()) || !is_short_and_blank(stub, len)? {
        return Ok(None);
    }
    let is_in_pack = |member: &Member| match member.address() {
        Some(_) => members(stub).and_then(|it| it.next_data(member.to_bits(), 0)).is_ok(),
        None => Pack::of(stub, *member).is_ok(),
    };
    let current = member_in(stub, len, marker).ok().flatten().filter(|_| damage.is_none());
    let named = marker.named_member();
    if current.as_ref().is_some_and(is_in_pack) {
        return Ok(None);
    }
    // An earlier pack may hold an older file of this name. One damaged place in a mark spares the
    // pack's id or the hash.
    let is_meant =
        |it: &Member| named.is_none_or(|named| named.pack == it.pack || named.tag == it.tag);
    let listing = Listing::read(dir)?;
    let recorded = recorded.filter(|it| len == 0 || it.stub_len() == len);
    let listed = recorded.into_iter().chain(listing.find(name, len).filter(is_meant));
    let found = named.into_iter().chain(listed).find(is_in_pack);
    if found.is_none() && current.is_none() && Member::is_stub_len(len) {
        return Err(Error::Unsafe(
            "it looks like a packed file, but no pack is known to have its name; restore it, or remove it".into(),
        ));
    }
    Ok(found)
}
