//! The paths that `--exclude` names.

use std::path::Path;

use globset::{Glob, GlobBuilder, GlobSet};

use crate::error::{Error, Result};

#[derive(Clone, Debug, Default)]
pub(crate) struct Exclusions(GlobSet);

fn invalid(error: globset::Error) -> Error {
    Error::Invalid(error.to_string())
}

/// As in `.gitignore`, a pattern with a slash before its end is anchored at the top, and any other
/// matches at every depth.
fn glob(pattern: &str) -> Result<Glob> {
    let pattern = pattern.trim_end_matches('/');
    let whole = match pattern.contains('/') {
        true => pattern.trim_start_matches("./").trim_start_matches('/').to_owned(),
        false => format!("**/{pattern}"),
    };
    GlobBuilder::new(&whole).literal_separator(true).build().map_err(invalid)
}

impl Exclusions {
    pub fn new(patterns: &[String]) -> Result<Self> {
        let globs = patterns.iter().map(|pattern| glob(pattern)).collect::<Result<Vec<_>>>()?;
        GlobSet::new(globs).map(Self).map_err(invalid)
    }

    /// Whether a pattern matches the path, which is relative to the top, or a directory above it.
    pub fn cover<P: AsRef<Path>>(&self, path: impl FnOnce() -> P) -> bool {
        !self.0.is_empty()
            && path().as_ref().ancestors().any(|part| self.0.is_match(part) && part != "")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pattern_names_a_file_or_a_whole_directory() {
        let patterns = ["*.jpg", "cache/", "/top", "a/*.db"].map(String::from);
        let exclusions = Exclusions::new(&patterns).unwrap();
        for path in ["x.jpg", "d/x.jpg", "d/cache/f", "top/f", "a/x.db"] {
            assert!(exclusions.cover(|| path), "{path}");
        }
        for path in ["", "x.jpg.txt", "d/top", "a/b/x.db", "b/a/x.db"] {
            assert!(!exclusions.cover(|| path), "{path}");
        }
    }
}
