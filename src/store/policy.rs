//! Choosing the settings of a new file.

use super::InheritedPolicy;
use crate::codec::Codec;
use crate::format::{Algorithm, Settings};

/// The layout options of a mount, or of a command that makes backing files.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Policy {
    /// For files that no prefix applies to.
    pub algorithm: Option<Algorithm>,
    /// For files with or without a prefix, unless a rule sets the codec.
    pub codec: Option<Codec>,
    pub block_size: Option<u64>,
    pub dedup: bool,
}

impl Policy {
    /// The settings for a new file that inherits this rule and prefix.
    pub fn settings(self, InheritedPolicy { rule, prefix }: InheritedPolicy) -> Settings {
        let unprefixed = Settings::default();
        let algorithm =
            rule.algorithm.or(prefix).or(self.algorithm).unwrap_or(unprefixed.algorithm());
        let usual = if prefix.is_some() { Codec::Lzw } else { unprefixed.codec() };
        let settings = Settings::new(algorithm, rule.codec.or(self.codec).unwrap_or(usual))
            .with_dedup(rule.dedup.unwrap_or(self.dedup));
        let block_size = rule.block_size.or(self.block_size);
        block_size.and_then(|bytes| settings.with_block_size(bytes).ok()).unwrap_or(settings)
    }
}
