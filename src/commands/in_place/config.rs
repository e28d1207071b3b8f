//! What is stored with a compressed directory: its mount options, and an id that survives renames.

use anyhow::{Context, Result, bail};
use serde::{Deserialize, Serialize};

const VERSION: u32 = 1;
/// No real config comes near this length.
pub(super) const MAX_LEN: u64 = 64 << 10;

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(in crate::commands) struct Config {
    pub(super) version: u32,
    /// Random. A copy of the directory has the same id.
    pub id: u32,
    /// As mount(8) takes them.
    pub options: Vec<String>,
}

#[derive(Deserialize)]
struct Version {
    version: u32,
}

impl Config {
    pub fn new(options: Vec<String>) -> Self {
        Self { version: VERSION, id: fastrand::u32(..), options }
    }

    pub(super) fn parse(text: &[u8]) -> Result<Self> {
        let damaged = "it is damaged; remove it, and the directory gets the default options";
        let Version { version } = serde_json::from_slice(text).context(damaged)?;
        if version != VERSION {
            bail!("it has version {version}, of a newer pleatfs; upgrade pleatfs");
        }
        serde_json::from_slice(text).context(damaged)
    }

    pub(super) fn text(&self) -> Result<Vec<u8>> {
        Ok((serde_json::to_string(self)? + "\n").into())
    }
}
