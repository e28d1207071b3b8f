//! What `uncompress` checks before it changes anything.

use std::collections::{HashMap, HashSet};
use std::os::fd::OwnedFd;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use rustix::fs::FileType;
use rustix::io::Errno;

use super::marks::our_attributes;
use super::others::{is_foreign, is_or_is_in_foreign};
use super::store::Store;
use crate::commands::common::links::Links;
use crate::commands::common::output::{self, count, quoted, shell_word, size};
use crate::commands::common::place::{Found, Place, for_each, total_len};
use crate::error::Error;
use crate::file::{Growth, check_attributes_can_stay};
use crate::format::{Marker, PAGE, resembles_backing_file, resembles_stub, unmarked_member_in};
use crate::fs::ControlReply;
use crate::offline::{Directory, Meta, Name, Tree, UNDER_WAY, walk};
use crate::pack::Pack;
use crate::storage::MARK_XATTR;
use crate::store::{Access, Operation, Outcome, Sharing, free_space};
use crate::sys;

/// How many files a refusal names.
const MAX_NAMED: usize = 5;

/// The regular files of a store, by whether they may have to be converted.
#[derive(Default)]
pub(super) struct Survey {
    /// One name of each file that is, or may be, a backing file.
    marked: Vec<Name>,
    pub packs: Vec<Name>,
    pub plain_files: usize,
    pub plain_bytes: u64,
}

fn refuse(faults: &[String], advice: &str) -> Result<()> {
    if faults.is_empty() {
        return Ok(());
    }
    let mut named = faults[..faults.len().min(MAX_NAMED)].to_vec();
    named.extend(
        (faults.len() > MAX_NAMED).then(|| format!("and {} more", faults.len() - MAX_NAMED)),
    );
    bail!("{}; {advice}", named.join("; "))
}

/// Whether the entry is a file with a mark or a header, and the obstacle if it needs a change
/// that we cannot make.
fn examine(
    tree: &Directory,
    name: &Name,
    meta: &Meta,
    links: &Links,
) -> crate::error::Result<(bool, Option<&'static str>)> {
    let inode = tree.pin(name)?;
    let attributes = our_attributes(&inode);
    let has_header = || match tree.open(name, Access::Read) {
        // An unreadable file without a mark predates the store, so it is plain.
        Err(error) if error.is(Errno::ACCESS) => Ok(false),
        opened => crate::error::Result::Ok(resembles_backing_file(&*opened?.storage, meta.len)?),
    };
    let is_marked = meta.kind == FileType::RegularFile
        && (attributes.iter().any(|it| it == MARK_XATTR.as_bytes())
            || has_header()?
            || tree.member(name)?.is_some());
    let obstacle = if !is_marked && attributes.is_empty() {
        None
    } else if !sys::protecting_flags(&inode).is_empty() {
        Some("is immutable or append-only, which `chattr -ia` ends")
    } else if is_foreign(meta) {
        Some("is another user's, so it takes root")
    } else if is_marked
        && !is_plain(&inode)
        && matches!(check_attributes_can_stay(&inode), Err(Error::Unsafe(_)))
    {
        Some("has file capabilities, or a setuid or setgid bit, that only root could keep")
    } else if is_marked && links.sharing(meta) == Sharing::LinkedElsewhere && !is_plain(&inode) {
        Some("has a hard link outside the directory")
    } else {
        None
    };
    Ok((is_marked, obstacle))
}

fn is_plain(inode: &OwnedFd) -> bool {
    Marker::of_inode(inode).is_ok_and(Marker::is_plain)
}

impl Survey {
    /// Fails if an owner or a flag prevents a necessary change to anything in the store.
    pub fn of(store: &Store, directory: &Path) -> Result<Self> {
        let (tree, links) = (Directory::open(&store.route())?, Links::within(&[store.route()]));
        let (mut survey, mut seen, mut faults) = (Self::default(), HashSet::new(), Vec::new());
        let mut short = Vec::new();
        for (name, meta) in walk(&tree, Name::default()) {
            let path = || quoted(&directory.join(name.as_path()));
            let examined = meta.and_then(|meta| match meta.kind {
                FileType::RegularFile | FileType::Directory => {
                    Ok((examine(&tree, &name, &meta, &links)?, meta))
                }
                _ => Ok(((false, None), meta)),
            });
            match examined {
                Err(error) if error.is(Errno::NOENT) => {}
                Err(error) if error.is(Errno::ACCESS) && is_or_is_in_foreign(&tree, &name) => {
                    faults.extend(
                        (!store.is_owner_only()).then(|| {
                            format!("{} is closed to this user, so it takes root", path())
                        }),
                    )
                }
                Err(error @ Error::Damaged(_)) => {
                    faults.push(format!("{}: {error} (see `pleatfs check --repair`)", path()))
                }
                Err(error) => faults.push(format!("{}: {error}", path())),
                Ok(((_, Some(obstacle)), _)) => faults.push(format!("{} {obstacle}", path())),
                Ok(_) if tree.is_pack(&name) => survey.packs.push(name),
                Ok((_, meta))
                    if meta.kind != FileType::RegularFile || !seen.insert(meta.identity) => {}
                Ok(((true, _), _)) => survey.marked.push(name),
                Ok((_, meta)) => {
                    if meta.len < PAGE as u64 {
                        short.push((name, meta.len));
                    }
                    survey.plain_files += 1;
                    survey.plain_bytes = survey.plain_bytes.saturating_add(meta.len);
                }
            }
        }
        refuse(&faults, "see to that, and run this again")?;
        let doubts = survey.possible_members(&tree, short).into_iter().map(|(name, error)| {
            format!("{} may be in a pack: {error}", quoted(&directory.join(name.as_path())))
        });
        let advice = "restore such files, or remove them and make them anew in the mount";
        refuse(&doubts.collect::<Vec<_>>(), advice).map(|()| survey)
    }

