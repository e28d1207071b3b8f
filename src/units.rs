//! Sizes and ages, as users write them.

use std::time::Duration;

/// A number of bytes. `K`, `k`, `KB` and `KiB` all mean 1024.
pub(crate) fn parse_size(text: &str) -> Result<u64, String> {
    let parsed = parse_size::Config::new().with_binary().parse_size(text);
    parsed.map_err(|error| {
        format!("{error}; a size is a number with an optional K, M, G or T, like 64K")
    })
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
        for text in ["", "K", "-1", "64X", "64KK", "99999999999T", "99999999999999999999999"] {
            assert!(parse_size(text).is_err(), "{text}");
        }
    }
}
