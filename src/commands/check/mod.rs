//! `pleatfs check`.

mod config;
mod repair;
mod report;

use std::collections::HashSet;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::Context;

use self::repair::{KEPT_SUFFIX, Repairer};
use self::report::{Finding, Report};
use super::Exit;
use super::common::links::Links;
use super::common::output::{self, quoted};
use super::common::packing::reclaim;
use super::common::paths::mount_holding;
use super::common::place::{Place, for_each, total_len};
use super::common::unfilled::{self, is_unfilled};
use super::in_place::Mounted;
use crate::error::Error;
use crate::offline::Name;
use crate::store::{Access, Packing};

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
                    let findings = vec![Finding::of_whole(path, cause, false)];
                    return Ok(Report { checked: 0, findings, errors: Vec::new() });
                }
                _ => return Err(error),
            },
        };
    let config = config::examine(&place, repairs)?;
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
    let may_be_restored = place.may_be_restored();
    let results = for_each(files, place.pace(false), |name, meta| {
        let damage = place.verify(name, meta, &bar)?;
        match damage.is_empty() && may_be_restored && is_unfilled(&*place.tree, name, meta)? {
            true => Ok(vec![unfilled::damage()]),
            false => Ok(damage),
        }
    });
    drop(bar);

    let checked = results.iter().filter(|(_, result)| result.is_ok()).count();
    let links = Links::within(&[place.route().into()]);
    let is_sound = results.iter().all(|(_, result)| result.as_ref().is_ok_and(Vec::is_empty));
    if repairs && !(is_sound && place.tree.verify().is_ok()) {
        place.check_image_unshared(&links).with_context(|| quoted(path))?;
    }
    let mut findings = Vec::from_iter(
        place.tree.verify().err().map(|error| Finding::of_whole(path, &error, repairs)),
    );
    let (mut errors, mut repairer) = (Vec::new(), Repairer::new(&place, &links));
    for (name, result) in results {
        let path = place.show(&name);
        match result {
            Ok(damage) if damage.is_empty() => {}
            Ok(damage) if repairs => findings.push(match repairer.repair(&name, &damage) {
                Ok((kept, damage)) => {
                    let kept = kept.map(|it| {
                        path.with_file_name(it.as_path().file_name().unwrap_or_default())
                    });
                    Finding { path, damage, repaired: true, kept }
                }
                Err(error) => {
                    output::complain(format_args!("cannot repair {}: {error}", quoted(&path)));
                    Finding { path, damage, repaired: false, kept: None }
                }
            }),
            Ok(damage) => findings.push(Finding { path, damage, repaired: false, kept: None }),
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
    findings.extend(config);
    Ok(Report { checked, findings, errors })
}
