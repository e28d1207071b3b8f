//! A path inside a tree.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Component, Path, PathBuf};

use crate::error::{Error, Result};
use crate::store::parse_prefix;

/// A relative path with no `.` or `..` in it. The empty one is the tree's root. Names sort so that
/// what is below a directory follows it at once.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Name(PathBuf);

impl Name {
    pub fn parse(path: &Path) -> Result<Self> {
        let part = |component| match component {
            Component::Normal(part) => Some(Ok(part)),
            Component::CurDir => None,
            _ => Some(Err(Error::Invalid(format!(
                "{path:?} would leave the store: give a relative name with no \"..\""
            )))),
        };
        path.components().filter_map(part).collect::<Result<_>>().map(Self)
    }

    pub fn as_path(&self) -> &Path {
        &self.0
    }

    pub fn is_root(&self) -> bool {
        self.0.as_os_str().is_empty()
    }

    /// `entry` is one name from a directory.
    pub fn join(&self, entry: &OsStr) -> Self {
        Self(self.0.join(entry))
    }

    /// The parent and the last part. The root has neither.
    pub fn split(&self) -> Option<(Self, &OsStr)> {
        Some((Self(self.0.parent()?.into()), self.0.file_name()?))
    }

    /// This name, which is `from` or below it, as it would be with `to` in place of `from`.
    pub fn rebased(&self, from: &Self, to: &Self) -> Self {
        Self(to.0.iter().chain(self.0.iter().skip(from.0.iter().count())).collect())
    }

    /// Fails if the last component looks prefixed but the prefix is invalid.
    pub fn check_prefix(&self) -> Result<()> {
        self.0.file_name().map(parse_prefix).transpose().map(drop)
    }
}

/// Names that end in `suffix`, for a file that is to be kept beside `entry`.
pub(crate) fn names_beside(entry: &OsStr, suffix: &str) -> impl Iterator<Item = OsString> {
    let stem = &entry.as_bytes()[..entry.len().min(255 - suffix.len() - 8)];
    (1..1_000_000).map(move |number| {
        let number = if number == 1 { String::new() } else { format!(".{number}") };
        OsString::from_vec([stem, number.as_bytes(), suffix.as_bytes()].concat())
    })
}

pub(super) fn ends_in_slash(path: &Path) -> bool {
    path.as_os_str().as_bytes().ends_with(b"/")
}
