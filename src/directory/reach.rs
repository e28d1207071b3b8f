//! What commands need of a [`Home`]. While a mount covers it, they ask the daemon.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use anyhow::Result;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::Home;
use super::config::Config;
use super::home::{CONFIG_FILE, HOME, OWNER_ONLY, owner_of};
use super::nested::obstacle_to_moving_out;
use crate::console::quoted;
use crate::error::Error;
use crate::fs::{Action, Job, Report};
use crate::store::free_space;
use crate::sys::FilesystemKind;
use crate::{client, sys};

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Request {
    new_config: Option<Config>,
    /// The directory's present path, to find out what is in the way of moving out.
    leaves: Option<OsString>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Facts {
    pub config: Option<Config>,
    /// What is wrong with the stored config, if `config` stands in for it.
    pub damage: Option<String>,
    /// Who has compressed the directory.
    owner: Option<u32>,
    /// The store is on a network filesystem.
    pub(super) is_shared: bool,
    /// The files of other users are known to be plain.
    pub(super) is_owner_only: bool,
    /// Why some entry cannot be moved out without root.
    pub(super) obstacle: Option<String>,
    /// The bytes that plain files could take.
    pub(super) free: u64,
}

impl Facts {
    pub fn is_ours(&self) -> bool {
        self.owner == Some(rustix::process::geteuid().as_raw())
    }

    pub fn warning(&self, directory: &Path) -> Option<String> {
        Some(format!(
            "the config in {} is damaged: {}",
            quoted(&config_in(directory)),
            self.damage.as_ref()?
        ))
    }
}

pub(crate) fn config_in(directory: &Path) -> PathBuf {
    directory.join(HOME).join(CONFIG_FILE)
}

pub(crate) trait Reach {
    fn ask(&self, request: Request) -> Result<Facts>;

    /// Runs a job on the whole store.
    fn run(&self, action: Action) -> Result<Report>;

    fn facts(&self) -> Result<Facts> {
        self.ask(Request::default())
    }

    fn set_config(&self, config: &Config) -> Result<()> {
        self.ask(Request { new_config: Some(config.clone()), leaves: None }).map(drop)
    }

    /// Fails if not even root could move the entries out into `directory`.
    fn facts_for_leaving(&self, directory: &Path) -> Result<Facts> {
        self.ask(Request { new_config: None, leaves: Some(directory.into()) })
    }
}

impl Reach for Home {
    fn ask(&self, request: Request) -> Result<Facts> {
        request.new_config.iter().try_for_each(|config| self.store_config(config))?;
        let (top, config) = (self.open()?, self.config()?);
        let obstacle =
            request.leaves.map(|directory| obstacle_to_moving_out(&top, directory.as_ref()));
        // The top-level names need space twice: in the manifest, and in the directory that they move to.
        let names = 2 * sys::stat(&top)?.st_size as u64;
        Ok(Facts {
            damage: config.as_ref().and_then(|config| config.damage.clone()),
            config,
            owner: owner_of(&self.dir)?,
            is_shared: FilesystemKind::of(&top)?.is_shared(),
            is_owner_only: self.dir.stat(OWNER_ONLY.as_ref()).is_ok(),
            obstacle: obstacle.transpose()?.flatten(),
            free: free_space(&top)?.saturating_sub(names),
        })
    }

    /// The caller holds the store's lock.
    fn run(&self, action: Action) -> Result<Report> {
        Ok(client::run_here(self.open()?, self.options_for_jobs()?, &Job::new(action))?)
    }
}

impl Home {
    /// The daemon's end of [`Reach::ask`].
    pub fn answer(&self, request: Value) -> crate::error::Result<Value> {
        let answer = || Ok(serde_json::to_value(self.ask(serde_json::from_value(request)?)?)?);
        answer().map_err(|error: anyhow::Error| Error::Invalid(format!("{error:#}")))
    }
}
