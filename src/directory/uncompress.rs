//! Bringing a directory from any state to being an ordinary one.

use std::ffi::OsString;
use std::path::Path;

use anyhow::{Result, bail};

use super::home::store_in;
use super::in_use::{check_can_unmount, unit_for_boot};
use super::registration::old_paths;
use super::state::State;
use super::{Clearing, Facts, Mounted, Nested, Reach, moves};
use crate::autostart::{Unit, registry};
use crate::client::{check_unused, mount_in_child};
use crate::console::{self, MAX_NAMED, count, interrupt, quoted, shell_word, size};
use crate::error::Error;
use crate::fs::{Action, Phase, Report};
use crate::paths::below;
use crate::store::{Access, UNDER_WAY, live_mount_at};

/// Fails if a phase has been interrupted, or has found fault with any file.
fn check_report(report: &Report, directory: &Path, advice: &str) -> Result<()> {
    let show = |path: &OsString| quoted(&below(directory, path));
    if report.is_partial || interrupt::has_come() {
        bail!(
            "interrupted with {} made plain; run `pleatfs uncompress {1}` to go on, or `pleatfs compress {1}` to go back",
            count(report.changed, "file"),
            shell_word(directory)
        );
    }
    let failures = report.failures.iter().map(|(path, error)| match error {
        Error::Denied(obstacle) => format!("{} {obstacle}", show(path)),
        other => format!("{}: {other}", show(path)),
    });
    let damaged = report.damaged.iter().map(|(path, damage)| {
        format!("{} is damaged in {}", show(path), count(damage.len(), "place"))
    });
    let mut faults: Vec<_> = failures.chain(damaged).chain(report.pack_failure.clone()).collect();
    if let Some(more @ 1..) = faults.len().checked_sub(MAX_NAMED) {
        faults.splice(MAX_NAMED.., [format!("and {more} more")]);
    }
    if faults.is_empty() { Ok(()) } else { bail!("{}; {advice}", faults.join("; ")) }
}

fn run_phase(home: &dyn Reach, directory: &Path, phase: Phase) -> Result<Report> {
    let is_owner_only = home.facts()?.is_owner_only;
    let report = home.run(Action::Uncompress { phase, is_owner_only })?;
    let advice = match phase {
        Phase::Verify => &format!(
            "restore such files from a backup, or run `pleatfs check --repair {}`",
            shell_word(directory)
        ),
        Phase::Measure | Phase::Convert => "see to that, and run this again",
    };
    check_report(&report, directory, advice).map(|()| report)
}

/// Fails unless all files can be made plain and moved out. From then on, Ctrl-C stops the work cleanly.
fn check(home: &dyn Reach, directory: &Path) -> Result<()> {
    let [growth, passing, largest] = run_phase(home, directory, Phase::Measure)?.growth;
    let Facts { obstacle, free, .. } = home.facts_for_leaving(directory)?;
    moves::detour_out(directory, obstacle)?;
    let needed = growth.saturating_add(passing.min(largest.max(UNDER_WAY)));
    if free < needed {
        bail!(
            "the plain files need {} more of the disk, and {} are free; free another {}",
            size(needed),
            size(free),
            size(needed - free)
        );
    }
    run_phase(home, directory, Phase::Verify)?;
    Ok(interrupt::watch()?)
}

/// `is_checked` says that the checks have run in the mount. Only what may have changed since is checked again.
/// Before the entries move, `forget` gets each path that the directory is listed under.
pub(super) fn uncompress_unmounted(
    nested: &Nested,
    is_checked: bool,
    forget: fn(&Path),
) -> Result<Report> {
    let (directory, lock, home) = (&nested.directory, nested.lock(Access::Write)?, nested.home()?);
    nested.take_in_strays(Clearing::Completely)?;
    nested.finish_moving_in()?;
    match is_checked {
        true => run_phase(&home, directory, Phase::Measure).map(drop),
        false => check(&home, directory),
    }?;
    let report = run_phase(&home, directory, Phase::Convert)?;
    let old = home.config().ok().flatten().map(|config| old_paths(config.id));
    old.iter().flatten().chain([directory]).for_each(|path| forget(path));
    moves::move_out(nested, lock).map(|()| report)
}

