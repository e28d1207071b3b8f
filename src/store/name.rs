//! The prefix `algorithmN:[forcedspace:]` of a name.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use crate::error::{Error, Result};
use crate::format::Algorithm;

/// The suffix of the name under which a repair keeps the damaged original. Such files are not checked.
pub(crate) const KEPT_SUFFIX: &str = ".pleatfs-damaged";

const WORD: &[u8] = b"algorithm";

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Prefixed<'a> {
    pub algorithm: Algorithm,
    /// The name after the prefix.
    pub rest: &'a OsStr,
}

/// Splits digits and a colon off the start of `bytes`.
fn number(bytes: &[u8]) -> Option<(&str, &[u8])> {
    let (digits, rest) = bytes
        .split_at(bytes.iter().position(|byte| !byte.is_ascii_digit()).filter(|&len| len > 0)?);
    Some((std::str::from_utf8(digits).ok()?, rest.strip_prefix(b":")?))
}

/// The prefix of `name`, if it has one. A name that looks prefixed but is invalid is an error.
pub(crate) fn parse_prefix(name: &OsStr) -> Result<Option<Prefixed<'_>>> {
    let after_word = name
        .as_bytes()
        .split_at_checked(WORD.len())
        .filter(|(word, _)| word.eq_ignore_ascii_case(WORD));
    let Some((digits, mut rest)) = after_word.and_then(|(_, rest)| number(rest)) else {
        return Ok(None);
    };
    let refuse = |reason: String| Error::Invalid(format!("bad name {name:?}: {reason}"));
    let mut algorithm = digits.parse().map_err(|error: Error| refuse(error.to_string()))?;
    // After any other algorithm a number is part of the name, as in `algorithm2:12:30.log`.
    if let (Algorithm::Padded(_), Some((forced, after))) = (algorithm, number(rest)) {
        algorithm =
            format!("4:{forced}").parse().map_err(|error: Error| refuse(error.to_string()))?;
        rest = after;
    }
    if rest.is_empty() {
        return Err(refuse("nothing follows the prefix".into()));
    }
    Ok(Some(Prefixed { algorithm, rest: OsStr::from_bytes(rest) }))
}

/// The layout that `name` itself asks for, if it has a valid prefix.
pub(crate) fn own_prefix(name: &OsStr) -> Option<Algorithm> {
    Some(parse_prefix(name).ok()??.algorithm)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(name: &str) -> Result<Option<(Algorithm, &str)>> {
        Ok(parse_prefix(OsStr::new(name))?
            .map(|found| (found.algorithm, found.rest.to_str().unwrap())))
    }

    #[test]
    fn prefixes_match_in_any_case_and_only_four_takes_a_number() {
        assert_eq!(parse("algorithm0:x").unwrap(), Some((Algorithm::Uncompressed, "x")));
        assert_eq!(parse("ALGOrithm3:a:b").unwrap(), Some((Algorithm::Chained, "a:b")));
        assert_eq!(parse("algorithm4:65535:x").unwrap(), Some((Algorithm::Padded(65535), "x")));
        assert_eq!(parse("algorithm4:128").unwrap(), Some((Algorithm::Padded(0), "128")));
        assert_eq!(
            parse("algorithm2:12:30.log").unwrap(),
            Some((Algorithm::Contiguous, "12:30.log"))
        );
    }

    #[test]
    fn other_names_have_no_prefix() {
        for name in [
            "x",
            "algorithm",
            "algorithm2",
            "algorithm:x",
            "algorithms:x",
            "algorithm2.c",
            ".algorithm2:x",
        ] {
            assert_eq!(parse(name).unwrap(), None, "{name}");
        }
    }

    #[test]
    fn a_senseless_prefix_is_refused_with_the_reason() {
        for (name, reason) in [
            ("algorithm7:x", "unknown algorithm"),
            ("algorithm99999999999999999999:x", "unknown algorithm"),
            ("algorithm4:65536:x", "forced space"),
            ("algorithm1:", "nothing follows"),
            ("algorithm4:128:", "nothing follows"),
        ] {
            assert!(parse(name).unwrap_err().to_string().contains(reason), "{name}");
        }
    }
}
