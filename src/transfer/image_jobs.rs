//! The jobs of `info`, `check`, `compact` and `convert` on a disk image, which has no inodes for a filesystem.

use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use super::{Links, Meta, Name, StoreTree, walk};
use crate::error::{Error, Result};
use crate::file::Cache;
use crate::fs::{Action, Conversions, NEEDS_DIRECTORY, Report, Saving};
use crate::store::{Access, FileReport, KEPT_SUFFIX, Operation, Sharing};
use crate::{BackingFile, console, file};

fn work(
    image: &StoreTree,
    name: &Name,
    meta: &Meta,
    action: &Action,
    report: &mut Report,
) -> Result<()> {
    let access = if action.writes() { Access::Write } else { Access::Read };
    let storage = image.tree.open(name, access)?.storage;
    let open = || BackingFile::open(storage.clone(), &Cache::default());
    let operation = match *action {
        Action::Inspect { .. } => {
            return FileReport::of(&open()?, false).map(|it| report.inspected.add(&it));
        }
        Action::Check { .. } => {
            let damage = file::check(storage.clone(), &|_| {})?;
            report.damaged.extend((!damage.is_empty()).then(|| (name.as_path().into(), damage)));
            return Ok(());
        }
        Action::Convert(asked) if !asked.is_old_enough(meta.modified) => return Ok(()),
        Action::Convert(asked) => asked.operation(image.inherited(name)),
        _ => Operation::Compact,
    };
    let rewritten = operation.run(&mut open()?, None, Sharing::Unknown, Arc::new(|_| Ok(())))?;
    report.space.replace(meta.len, rewritten.after);
    report.changed += usize::from(rewritten.changed);
    Ok(())
}

/// The report's space is that of the files within the image.
pub(crate) fn run_on_image(image: &StoreTree, action: &Action, links: &Links) -> Result<Report> {
    match action {
        Action::Convert(Conversions { pack: true, .. }) => {
            Err(Error::Invalid(NEEDS_DIRECTORY.into()))
        }
        Action::Convert(Conversions { plain: true, .. }) => Err(Error::Invalid(
            "an image holds backing files only; take them out with `pleatfs get`".into(),
        )),
        _ if action.writes() => image.check_image_unshared(links),
        _ => Ok(()),
    }?;
    let (mut report, bar) = (Report::default(), console::progress(None));
    for (name, meta) in walk(&*image.tree, Name::default()) {
        let meta = meta?;
        let is_kept = name.as_path().as_os_str().as_bytes().ends_with(KEPT_SUFFIX.as_bytes());
        if meta.kind.is_file() && !(is_kept && matches!(action, Action::Check { .. })) {
            report.space += Saving { before: meta.len, after: meta.len };
            match work(image, &name, &meta, action, &mut report) {
                Ok(()) => report.files += 1,
                Err(error) => report.failures.push((name.as_path().into(), error)),
            }
            bar.inc(meta.len);
        }
    }
    if action.writes() {
        image.tree.commit()?;
    }
    Ok(report)
}