    /// Those of the `short` files, which pass for plain, whose bytes may go with the packs beside them.
    fn possible_members(&self, tree: &Directory, short: Vec<(Name, u64)>) -> Vec<(Name, Error)> {
        let parent = |name: &Name| name.as_path().parent().map(Path::to_owned);
        let mut unreadable = HashMap::new();
        for pack in &self.packs {
            let names =
                || Pack::open(tree.open(pack, Access::Read)?.storage)?.each_member(|_, _| {});
            let known: &mut Option<_> = unreadable.entry(parent(pack)).or_default();
            *known = known.take().or_else(|| names().err().map(|error| error.to_string()));
        }
        let doubt = |(name, len): (Name, u64)| {
            let unreadable = unreadable.get(&parent(&name))?;
            let look = || {
                let storage = match tree.open(&name, Access::Read) {
                    Err(error) if error.is(Errno::NOENT) || error.is(Errno::ACCESS) => {
                        return Ok(());
                    }
                    opened => opened?.storage,
                };
                match unreadable {
                    Some(why) if resembles_stub(&*storage, len)? => Err(Error::Unsafe(why.clone())),
                    _ => unmarked_member_in(&*storage, len).map(drop),
                }
            };
            look().err().map(|error| (name, error))
        };
        short.into_iter().filter_map(doubt).collect()
    }

    /// Those of the store's files that may have to be converted, as `place` shows them.
    pub fn files(&self, place: &Place) -> Vec<Found> {
        self.marked.iter().map(|name| (name.clone(), place.tree.stat(name))).collect()
    }

    /// Fails unless all files of `place` are undamaged, and would fit the disk of `store` as plain files.
    pub fn check_contents(&self, place: &Place, store: &Store, directory: &Path) -> Result<()> {
        let repair = format!(
            "restore such files from a backup, or run `pleatfs check --repair {}`",
            shell_word(directory)
        );
        let results =
            for_each(self.files(place), place.pace(false), |name, meta| weigh(place, name, meta));
        // A file whose growth cannot be measured is reported by the check below.
        check_space(results.iter().filter_map(|(_, growth)| growth.as_ref().ok()), store)?;
        let files = self.files(place);
        let bar = output::progress(Some(total_len(&files)));
        let results =
            for_each(files, place.pace(false), |name, meta| place.verify(name, meta, &bar));
        let fault = |(name, damage): (Name, crate::error::Result<Vec<_>>)| {
            let path = quoted(&place.show(&name));
            match damage {
                Ok(damage) if damage.is_empty() => None,
                Ok(damage) => {
                    Some(format!("{path} is damaged in {}", count(damage.len(), "place")))
                }
                Err(error) => (!place.has_lost(&name, &error)).then(|| format!("{path}: {error}")),
            }
        };
        refuse(&results.into_iter().filter_map(fault).collect::<Vec<_>>(), &repair)
    }
}

fn weigh(place: &Place, name: &Name, meta: &Meta) -> crate::error::Result<Growth> {
    match place.run(name, meta, &Operation::Weigh, Sharing::Unknown, Arc::new(|_| Ok(())))? {
        Outcome::Weighed(growth) => Ok(growth),
        other => Err(ControlReply::File(other).unexpected()),
    }
}

fn check_space<'a>(files: impl Iterator<Item = &'a Growth>, store: &Store) -> Result<()> {
    let (mut growth, mut largest, mut passing) = (0, UNDER_WAY, 0);
    for one in files {
        growth += one.after.saturating_sub(one.before);
        (largest, passing) = (one.passing.max(largest), passing + one.passing);
    }
    let top = store.open()?;
    let free = free_space(&top).with_context(|| quoted(&store.path))?;
    // The top-level names need space twice: in the manifest, and in the directory that they move to.
    let names = if store.is_nested { 2 * sys::stat(&top)?.st_size as u64 } else { 0 };
    let needed = growth + passing.min(largest) + names;
    if free < needed {
        bail!(
            "the plain files need {} more of the disk, and {} are free; free another {}",
            size(needed),
            size(free),
            size(needed - free)
        );
    }
    Ok(())
}
