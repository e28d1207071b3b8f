//! Options and values that several commands share.

use std::time::Duration;

use crate::codec::Codec;
use crate::format::{Algorithm, Settings};
use crate::store::{Policy, Rule};

#[derive(Clone, Copy, clap::Args)]
pub(crate) struct LayoutArgs {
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
    #[arg(long)]
    pub dedup: bool,
}

impl LayoutArgs {
    pub fn rule(self) -> Rule {
        let Self { algorithm, codec, block_size, dedup } = self;
        Rule { algorithm, codec, block_size, dedup: dedup.then_some(true) }
    }

    pub fn policy(self) -> Policy {
        Policy {
            algorithm: self.algorithm,
            codec: self.codec,
            block_size: self.block_size,
            dedup: self.dedup,
        }
    }
}

/// For a command that changes settings, and so can turn de-duplication off too.
#[derive(Clone, Copy, clap::Args)]
pub(crate) struct SettingArgs {
    #[command(flatten)]
    layout: LayoutArgs,
    /// Do without de-duplication
    #[arg(long, conflicts_with = "dedup")]
    no_dedup: bool,
}

impl SettingArgs {
    pub fn rule(self) -> Rule {
        let rule = self.layout.rule();
        Rule { dedup: rule.dedup.or(self.no_dedup.then_some(false)), ..rule }
    }
}

/// A number of bytes. `K`, `k`, `KB` and `KiB` all mean 1024, and so on up to `T`.
pub(crate) fn parse_size(text: &str) -> Result<u64, String> {
    let (digits, unit) =
        text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
    let unit = unit.trim_start().to_ascii_lowercase();
    let names_it = |letter: &&str| {
        ["", "b", "ib"].iter().any(|suffix| unit == format!("{letter}{suffix}")) && unit != "ib"
    };
    let power = ["", "k", "m", "g", "t"].iter().position(names_it).filter(|_| !digits.is_empty());
    let power = power.ok_or("a size is a whole number with an optional K, M, G or T, like 64K")?;
    digits
        .parse()
        .ok()
        .and_then(|count: u64| count.checked_mul(1 << (10 * power)))
        .ok_or_else(|| "the size is too large".into())
}

/// A time in seconds, which may have a fraction.
pub(crate) fn parse_seconds(text: &str) -> Result<Duration, String> {
    let seconds = text.parse().ok().filter(|seconds| (0.0..=1e9).contains(seconds));
    seconds
        .map(Duration::from_secs_f64)
        .ok_or_else(|| "give a number of seconds, like 5 or 0.5".into())
}

const UNITS: [(char, u64); 5] = [('s', 1), ('m', 60), ('h', 3600), ('d', 86_400), ('w', 604_800)];

/// Formats `age` in the largest unit, up to days, that divides it exactly.
pub(crate) fn show_age(age: Duration) -> String {
    let fits = |(_, seconds): &&(char, u64)| age.as_secs().is_multiple_of(*seconds);
    let (unit, seconds) = UNITS[..4].iter().rfind(fits).unwrap_or(&UNITS[0]);
    format!("{}{unit}", age.as_secs() / seconds)
}

/// A whole number of seconds, minutes, hours, days or weeks.
pub(crate) fn parse_age(text: &str) -> Result<Duration, String> {
    let in_unit = |&(unit, seconds): &(char, u64)| {
        Some(u64::from(text.strip_suffix(unit)?.parse::<u32>().ok()?) * seconds)
    };
    let seconds = UNITS.iter().find_map(in_unit).filter(|seconds| *seconds < 1 << 32);
    seconds
        .map(Duration::from_secs)
        .ok_or_else(|| "an age is a whole number with s, m, h, d or w, like 30s, 12h or 7d".into())
}

/// Parses an [`Algorithm`], and also accepts the layout's name in place of its number.
fn parse_layout(text: &str) -> Result<Algorithm, String> {
    let (name, forced) = text.split_at(text.find(':').unwrap_or(text.len()));
    let layouts = || (0..).map_while(|number| Algorithm::from_parts(number, 0));
    let parsed = match layouts().find(|layout| layout.name().eq_ignore_ascii_case(name)) {
        Some(layout) => format!("{layout}{forced}").parse::<Algorithm>(),
        None => text.parse(),
    };
    let names = layouts().map(Algorithm::name).collect::<Vec<_>>().join(", ");
    parsed.map_err(|error| format!("{error}; the layouts' names are {names}"))
}

fn parse_block_size(text: &str) -> Result<u64, String> {
    let bytes = parse_size(text)?;
    Settings::default().with_block_size(bytes).map(|_| bytes).map_err(|error| error.to_string())
}

#[cfg(test)]
mod tests {
    use super::{parse_age, parse_size};

    #[test]
    fn an_age_needs_its_unit() {
        let seconds =
            ["0s", "30s", "5m", "12h", "7d", "2w"].map(|it| parse_age(it).unwrap().as_secs());
        assert_eq!(seconds, [0, 30, 300, 43_200, 604_800, 1_209_600]);
        for text in ["", "7", "d", "-1d", "1.5h", "7 d", "7y", "99999999w"] {
            assert!(parse_age(text).is_err(), "{text}");
        }
    }

    #[test]
    fn every_spelling_of_a_size_means_the_same() {
        for text in ["65536", "65536B", "64K", "64k", "64KB", "64KiB", "64kib", "64 K"] {
            assert_eq!(parse_size(text), Ok(65536), "{text}");
        }
        assert_eq!(parse_size("1T"), Ok(1 << 40));
    }

    #[test]
    fn anything_else_is_no_size() {
        for text in [
            "",
            "K",
            "-1",
            "1.5M",
            "64X",
            "64ib",
            "64KK",
            "99999999999T",
            "99999999999999999999999",
        ] {
            assert!(parse_size(text).is_err(), "{text}");
        }
    }
}
