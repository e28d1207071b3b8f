//! What is stored with a compressed directory: its mount options, and an id that survives renames.

use anyhow::{Result, bail};
use serde::{Deserialize, Serialize};

use crate::mount_options::MountOptions;
use crate::sys;

const VERSION: u32 = 1;
/// One flipped bit makes these of the digit 1, so no release may use them.
const DAMAGED_VERSIONS: [u32; 4] = [0, 3, 5, 9];
/// No real config comes near this length.
pub(super) const MAX_LEN: u64 = 64 << 10;

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Config {
    pub(super) version: u32,
    /// Random. A copy of the directory has the same id.
    pub id: u32,
    /// As mount(8) takes them.
    pub options: Vec<String>,
    /// What is wrong with the stored config, if this one stands in for it.
    #[serde(skip)]
    pub damage: Option<String>,
}

#[derive(Deserialize)]
struct Version {
    version: u32,
}

impl Config {
    pub fn new(options: Vec<String>) -> Self {
        Self { version: VERSION, id: fastrand::u32(..), options, damage: None }
    }

    /// Fails only for the config of a newer release. Damage gives a stand-in.
    pub(super) fn parse(text: &[u8]) -> Result<Self> {
        if let Ok(Version { version }) = serde_json::from_slice(text)
            && version != VERSION
            && !DAMAGED_VERSIONS.contains(&version)
        {
            bail!("it has version {version}, of a newer pleatfs; upgrade pleatfs");
        }
        let config = match serde_json::from_slice::<Self>(text) {
            Ok(config) => config,
            Err(error) => return Ok(Self::new(Vec::new()).standing_in(&error.to_string())),
        };
        let is_usable =
            |word: &String| MountOptions::from_words(std::slice::from_ref(word)).is_ok();
        let (options, unusable): (Vec<_>, Vec<_>) = config.options.into_iter().partition(is_usable);
        let rest = Self { version: VERSION, options, ..config };
        Ok(match unusable.first() {
            Some(word) => rest.standing_in(&format!("it has the unknown option {word:.80?}")),
            None if config.version != VERSION => rest.standing_in("its version is invalid"),
            None => rest,
        })
    }

    /// Makes this the stand-in for a damaged config. It grants nothing that a lost option may have denied.
    pub(super) fn standing_in(mut self, cause: &str) -> Self {
        let is_closed = sys::is_root() && !self.options.iter().any(|word| word == "allow_other");
        for word in is_closed.then_some("allow_root").into_iter().chain(["nosuid", "nodev"]) {
            if !self.options.iter().any(|it| it == word) {
                self.options.push(word.into());
            }
        }
        let options = self.options.join(",");
        let damage = format!(
            "{cause}, so the options are {options}; `pleatfs compress --clear-options` sets them anew"
        );
        Self { damage: Some(damage), ..self }
    }

    pub(super) fn text(&self) -> Result<Vec<u8>> {
        Ok((serde_json::to_string(self)? + "\n").into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_flipped_bit_is_refused_or_drops_a_restriction_unseen() {
        let text = Config::new(vec!["nosuid".into(), "pack".into()]).text().unwrap();
        for bit in 0..text.len() * 8 {
            let mut text = text.clone();
            text[bit / 8] ^= 1 << (bit % 8);
            let config = Config::parse(&text).unwrap();
            let options = MountOptions::from_words(&config.options).unwrap();
            assert!(options.nosuid && (options.pack || config.damage.is_some()), "bit {bit}");
        }
    }
}
