//! `pleatfs leave`.

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use serde_json::json;

use super::others::{check_unused, drop_foreign};
use super::pair::{Pair, Stage};
use super::placeholder::{mark_as_placeholder, role_of};
use crate::commands::Exit;
use crate::commands::common::bulk::{Tally, rewrite_files};
use crate::commands::common::links::Links;
use crate::commands::common::output::{self, count, quoted, shell_word, size};
use crate::commands::common::paths::is_stale;
use crate::commands::common::place::{Found, Place, for_each};
use crate::commands::unmount::unmount_at;
use crate::file::Growth;
use crate::fs::ControlReply;
use crate::offline::{Meta, Name, UNDER_WAY};
use crate::store::{Access, Operation, Outcome, Sharing, Target, free_space};
use crate::sys::Dir;

#[derive(clap::Args)]
pub(crate) struct LeaveArgs {
    /// An adopted directory, mounted or not
    #[arg(value_name = "DIR")]
    directory: PathBuf,
    /// Print the totals as JSON
    #[arg(long)]
    json: bool,
}

fn weigh(place: &Place, name: &Name, meta: &Meta) -> crate::error::Result<Growth> {
    match place.run(name, meta, &Operation::Weigh, Sharing::Unknown, Arc::new(|_| Ok(())))? {
        Outcome::Weighed(growth) => Ok(growth),
        other => Err(ControlReply::File(other).unexpected()),
    }
}

/// The files that may be backing files. Root may have given one to another user.
fn files_of(place: &Place) -> Vec<Found> {
    let mut files = place.files(&mut HashSet::new());
    drop_foreign(&mut files, &*place.tree, |(name, meta)| {
        meta.as_ref().is_ok_and(|meta| weigh(place, name, meta).is_ok_and(|it| it.before > 0))
    });
    files
}

/// Fails unless all files of `place` open, and would fit the disk of `store` as plain ones.
fn check_room(place: &Place, store: &Path) -> Result<()> {
    let (mut growth, mut largest, mut passing) = (0, UNDER_WAY, 0);
    for (name, one) in
        for_each(files_of(place), place.pace(false), |name, meta| weigh(place, name, meta))
    {
        let one = one.with_context(|| quoted(&place.show(&name)))?;
        growth += one.after.saturating_sub(one.before);
        (largest, passing) = (one.passing.max(largest), passing + one.passing);
    }
    let (needed, free) = (growth + passing.min(largest), free_space(Dir::open(store)?)?);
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

impl Pair {
    /// From [`Stage::Adopted`], goes to [`Stage::Beside`].
    fn unadopt(&self, tally: &mut Tally) -> Result<()> {
        check_unused(&self.directory)?;
        let is_live = self.is_mounted() && !is_stale(&self.directory);
        if is_live {
            check_room(&Place::any(&self.directory, Access::Read)?, &self.hidden)?;
        }
        if self.is_mounted() {
            unmount_at(&self.directory)?;
        }
        let place = Place::unmounted(&self.hidden, Access::Write)?;
        if !is_live {
            check_room(&place, &self.hidden)?;
        }
        if role_of(&self.directory).is_none() {
            std::fs::create_dir_all(&self.directory)?;
            mark_as_placeholder(&self.directory)?;
        }
        self.take_in_strays(false)?;
        let to_plain = Operation::Convert {
            target: Target { plain: true, ..Target::default() },
            dry_run: false,
        };
        let links = Links::within(std::slice::from_ref(&self.hidden));
        rewrite_files(&place, files_of(&place), &links, true, &|_| Some(to_plain.clone()), tally);
        place.tree.commit()?;
        if tally.failed > 0 {
            bail!(
                "{} could not be made plain. Mend that and run this again, or mount it again with `pleatfs adopt {}`",
                count(tally.failed, "file"),
                shell_word(&self.directory)
            );
        }
        self.exchange()
    }
}

pub(crate) fn leave(args: &LeaveArgs) -> Result<Exit> {
    let mut tally = Tally::default();
    let mut run = || {
        let pair = Pair::of(&args.directory)?;
        match pair.stage()? {
            Stage::Ordinary => bail!(
                "it is not adopted; `pleatfs convert --plain` makes the files of any store plain"
            ),
            Stage::Adopted => pair.unadopt(&mut tally)?,
            Stage::Beside => {}
        }
        pair.clear_away().map(|()| pair.directory)
    };
    let directory = run().with_context(|| format!("cannot leave {}", quoted(&args.directory)))?;
    let Tally { files, changed, before, after, .. } = tally;
    if args.json {
        let fields = json!({"files": files, "changed": changed, "before": before, "after": after});
        output::print_json(&output::with_path(&directory, fields))?;
    } else {
        let sizes = format!(
            "{} made plain, from {} to {}",
            count(changed, "file"),
            size(before),
            size(after)
        );
        output::print_named(
            "",
            &directory,
            format_args!(" is an ordinary directory again: {sizes}"),
        )?;
        output::print("Remove its line in /etc/fstab or its user unit, if it has one.")?;
    }
    Ok(Exit::Done)
}