/// Files are converted while still mounted, so that the directory stays usable however the run ends.
fn uncompress_mounted(mounted: &Mounted) -> Result<Report> {
    let directory = &mounted.directory;
    mounted.check_unused()?;
    check(mounted, directory)?;
    let convert = || run_phase(mounted, directory, Phase::Convert);
    let live = (!mounted.is_read_only()).then(convert).transpose()?;
    mounted.check_unused()?;
    let mut rest = mounted.unmount_for(|| match State::on_disk(directory)? {
        State::Unmounted(nested) => uncompress_unmounted(&nested, true, registry::forget),
        _ => bail!("its store has been moved"),
    })?;
    if let Some(live) = live {
        (rest.changed, rest.space.before) = (rest.changed + live.changed, live.space.before);
    }
    Ok(rest)
}

/// Makes the files plain now, and leaves their move to the next boot. False if the directory is not mounted.
pub(crate) fn put_off_uncompressing(directory: &Path) -> Result<bool> {
    let State::Mounted(mounted) = State::of(directory)? else { return Ok(false) };
    let unit = unit_for_boot(directory)?;
    check_can_unmount(directory).and_then(|()| check(&mounted, directory))?;
    (!mounted.is_read_only())
        .then(|| run_phase(&mounted, directory, Phase::Convert))
        .transpose()?;
    unit.run_at_boot(&store_in(directory), &["uncompress".into()]).map(|()| true)
}

/// At that boot. Those who wait for the directory need it either way, so a failure ends in a mount.
pub(crate) fn uncompress_at_boot(directory: &Path) -> Result<()> {
    // The unit holds them back, and after a power cut runs this again, so it goes last.
    let attempt = || {
        match State::of(directory)? {
            State::Unmounted(nested) => uncompress_unmounted(&nested, false, |_| {}).map(drop),
            State::Interrupted(unfinished) => unfinished.make_ordinary(),
            State::Ordinary => Ok(()),
            State::Mounted(_) | State::Adopted(_) => return uncompress(directory).map(drop),
        }?;
        unit_for_boot(directory)?.remove_files().map(|()| registry::forget(directory))
    };
    attempt().or_else(|error| {
        console::complain(format_args!("{} stays compressed: {error:#}", quoted(directory)));
        mount_in_child(None, directory, &["from_unit".into()])?;
        unit_for_boot(directory)?.end_at_boot()
    })
}

/// `directory` has no symlinks in it.
pub(crate) fn uncompress(directory: &Path) -> Result<Report> {
    match State::of(directory)? {
        State::Ordinary if Unit::of(directory).is_some_and(|unit| unit.has_work_at_boot()) => {
            registry::forget(directory);
            Ok(Report::default())
        }
        State::Ordinary => {
            directory.metadata()?;
            bail!(
                "it is not compressed; `pleatfs convert --plain` makes the files of any store plain"
            )
        }
        State::Interrupted(unfinished) => {
            registry::forget(directory);
            unfinished.make_ordinary().map(|()| Report::default())
        }
        State::Adopted(sibling) => {
            let was_mounted = live_mount_at(directory).is_some();
            check_unused(directory)?;
            uncompress_unmounted(&sibling.move_inside()?, false, registry::forget).inspect_err(
                |_| {
                    _ = was_mounted.then(|| mount_in_child(None, directory, &[]));
                },
            )
        }
        State::Unmounted(nested) => check_unused(directory)
            .and_then(|()| uncompress_unmounted(&nested, false, registry::forget)),
        State::Mounted(mounted) => uncompress_mounted(&mounted),
    }
}
