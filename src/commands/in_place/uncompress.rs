//! `pleatfs uncompress`, and its older name `pleatfs leave`.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use serde_json::json;

use super::mounted::Mounted;
use super::others::check_unused;
use super::placement::{Placement, State};
use super::preflight::Survey;
use super::store::Store;
use super::strays::Clearing;
use super::{boot, registry};
use crate::commands::Exit;
use crate::commands::common::bulk::{Tally, rewrite_files};
use crate::commands::common::interrupt;
use crate::commands::common::links::Links;
use crate::commands::common::output::{self, count, quoted, shell_word, size};
use crate::commands::common::paths::resolve;
use crate::commands::common::place::Place;
use crate::offline::{Directory, Tree};
use crate::store::{Access, Operation, Target};

#[derive(clap::Args)]
pub(crate) struct UncompressArgs {
    /// A compressed or adopted directory, mounted or not
    #[arg(value_name = "DIR")]
    directory: PathBuf,
    /// Print the totals as JSON
    #[arg(long)]
    json: bool,
}

/// Runs all preflight checks. From then on, Ctrl-C stops the work cleanly.
fn check(place: &Place, store: &Store, directory: &Path) -> Result<Survey> {
    let survey = Survey::of(store, directory)?;
    if store.is_nested {
        store.detour_out(directory)?;
    }
    survey.check_contents(place, store, directory)?;
    interrupt::watch()?;
    Ok(survey)
}

fn make_plain(place: &Place, survey: &Survey) -> Result<Tally> {
    let target = Target { plain: true, ..Target::default() };
    let to_plain = Operation::Convert { target, dry_run: false };
    let (files, bytes) = (survey.plain_files, survey.plain_bytes);
    let mut tally = Tally { files, before: bytes, after: bytes, ..Tally::default() };
    let links = Links::within(&[place.route().into()]);
    let choice = |_| Some(to_plain.clone());
    rewrite_files(place, survey.files(place), &links, true, &choice, &mut tally);
    if interrupt::has_come() {
        bail!(
            "interrupted with {} made plain and {} to go; run `pleatfs uncompress {2}` to go on, or `pleatfs compress {2}` to go back",
            count(tally.changed, "file"),
            tally.left,
            shell_word(&place.show(&place.top))
        );
    }
    if tally.failed > 0 {
        bail!(
            "{} could not be made plain; see to that, and run this again",
            count(tally.failed, "file")
        );
    }
    Ok(tally)
}

/// Runs the preflight checks first, unless `is_checked` says that they have been run.
fn uncompress_unmounted(placement: &Placement, is_checked: bool) -> Result<Tally> {
    let (directory, store) = (placement.directory(), placement.store()?);
    let place = Place::locked(directory, placement.store()?, placement.lock(Access::Write)?)?;
    placement.take_in_strays(Clearing::Completely)?;
    placement.finish_moving_in()?;
    let survey =
        if is_checked { Survey::of(&store, directory) } else { check(&place, &store, directory) }?;
    let before = place.disk_usage();
    let mut tally = make_plain(&place, &survey)?;
    place.tree.commit()?;
    let stored = Directory::open(&store.route())?;
    survey.packs.iter().try_for_each(|name| stored.remove_pack(name))?;
    stored.commit()?;
    (tally.disk_before, tally.disk_after) = (before.bytes, place.disk_usage().since(before));
    if let Ok(Some(config)) = store.config() {
        registry::forget_old_paths(config.id);
    }
    registry::forget(directory);
    placement.dissolve(place.into_lock().context("the store is not locked")?)?;
    Ok(tally)
}

/// Files are converted while still mounted, so that the directory stays usable however the run ends.
fn uncompress_mounted(mounted: &Mounted) -> Result<Tally> {
    let Mounted { directory, store, .. } = mounted;
    mounted.check_unused()?;
    let place = Place::any(directory, Access::Write)?;
    let survey = check(&place, store, directory)?;
    let disk_before = place.disk_usage().bytes;
    let live = (!mounted.is_read_only()).then(|| make_plain(&place, &survey)).transpose()?;
    drop(place);
    mounted.check_unused()?;
    let rest = mounted.unmount_for(|| match State::on_disk(directory)? {
        State::Unmounted(placement) => uncompress_unmounted(&placement, true),
        _ => bail!("its store {} has been moved", quoted(&store.path)),
    })?;
    Ok(live.map_or(rest, |live| Tally {
        changed: live.changed + rest.changed,
        disk_before,
        disk_after: rest.disk_after,
        ..live
    }))
}

fn run(directory: &Path) -> Result<Tally> {
    match State::of(directory)? {
        State::Ordinary => {
            directory.metadata()?;
            bail!(
                "it is not adopted or compressed; `pleatfs convert --plain` makes the files of any store plain"
            )
        }
        State::Interrupted(placement) => {
            registry::forget(directory);
            placement.make_ordinary().map(|()| Tally::default())
        }
        State::Unmounted(placement) => {
            check_unused(directory).and_then(|()| uncompress_unmounted(&placement, false))
        }
        State::Mounted(mounted) => uncompress_mounted(&mounted),
    }
}

pub(crate) fn uncompress(args: &UncompressArgs) -> Result<Exit> {
    let directory = resolve(&args.directory)?;
    let Tally { files, changed, before, after, disk_before, disk_after, .. } = run(&directory)
        .with_context(|| format!("cannot uncompress {}", quoted(&args.directory)))?;
    if args.json {
        let fields = json!({"files": files, "changed": changed, "before": before, "after": after,
            "disk_before": disk_before, "disk_after": disk_after});
        output::print_json(&output::with_path(&directory, fields))?;
        return Ok(Exit::Done);
    }
    let sizes = format!(
        "{} made plain, from {} to {} on disk",
        count(changed, "file"),
        size(disk_before),
        size(disk_after)
    );
    output::print_named("", &directory, format_args!(" is an ordinary directory again: {sizes}"))?;
    output::print(boot::REMINDER)?;
    Ok(Exit::Done)
}
