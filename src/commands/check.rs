//! `pleatfs check`.

use std::collections::{HashMap, HashSet};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Context;
use serde_json::{Value, json};

use super::Exit;
use super::common::links::Links;
use super::common::output::{self, count, quoted};
use super::common::packing::reclaim;
use super::common::paths::mount_holding;
use super::common::place::{Place, for_each, total_len};
use super::common::stream;
use super::in_place::Mounted;
use crate::error::{Error, Result};
use crate::file::{self, Damage};
use crate::format::{Marker, member_in};
use crate::offline::{Meta, Name, NewEntry, Placement, names_beside};
use crate::pack::pack_name;
use crate::storage::Storage;
use crate::store::{Access, Packing, Sharing};

/// The suffix of the name under which a repair keeps the damaged original. Such files are not checked.
const KEPT_SUFFIX: &str = ".pleatfs-damaged";

#[derive(clap::Args)]
pub(crate) struct CheckArgs {
    /// A compressed directory, a live mount or an unmounted store, a part of one, one file, or an image
    #[arg(value_name = "PATH")]
    path: PathBuf,
    /// Rewrite damaged files from what is intact, with zeros for the rest; each original is kept as
    /// NAME.pleatfs-damaged. A compressed directory is unmounted meanwhile; unmount any other mount first
    #[arg(long)]
    repair: bool,
    /// Print the findings as JSON
    #[arg(long)]
    json: bool,
}

/// A damaged file, and what became of it.
struct Finding {
    path: PathBuf,
    damage: Vec<Damage>,
    repaired: bool,
    kept: Option<PathBuf>,
}

struct Report {
    checked: usize,
    findings: Vec<Finding>,
    errors: Vec<(PathBuf, Error)>,
}

pub(crate) fn check(args: &CheckArgs) -> anyhow::Result<Exit> {
    let mount = mount_holding(&args.path).filter(|_| args.repair);
    let Some(mounted) = mount.map(|mount| Mounted::of(&mount)).transpose()?.flatten() else {
        return examine(&args.path, args.repair)?.print(args.json);
    };
    let live = examine(&args.path, false)?;
    if live.findings.is_empty() {
        return live.print(args.json);
    }
    if let Err(error) = mounted.check_unused() {
        output::complain(format_args!("cannot unmount it for the repair: {error:#}"));
        return live.print(args.json);
    }
    let exit = mounted.unmount_for(|| examine(&args.path, true)?.print(args.json))?;
    mounted.mount_again().map(|()| exit)
}

fn examine(path: &Path, repairs: bool) -> anyhow::Result<Report> {
    let place =
        match if repairs { Place::unmounted(path, Access::Write) } else { Place::to_check(path) } {
            Ok(place) => place,
            // An image whose own metadata is unusable counts as damaged, not as a failure to check.
            Err(error) => match error.downcast_ref() {
                Some(cause @ Error::Damaged(_)) => {
                    let findings = vec![Finding::of_image(path, cause, false)];
                    return Ok(Report { checked: 0, findings, errors: Vec::new() });
                }
                _ => return Err(error),
            },
        };
    let mut files = place.files(&mut HashSet::new());
    let is_kept = |name: &Name| {
        *name != place.top
            && name.as_path().as_os_str().as_bytes().ends_with(KEPT_SUFFIX.as_bytes())
    };
    files.retain(|(name, meta)| {
        !is_kept(name)
            && meta.as_ref().map_or(true, |meta| place.is_live(meta) == place.is_in_mount())
    });
    let bar = output::progress(Some(total_len(&files)));
    let results = for_each(files, place.pace(false), |name, meta| place.verify(name, meta, &bar));
    drop(bar);

    let checked = results.iter().filter(|(_, result)| result.is_ok()).count();
    let links = Links::within(&[place.route().into()]);
    let is_sound = results.iter().all(|(_, result)| result.as_ref().is_ok_and(Vec::is_empty));
    if repairs && !(is_sound && place.tree.verify().is_ok()) {
        place.check_image_unshared(&links).with_context(|| quoted(path))?;
    }
    let mut findings = Vec::from_iter(
        place.tree.verify().err().map(|error| Finding::of_image(path, &error, repairs)),
    );
    let (mut errors, mut packs) = (Vec::new(), KeptPacks::new());
    for (name, result) in results {
        let path = place.show(&name);
        match result {
            Ok(damage) if damage.is_empty() => {}
            Ok(damage) => {
                findings.push(match repairs.then(|| repair(&place, &name, &links, &mut packs)) {
                    Some(Ok((kept, damage))) => {
                        let kept = kept.map(|it| {
                            path.with_file_name(it.as_path().file_name().unwrap_or_default())
                        });
                        Finding { path, damage, repaired: true, kept }
                    }
                    failed => {
                        if let Some(Err(error)) = failed {
                            output::complain(format_args!(
                                "cannot repair {}: {error}",
                                quoted(&path)
                            ));
                        }
                        Finding { path, damage, repaired: false, kept: None }
                    }
                })
            }
            Err(error) if place.has_lost(&name, &error) => {}
            Err(error) => errors.push((path, error)),
        }
    }
    // In an image a failed repair may have changed the file, so nothing is committed.
    let undone = place.is_image() && findings.iter().any(|finding| !finding.repaired);
    if undone {
        findings.iter_mut().for_each(|finding| (finding.repaired, finding.kept) = (false, None));
    } else if repairs && !findings.is_empty() {
        place.tree.commit()?;
        reclaim(&place, &place.top, &Packing { is_recursive: true, ..Packing::default() });
    }
    Ok(Report { checked, findings, errors })
}

