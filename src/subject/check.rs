//! Checking a subject, and repairing what that finds.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use anyhow::Context;
use rustix::io::Errno;

use super::Subject;
use crate::console;
use crate::console::quoted;
use crate::directory::{Mounted, Reach, config_in};
use crate::error::Error;
use crate::file::Damage;
use crate::fs::Action;
use crate::pack::POOL_NAME;
use crate::paths::{below, mount_holding};
use crate::store::{Access, live_mount_at};
use crate::transfer::{Name, Repairer};

/// A damaged file, and what became of it.
pub(crate) struct Finding {
    pub path: PathBuf,
    pub damage: Vec<Damage>,
    pub repaired: bool,
    pub kept: Option<PathBuf>,
}

pub(crate) struct Checked {
    pub checked: usize,
    pub findings: Vec<Finding>,
    pub errors: Vec<(PathBuf, Error)>,
}

impl Finding {
    pub fn of_whole(path: &Path, error: &Error, repaired: bool) -> Self {
        Self { path: path.into(), damage: vec![Damage::new(None, error)], repaired, kept: None }
    }
}

/// Gives `report` the result. A compressed directory is unmounted for a repair, and mounted again after that.
pub(crate) fn check<T>(
    path: &Path,
    repairs: bool,
    report: impl FnOnce(Checked) -> anyhow::Result<T>,
) -> anyhow::Result<T> {
    let mount = mount_holding(path).filter(|_| repairs);
    let Some(mounted) = mount.map(|mount| Mounted::of(&mount)).transpose()?.flatten() else {
        return report(examine(path, repairs)?);
    };
    let live = examine(path, false)?;
    if live.findings.is_empty() {
        return report(live);
    }
    if let Err(error) = mounted.check_unused() {
        console::complain(format_args!("cannot unmount it for the repair: {error:#}"));
        return report(live);
    }
    let reported = mounted.unmount_for(|| report(examine(path, true)?))?;
    mounted.mount_again().map(|()| reported)
}

/// What is wrong with the config, if `subject` is the whole of a compressed directory.
fn examine_config(subject: &Subject, repairs: bool) -> anyhow::Result<Option<Finding>> {
    let mounted = live_mount_at(&subject.route).and_then(|mount| Mounted::of(&mount).ok()?);
    let (home, path): (&dyn Reach, _) = match (&subject.home, &mounted) {
        (Some((home, below)), _) if below == "" => (home, home.config_path()),
        (_, Some(mounted)) => (mounted, config_in(&mounted.directory)),
        _ => return Ok(None),
    };
    let facts = match home.facts() {
        // Other users check only the files.
        Err(error)
            if error.downcast_ref() == Some(&Errno::ACCESS)
                || matches!(error.downcast_ref(), Some(Error::Denied(_))) =>
        {
            return Ok(None);
        }
        other => other?,
    };
    let Some((damage, config)) = facts.damage.clone().zip(facts.config.as_ref()) else {
        return Ok(None);
    };
    let repair = || {
        // Its user could not read a config that another had written.
        anyhow::ensure!(facts.is_ours(), "another user has compressed it");
        home.set_config(config)
    };
    let complain =
        |error: &_| console::complain(format_args!("cannot repair {}: {error:#}", quoted(&path)));
    let repaired = repairs && repair().inspect_err(complain).is_ok();
    Ok(Some(Finding::of_whole(&path, &Error::Damaged(damage), repaired)))
}

fn examine(path: &Path, repairs: bool) -> anyhow::Result<Checked> {
    let subject =
        if repairs { Subject::unmounted(path, Access::Write) } else { Subject::to_check(path) }?;
    let mut findings = Vec::new();
    match subject.is_image().then(|| subject.open_tree()).transpose() {
        // An image whose own metadata is unusable counts as damaged, not as a failure to check.
        Err(cause @ Error::Damaged(_)) => {
            let findings = vec![Finding::of_whole(path, &cause, false)];
            return Ok(Checked { checked: 0, findings, errors: Vec::new() });
        }
        image => {
            let fault = image.with_context(|| quoted(path))?.and_then(|it| it.tree.verify().err());
            findings.extend(fault.map(|error| Finding::of_whole(path, &error, repairs)));
        }
    }
    let config = examine_config(&subject, repairs)?;
    let may_be_restored =
        !subject.is_served && subject.home.as_ref().is_none_or(|(home, _)| home.is_bare());
    let report =
        subject.run(Action::Check { may_be_restored }, None).with_context(|| quoted(path))?;
    if repairs && !(findings.is_empty() && report.damaged.is_empty()) {
        repair(&subject, report.damaged, &mut findings)?;
    } else {
        let finding = |(name, damage): (OsString, _)| Finding {
            path: below(path, &name),
            damage,
            repaired: false,
            kept: None,
        };
        findings.extend(report.damaged.into_iter().map(finding));
    }
    findings.extend(config);
    let errors = report.failures.into_iter().map(|(name, error)| (below(path, &name), error));
    Ok(Checked { checked: report.files, findings, errors: errors.collect() })
}

fn repair(
    subject: &Subject,
    damaged: Vec<(OsString, Vec<Damage>)>,
    findings: &mut Vec<Finding>,
) -> anyhow::Result<()> {
    let store = subject.tree()?;
    let links = store.links();
    store.check_image_unshared(&links).with_context(|| quoted(&subject.path))?;
    let mut repairer = Repairer::new(&store, &links);
    let (packs, files): (Vec<_>, Vec<_>) =
        damaged.into_iter().partition(|(name, _)| Path::new(name).starts_with(POOL_NAME));
    for (name, damage) in files {
        let name = Name::parse(name.as_ref())?.rebased(&Name::default(), &store.top);
        let path = store.show(&name);
        findings.push(match repairer.repair(&name, &damage) {
            Ok((kept, damage)) => {
                let kept = kept
                    .map(|it| path.with_file_name(it.as_path().file_name().unwrap_or_default()));
                Finding { path, damage, repaired: true, kept }
            }
            Err(error) => {
                console::complain(format_args!("cannot repair {}: {error}", quoted(&path)));
                Finding { path, damage, repaired: false, kept: None }
            }
        });
    }
    // In an image a failed repair may have changed the file, so nothing is committed.
    if store.is_image() && findings.iter().any(|finding| !finding.repaired) {
        findings.iter_mut().for_each(|finding| (finding.repaired, finding.kept) = (false, None));
        return Ok(());
    }
    store.tree.commit()?;
    drop(repairer);
    let failure = subject.reclaim(store, "".as_ref(), true);
    if let Some(failure) = &failure {
        console::complain(format_args!("cannot rewrite all packs: {failure}"));
    }
    for (name, damage) in packs {
        findings.push(Finding {
            path: below(&subject.path, &name),
            damage,
            repaired: failure.is_none(),
            kept: None,
        });
    }
    Ok(())
}
