//! What a file is to be converted to.

use super::{InheritedPolicy, Rule};
use crate::codec::Codec;
use crate::format::{Algorithm, Settings};
use crate::layout::{Cooling, capabilities};

/// A setting that a rule leaves open stays as the file has it.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Target {
    Unchanged,
    Plain,
    /// The prefix gives the default settings if the file is plain.
    Coded(InheritedPolicy),
    /// Layout 6, with all its data cold in this codec or the usual one.
    Cold(Rule, Option<Codec>),
}

impl Target {
    pub fn exactly(settings: Settings) -> Self {
        Self::Coded(InheritedPolicy { rule: Rule::exactly(settings), prefix: None })
    }

    pub(super) fn cooling(self) -> Option<Cooling> {
        if let Self::Cold(_, codec) = self { Some(Cooling { codec, up_to: None }) } else { None }
    }

    /// The settings for a file that has `current` ones. `None` is plain.
    pub(super) fn resolve(self, current: Option<Settings>) -> Option<Settings> {
        let (rule, prefix) = match self {
            Self::Unchanged => return current,
            Self::Plain => return None,
            Self::Coded(InheritedPolicy { rule, prefix }) => (rule, prefix),
            Self::Cold(rule, _) => (Rule { algorithm: Some(Algorithm::Layered), ..rule }, None),
        };
        let base = current.unwrap_or(Rule::default().settings(InheritedPolicy::of_prefix(prefix)));
        // A setting that the old layout dictates was never the user's choice, so it does not carry over.
        let mut kept = Rule::exactly(base);
        kept.codec.take_if(|_| capabilities(base).is_raw);
        kept.block_size.take_if(|_| Settings::fixed_block_size(base.algorithm()).is_some());
        Some(rule.or(kept).settings(InheritedPolicy::default()))
    }
}
