//! Rules, which `pleatfs set` keeps on directories, and the policy that a file inherits from the
//! rules and name prefixes above it.

use std::fmt;
use std::os::fd::AsFd;
use std::str::FromStr;

use rustix::io::Errno;

use crate::codec::Codec;
use crate::error::{Error, Result};
use crate::format::{Algorithm, Settings};
use crate::layout::capabilities;
use crate::sys::{self, xattr};

pub(crate) const RULE_XATTR: &str = "user.pleatfs.rule";
/// The attribute through which a rule is read and set inside a mount. `listxattr` does not show it.
pub(crate) const LIVE_RULE_XATTR: &str = "system.pleatfs.rule";

/// Settings for the new files below a directory. Any that are not set are inherited from the rules above.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Rule {
    pub algorithm: Option<Algorithm>,
    pub codec: Option<Codec>,
    pub block_size: Option<u64>,
    pub dedup: Option<bool>,
}

impl Rule {
    /// This rule, with its unset settings taken from `farther`.
    pub fn or(self, farther: Self) -> Self {
        Self {
            algorithm: self.algorithm.or(farther.algorithm),
            codec: self.codec.or(farther.codec),
            block_size: self.block_size.or(farther.block_size),
            dedup: self.dedup.or(farther.dedup),
        }
    }

    /// This rule without the settings that `given` sets.
    pub fn less(self, given: Self) -> Self {
        Self {
            algorithm: self.algorithm.filter(|_| given.algorithm.is_none()),
            codec: self.codec.filter(|_| given.codec.is_none()),
            block_size: self.block_size.filter(|_| given.block_size.is_none()),
            dedup: self.dedup.filter(|_| given.dedup.is_none()),
        }
    }

    pub fn is_empty(self) -> bool {
        self == Self::default()
    }

    /// The rule of a directory. `is_live` says that the directory is in a mount. An unreadable rule
    /// counts as empty.
    pub fn of(dir: impl AsFd, is_live: bool) -> Self {
        let text = xattr::get(dir, if is_live { LIVE_RULE_XATTR } else { RULE_XATTR });
        let text = String::from_utf8_lossy(text.as_deref().unwrap_or_default()).into_owned();
        // A later release may know more words.
        text.split(' ').filter_map(|word| word.parse().ok()).fold(Self::default(), Self::or)
    }

    /// Stores this rule on a directory of a store.
    pub fn put_on(self, dir: impl AsFd) -> Result<()> {
        let put = || match self.is_empty() {
            true => xattr::remove(&dir, RULE_XATTR),
            false => xattr::set(&dir, RULE_XATTR, self.to_string().as_bytes()),
        };
        match sys::as_owner_of_attributes(&dir, put) {
            Err(Errno::NODATA) => Ok(()),
            Err(Errno::OPNOTSUPP) => Err(Error::Unsafe(
                "a rule is kept in an extended attribute, and this filesystem has none".into(),
            )),
            other => Ok(other?),
        }
    }
}

impl fmt::Display for Rule {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let words = [
            self.algorithm.map(|algorithm| format!("algorithm={algorithm}")),
            self.codec.map(|codec| format!("codec={codec}")),
            self.block_size.map(|bytes| format!("block-size={bytes}")),
            self.dedup.map(|dedup| format!("dedup={dedup}")),
        ];
        out.write_str(&words.into_iter().flatten().collect::<Vec<_>>().join(" "))
    }
}

impl FromStr for Rule {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let mut rule = Self::default();
        let is_block_size = |bytes: &u64| Settings::default().with_block_size(*bytes).is_ok();
        for word in text.split_whitespace() {
            let mut take = || {
                match word.split_once('=')? {
                    ("algorithm", value) => rule.algorithm = Some(value.parse().ok()?),
                    ("codec", value) => rule.codec = Some(value.parse().ok()?),
                    ("block-size", value) => {
                        rule.block_size = Some(value.parse().ok().filter(is_block_size)?)
                    }
                    ("dedup", value) => rule.dedup = Some(value.parse().ok()?),
                    _ => return None,
                }
                Some(())
            };
            take().ok_or_else(|| Error::Invalid(format!("{word:?} is no part of a rule")))?;
        }
        Ok(rule)
    }
}

/// The policy that a file inherits: the rules from its directory up to the nearest prefix, and that prefix.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct InheritedPolicy {
    pub rule: Rule,
    pub prefix: Option<Algorithm>,
}

impl InheritedPolicy {
    /// Combines the rule and the prefix of each component of a path, given nearest first.
    pub fn gather(levels: impl IntoIterator<Item = Self>) -> Self {
        let mut rule = Rule::default();
        for level in levels {
            rule = rule.or(level.rule);
            if level.prefix.is_some() {
                return Self { rule, ..level };
            }
        }
        Self { rule, prefix: None }
    }

    pub fn of_prefix(prefix: Option<Algorithm>) -> Self {
        Self { prefix, ..Self::default() }
    }

    /// Whether the policy leaves the choice of layout open, or its rule asks for the layout that
    /// has cold chunks.
    pub fn allow_cooling(self) -> bool {
        let can_cool = |it| capabilities(Settings::new(it, Codec::None)).is_incremental;
        self.prefix.is_none() && self.rule.algorithm.is_none_or(can_cool)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_nearest_of_each_setting_counts_as_far_up_as_a_prefix() {
        let level = |text: &str, prefix| InheritedPolicy { rule: text.parse().unwrap(), prefix };
        let inherited = InheritedPolicy::gather([
            level("codec=lz4", None),
            level("codec=zstd:9 dedup=true", Some(Algorithm::Chained)),
            level("block-size=8192", Some(Algorithm::Packed)),
        ]);
        assert_eq!(inherited, level(&inherited.rule.to_string(), Some(Algorithm::Chained)));
        assert_eq!(inherited.rule.to_string(), "codec=lz4 dedup=true");
    }

    #[test]
    fn a_word_that_makes_no_sense_is_named() {
        for word in ["codec=gzip", "block-size=5000", "algorithm=9", "dedup", "colour=red"] {
            assert!(word.parse::<Rule>().unwrap_err().to_string().contains(word));
        }
    }
}
