//! The paths that `--exclude` names.

use std::path::Path;

use ignore::gitignore::{Gitignore, GitignoreBuilder};

use crate::error::{Error, Result};

/// Paths are relative to the top of the store. Each comes from a function, which runs only if needed.
#[derive(Clone, Debug, Default)]
pub(crate) struct Exclusions {
    patterns: Vec<String>,
    matcher: Option<Gitignore>,
}

impl Exclusions {
    /// The patterns are the lines of a `.gitignore`, except that `./` anchors one as `/` does.
    pub fn new(patterns: &[String]) -> Result<Self> {
        let invalid = |error: ignore::Error| Error::Invalid(error.to_string());
        let mut builder = GitignoreBuilder::new(".");
        builder.allow_unclosed_class(false);
        for pattern in patterns {
            let line = if pattern.starts_with("./") { &pattern[1..] } else { pattern };
            builder.add_line(None, line).map_err(invalid)?;
        }
        let matcher =
            (!patterns.is_empty()).then(|| builder.build()).transpose().map_err(invalid)?;
        Ok(Self { patterns: patterns.into(), matcher })
    }

    pub fn patterns(&self) -> &[String] {
        &self.patterns
    }

    /// Whether they exclude the path itself.
    pub fn name<P: AsRef<Path>>(&self, path: impl FnOnce() -> P, is_dir: bool) -> bool {
        self.matcher.as_ref().is_some_and(|it| it.matched(path(), is_dir).is_ignore())
    }

    /// Whether they exclude the path or a directory above it. Nothing can be brought back from such a one.
    pub fn cover<P: AsRef<Path>>(&self, path: impl FnOnce() -> P, is_dir: bool) -> bool {
        let is_named =
            |(up, part): (usize, &Path)| part != "" && self.name(|| part, is_dir || up > 0);
        self.matcher.is_some() && path().as_ref().ancestors().enumerate().any(is_named)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn patterns_mean_what_they_do_to_git() {
        let patterns =
            ["*.jpg", "!keep.jpg", "cache/", "/top", "./own", "a/*.db"].map(String::from);
        let exclusions = Exclusions::new(&patterns).unwrap();
        for path in ["x.jpg", "d/x.jpg", "d/cache/f", "cache/keep.jpg", "top/f", "own", "a/x.db"] {
            assert!(exclusions.cover(|| path, false), "{path}");
        }
        for path in
            ["", "x.jpg.txt", "d/keep.jpg", "cache", "d/top", "d/own", "a/b/x.db", "b/a/x.db"]
        {
            assert!(!exclusions.cover(|| path, false), "{path}");
        }
    }
}