/// Copies `original` to a name that begins with `entry`, beside the file `name`.
fn keep(place: &Place, (name, entry): (&Name, &OsStr), original: &dyn Storage) -> Result<Name> {
    let (parent, meta) = (name.split().map(|it| it.0).unwrap_or_default(), place.tree.stat(name)?);
    let kept = names_beside(entry, KEPT_SUFFIX)
        .map(|kept| parent.join(&kept))
        .find(|kept| place.tree.stat(kept).is_err())
        .ok_or(rustix::io::Errno::EXIST)?;
    let mut fill = |copy: Arc<dyn Storage>| {
        stream::copy_stored(original, &*copy, &|_| {})?;
        // Mark the copy as plain, so that a mount shows its bytes instead of giving EIO.
        _ = Marker::default().set_plain(&*copy);
        Ok(())
    };
    let mode = original.inode().map_or(Ok(meta.mode), |inode| inode.stat().map(|it| it.mode))?;
    let (meta, placement) =
        (Meta { mode: mode & 0o666, ..meta }, Placement { replace: false, sync: true });
    place.tree.make(&kept, &meta, NewEntry::File(&mut fill), placement).map(|()| kept)
}

/// The copies that have been made of packs, by their ids.
type KeptPacks = HashMap<u64, Name>;

/// Copies the damaged file, or its pack, aside, and repairs the file in place. Returns the copy's
/// name, and what was lost.
fn repair(
    place: &Place,
    name: &Name,
    links: &Links,
    packs: &mut KeptPacks,
) -> Result<(Option<Name>, Vec<Damage>)> {
    let meta = place.tree.stat(name)?;
    let opened = place.tree.open(name, Access::Write)?;
    // A repaired file stays a backing file under all its hard links. So links elsewhere are no obstacle if
    // the user named the file itself.
    let sharing = if *name == place.top { Sharing::Unknown } else { links.sharing(&meta) };
    if let Some(file) = &opened.file {
        sharing.check(file.file(), false)?;
    }
    let storage = &*opened.storage;
    let member = Marker::read(storage).and_then(|marker| member_in(storage, meta.len, marker));
    if let (Ok(Some(member)), Some(siblings)) = (member, storage.siblings()) {
        if let (false, Some(pack)) = (packs.contains_key(&member.pack), siblings.pack(member.pack)?)
        {
            packs.insert(member.pack, keep(place, (name, &pack_name(member.pack)), &*pack)?);
            place.tree.commit()?;
        }
        return Ok((packs.get(&member.pack).cloned(), file::repair(opened.storage.clone())?));
    }
    let kept = keep(place, (name, name.split().map_or(OsStr::new(""), |it| it.1)), storage)?;
    let committed = if opened.file.is_some() { place.tree.commit() } else { Ok(()) };
    let lost = committed.and_then(|()| file::repair(opened.storage.clone()));
    // A repair that ran out of space has left the original untouched, so the copy only wastes space.
    let is_as_it_was =
        || file::check(opened.storage.clone(), &|_| {}).is_ok_and(|damage| !damage.is_empty());
    if lost.as_ref().is_err_and(Error::is_disk_full) && is_as_it_was() {
        place.tree.remove(&kept)?;
    }
    Ok((Some(kept), lost?))
}

impl Finding {
    fn of_image(path: &Path, error: &Error, repaired: bool) -> Self {
        Self { path: path.into(), damage: vec![Damage::new(None, error)], repaired, kept: None }
    }

    fn to_json(&self) -> Value {
        let fault = |damage: &Damage| {
            let range = damage.logical.as_ref();
            json!({"start": range.map(|range| range.start), "end": range.map(|range| range.end), "reason": damage.reason})
        };
        let kept = self.kept.as_ref().map(|kept| output::with_path(kept, json!({})));
        output::with_path(
            &self.path,
            json!({"damage": self.damage.iter().map(fault).collect::<Value>(), "repaired": self.repaired, "original": kept}),
        )
    }

    fn print(&self) -> std::io::Result<()> {
        let fate = if self.repaired { "are zero-filled" } else { "are damaged" };
        for Damage { logical, reason, .. } in &self.damage {
            let place = logical.as_ref().map_or("damaged".into(), |range| {
                format!("bytes {}..{} {fate}", range.start, range.end)
            });
            output::print_named("", &self.path, format_args!(": {place}: {reason}"))?;
        }
        if let Some(kept) = &self.kept {
            output::print_named("  repaired; the damaged original is kept as ", kept, "")?;
        }
        Ok(())
    }
}

impl Report {
    fn print(&self, as_json: bool) -> anyhow::Result<Exit> {
        let Self { checked, ref findings, ref errors } = *self;
        let repaired = findings.iter().filter(|finding| finding.repaired).count();
        errors.iter().for_each(|(path, error)| {
            output::complain(format_args!("cannot check {}: {error}", quoted(path)))
        });
        if as_json {
            let errors: Value = errors
                .iter()
                .map(|(path, error)| output::with_path(path, json!({"error": error.to_string()})))
                .collect();
            output::print_json(
                &json!({"checked": checked, "damaged": findings.iter().map(Finding::to_json).collect::<Value>(), "errors": errors}),
            )?;
        } else {
            findings.iter().try_for_each(Finding::print)?;
            let verdict = if findings.is_empty() {
                "clean".into()
            } else {
                format!("{} damaged, {repaired} repaired", findings.len())
            };
            output::print(format_args!("{} checked: {verdict}", count(checked, "file")))?;
        }
        Ok(match (findings.len() - repaired, errors.len(), repaired) {
            (1.., ..) => Exit::DamageLeft,
            (_, 1.., _) => Exit::CouldNotCheck,
            (.., 1..) => Exit::Repaired,
            _ => Exit::Done,
        })
    }
}
