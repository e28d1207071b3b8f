//! Rules, which `pleatfs set` keeps on directories, and the policy that a file inherits from the
//! rules and name prefixes above it.

use std::fmt;
use std::os::fd::AsFd;
use std::str::FromStr;

use rustix::io::Errno;
use serde::{Deserialize, Serialize};

use crate::codec::Codec;
use crate::error::{Error, Result};
use crate::format::{Algorithm, Settings};
use crate::layout::capabilities;
use crate::storage::MARK_XATTR;
use crate::sys::{self, xattr};
use crate::units::parse_size;

pub(crate) const RULE_XATTR: &str = "user.pleatfs.rule";
/// The attribute through which a rule is read and set inside a mount. `listxattr` does not show it.
pub(crate) const LIVE_RULE_XATTR: &str = "system.pleatfs.rule";

/// Settings, each of which may be left open: of a directory, a mount or a command.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, clap::Args)]
#[serde(into = "String", try_from = "String")]
#[command(about = None, long_about = None)]
pub(crate) struct Rule {
    /// Layout, by name or number: 0 uncompressed, 1 whole-file, 2 contiguous, 3 chained,
    /// 4 padded[:FORCED], 5 packed, 6 layered
    #[arg(long, visible_alias = "layout", value_name = "LAYOUT", value_parser = parse_layout)]
    pub algorithm: Option<Algorithm>,
    /// Codec, even for a name with a prefix: lzw, zstd[:LEVEL], lz4, words, sixbit or none
    #[arg(long)]
    pub codec: Option<Codec>,
    /// Logical block size, a power of two from 4K to 4M; layouts 1 and 5 have their own
    #[arg(long, value_name = "SIZE", value_parser = parse_block_size)]
    pub block_size: Option<u64>,
    /// Store repeated 4 KiB blocks of a file once
    #[arg(long, num_args = 0, default_missing_value = "true")]
    pub dedup: Option<bool>,
}

/// Parses an [`Algorithm`], and also accepts the layout's name in place of its number.
fn parse_layout(text: &str) -> Result<Algorithm> {
    let (name, forced) = text.split_at(text.find(':').unwrap_or(text.len()));
    let layouts = || (0..).map_while(|number| Algorithm::from_parts(number, 0));
    let parsed = match layouts().find(|layout| layout.name().eq_ignore_ascii_case(name)) {
        Some(layout) => format!("{layout}{forced}").parse::<Algorithm>(),
        None => text.parse(),
    };
    let names = layouts().map(Algorithm::name).collect::<Vec<_>>().join(", ");
    parsed.map_err(|error| Error::Invalid(format!("{error}; the layouts' names are {names}")))
}

fn parse_block_size(text: &str) -> Result<u64> {
    let bytes = parse_size(text).map_err(Error::Invalid)?;
    Settings::default().with_block_size(bytes).map(|_| bytes)
}

impl Rule {
    pub fn exactly(settings: Settings) -> Self {
        Self {
            algorithm: Some(settings.algorithm()),
            codec: Some(settings.codec()),
            block_size: Some(settings.block_size().into()),
            dedup: Some(settings.dedup()),
        }
    }

    /// With these as defaults, the settings for a new file that inherits this rule and prefix.
    pub fn settings(self, InheritedPolicy { rule, prefix }: InheritedPolicy) -> Settings {
        let (usual, chosen) = (Settings::default(), rule.or(self));
        let algorithm = rule.algorithm.or(prefix).or(self.algorithm).unwrap_or(usual.algorithm());
        let codec = if prefix.is_some() { Codec::Lzw } else { usual.codec() };
        let settings = Settings::new(algorithm, chosen.codec.unwrap_or(codec))
            .with_dedup(chosen.dedup.unwrap_or(false));
        chosen.block_size.and_then(|bytes| settings.with_block_size(bytes).ok()).unwrap_or(settings)
    }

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
        match sys::with_mode_lifted(&dir, put) {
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

impl From<Rule> for String {
    fn from(rule: Rule) -> Self {
        rule.to_string()
    }
}

impl TryFrom<String> for Rule {
    type Error = Error;

    fn try_from(text: String) -> Result<Self> {
        text.parse()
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
    /// What a directory of a store keeps: its rule, and the prefix that `--strip-prefix` took off its name.
    pub fn kept_on(dir: impl AsFd) -> Self {
        let stripped = || String::from_utf8(xattr::get(&dir, MARK_XATTR).ok()?).ok()?.parse().ok();
        Self { rule: Rule::of(&dir, false), prefix: stripped() }
    }

    /// With the prefix that the name has, if any.
    pub fn named(self, prefix: Option<Algorithm>) -> Self {
        Self { prefix: prefix.or(self.prefix), ..self }
    }

    /// What counts for an entry that asks for this, in a directory that has inherited `outer`.
    pub fn within(self, outer: Self) -> Self {
        if self.prefix.is_some() { self } else { Self { rule: self.rule.or(outer.rule), ..outer } }
    }

    /// Combines the levels of a path, given nearest first.
    pub fn gather(levels: impl IntoIterator<Item = Self>) -> Self {
        levels.into_iter().fold(Self::default(), Self::within)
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
