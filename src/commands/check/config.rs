//! Checking and repairing the config of a compressed directory.

use anyhow::Result;

use super::report::Finding;
use crate::commands::common::output::{self, quoted};
use crate::commands::common::paths::mount_holding;
use crate::commands::common::place::Place;
use crate::commands::in_place::{Mounted, Store};
use crate::error::Error;

/// What is wrong with the config, if `place` is the whole of a compressed directory.
pub(super) fn examine(place: &Place, repairs: bool) -> Result<Option<Finding>> {
    // Other users of a mount cannot reach its store, and check only the files.
    let mount = mount_holding(place.route()).filter(|mount| mount.target == place.route());
    let mounted = mount.and_then(|mount| Mounted::of(&mount).ok()?);
    let store = place.whole_store().or(mounted.as_ref().map(|mounted| &mounted.store));
    store.map_or(Ok(None), |store| examine_in(store, repairs))
}

fn examine_in(store: &Store, repairs: bool) -> Result<Option<Finding>> {
    let config = match store.config() {
        Err(error) if error.downcast_ref() == Some(&rustix::io::Errno::ACCESS) => None,
        other => other?,
    };
    let Some((damage, config)) = config.and_then(|it| Some((it.damage.clone()?, it))) else {
        return Ok(None);
    };
    let path = store.config_path();
    let repair = || {
        // Its user could not read a config that another had written.
        anyhow::ensure!(!store.is_nested || store.is_ours()?, "another user has compressed it");
        store.set_config(&config)
    };
    let complain =
        |error: &_| output::complain(format_args!("cannot repair {}: {error:#}", quoted(&path)));
    let repaired = repairs && repair().inspect_err(complain).is_ok();
    Ok(Some(Finding::of_whole(&path, &Error::Damaged(damage), repaired)))
}
