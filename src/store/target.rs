//! What a file is to be converted to.

use serde::{Deserialize, Serialize};

use super::{InheritedPolicy, Policy, Rule};
use crate::codec::Codec;
use crate::error::{Error, Result};
use crate::format::{Algorithm, Settings};
use crate::layout::{Cooling, capabilities};

/// What `convert` was asked for. A setting that is not given stays as the file has it.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Target {
    pub plain: bool,
    pub algorithm: Option<String>,
    pub codec: Option<String>,
    pub block_size: Option<u64>,
    pub dedup: Option<bool>,
    /// The prefix that applies to the file's name. It gives the default settings if the file is plain.
    pub prefix: Option<String>,
    #[serde(default)]
    pub cold: Option<Cold>,
    /// Convert only plain files: a backing file keeps all its settings.
    #[serde(default)]
    pub only_if_plain: bool,
}

/// How the data is cooled once the file has its settings.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Cold {
    pub codec: Option<String>,
}

pub(crate) fn parse_codec(text: Option<&str>) -> Result<Option<Codec>> {
    text.map(str::parse::<Codec>).transpose().map_err(|error| Error::Invalid(error.to_string()))
}

impl Target {
    pub fn exactly(settings: Settings) -> Self {
        Self {
            algorithm: Some(settings.algorithm().to_string()),
            codec: Some(settings.codec().to_string()),
            block_size: Some(settings.block_size().into()),
            dedup: Some(settings.dedup()),
            ..Self::default()
        }
    }

    /// A target with just the settings that the inherited policy specifies.
    pub fn following(InheritedPolicy { rule, prefix }: InheritedPolicy) -> Self {
        Self {
            algorithm: rule.algorithm.map(|algorithm| algorithm.to_string()),
            codec: rule.codec.map(|codec| codec.to_string()),
            block_size: rule.block_size,
            dedup: rule.dedup,
            prefix: prefix.map(|prefix| prefix.to_string()),
            ..Self::default()
        }
    }

    /// Layout 6 under `rule`, with all its data `cold`.
    pub fn cooled(rule: Rule, cold: Cold) -> Self {
        let rule = Rule { algorithm: Some(Algorithm::Layered), ..rule };
        Self { cold: Some(cold), ..Self::following(InheritedPolicy { rule, prefix: None }) }
    }

    pub(super) fn cooling(&self) -> Result<Option<Cooling>> {
        let Some(Cold { codec }) = &self.cold else { return Ok(None) };
        Ok(Some(Cooling { codec: parse_codec(codec.as_deref())?, up_to: None }))
    }

    /// The settings for a file that has `current` ones. `None` is plain.
    pub(super) fn resolve(&self, current: Option<Settings>) -> Result<Option<Settings>> {
        if self.plain {
            return Ok(None);
        }
        if self.only_if_plain && current.is_some() {
            return Ok(current);
        }
        let algorithm =
            |text: &Option<String>| text.as_deref().map(str::parse::<Algorithm>).transpose();
        let codec = parse_codec(self.codec.as_deref())?;
        let base = current.unwrap_or(
            Policy::default().settings(InheritedPolicy::of_prefix(algorithm(&self.prefix)?)),
        );
        // A setting that the old layout dictates was never the user's choice, so it does not carry over.
        let kept_codec = (!capabilities(base).is_raw).then_some(base.codec());
        let kept_block_size = Settings::fixed_block_size(base.algorithm())
            .is_none()
            .then_some(base.block_size().into());
        let policy = Policy {
            algorithm: algorithm(&self.algorithm)?.or(Some(base.algorithm())),
            codec: codec.or(kept_codec),
            block_size: self.block_size.or(kept_block_size),
            dedup: self.dedup.unwrap_or(base.dedup()),
        };
        Ok(Some(policy.settings(InheritedPolicy::default())))
    }
}
