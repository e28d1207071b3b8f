//! Moving a directory's entries into its store and back, by whichever way this user's rights allow.

use std::path::Path;

use anyhow::{Context, Result, bail};

use super::Nested;
use super::config::Config;
use super::nested::obstacle_to_moving_out;
use super::sibling::Sibling;
use super::state::State;
use super::top_attributes::{can_choose_group, obstacle_to_copying};
use super::xattrs::LookAlikes;
use crate::autostart::registry;
use crate::console::interrupt;
use crate::store::{Access, StoreLock};
use crate::sys::Dir;
use crate::transfer::{DirTree, Name};
use crate::{console, sys};

/// The sibling to go by, if any. An exchange preserves what a user without root cannot move or set: another
/// user's directory at the top, or a group that the user is not in.
fn detour_in(nested: &Nested) -> Result<Option<Sibling>> {
    let sibling = Sibling::of(&nested.directory).context("it is the root")?;
    nested.check_names_free()?;
    let top = sys::stat(Dir::open(&nested.directory)?)?;
    let obstacle = nested.obstacle()?.or_else(|| obstacle_to_copying(&top));
    if (obstacle.is_some() || !can_choose_group(top.st_gid)) && sibling.check_possible().is_ok() {
        return Ok(Some(sibling));
    }
    obstacle.map_or(Ok(None), |obstacle| bail!(obstacle))
}

/// The sibling to go by, if the store has an `obstacle` to moving its entries out one by one.
pub(super) fn detour_out(directory: &Path, obstacle: Option<String>) -> Result<Option<Sibling>> {
    let Some(obstacle) = obstacle.filter(|_| !sys::is_root()) else { return Ok(None) };
    Sibling::of(directory).filter(|it| it.check_possible().is_ok()).map(Some).context(obstacle)
}

/// Gives an ordinary directory its store and runs `mount`, or else leaves it as it was.
pub(super) fn move_in<T>(
    directory: &Path,
    config: &Config,
    mount: impl FnOnce(&Nested) -> Result<T>,
) -> Result<T> {
    let lock = StoreLock::acquire(directory, Access::Write)?;
    if !matches!(State::of(directory)?, State::Ordinary) {
        bail!("another pleatfs process has compressed it meanwhile");
    }
    let nested = Nested::at(directory)?;
    let detour = detour_in(&nested)?;
    let look_alikes = LookAlikes::find(DirTree::open(directory)?, vec![Name::default()]);
    if interrupt::has_come() {
        bail!("interrupted before anything was changed; run this again to start");
    }
    let look_alikes = look_alikes?;
    let begun = match &detour {
        Some(sibling) => sibling.hide(&look_alikes),
        None => look_alikes.mark_plain().and_then(|()| nested.begin_moving_in(config)),
    };
    drop(lock);
    let started = begun.and_then(|()| {
        let nested = detour.map_or(Ok(nested), |sibling| sibling.move_inside())?;
        if !sys::is_root() {
            nested.note_owner_only()?;
        }
        mount(&nested)
    });
    started.inspect_err(|_| match undo(directory) {
        Ok(()) => look_alikes.unmark(),
        Err(error) => console::complain(format_args!("cannot put it back: {error:#}")),
    })
}

/// Makes the directory ordinary again. Only for use before any file has been compressed.
fn undo(directory: &Path) -> Result<()> {
    match State::of(directory)? {
        State::Unmounted(nested) => {
            let lock = nested.lock(Access::Write)?;
            registry::forget(directory);
            move_out(&nested, lock)
        }
        State::Adopted(sibling) => sibling.exchange().and_then(|()| sibling.remove_placeholder()),
        State::Mounted(_) => bail!("it is mounted"),
        State::Ordinary | State::Interrupted(_) => Ok(()),
    }
}

/// Makes the directory an ordinary one. Every file in its store must be plain.
pub(super) fn move_out(nested: &Nested, lock: StoreLock) -> Result<()> {
    let pool = nested.pool()?;
    if pool.has_packs()? {
        bail!("its store still has packs");
    }
    let obstacle = obstacle_to_moving_out(&nested.home()?.open()?, &nested.directory)?;
    match detour_out(&nested.directory, obstacle)? {
        Some(sibling) => {
            pool.remove_if_empty()?;
            nested.give_to_sibling(&sibling.hidden)?;
            sibling.exchange().and_then(|()| sibling.remove_placeholder())
        }
        None => {
            nested.begin_moving_out()?;
            drop((lock, pool));
            nested.finish_moving_out()
        }
    }
}
