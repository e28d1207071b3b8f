//! Where a workload runs: a filesystem, and a layout in it.

mod disk;
mod live;
mod mount;
mod site;
mod stack;

use std::fmt;
use std::rc::Rc;
use std::str::FromStr;

use anyhow::Result;
use pleatfs::Algorithm;

pub use self::disk::{Disk, Format, Image};
pub use self::live::Live;
pub use self::mount::Mount;
pub use self::site::Site;
pub use self::stack::{Front, Stack};

#[derive(Clone)]
pub enum Place {
    Stack(Stack),
    Live(Rc<Live>),
}

/// One of the things that are compared.
#[derive(Clone)]
pub struct Subject {
    pub name: String,
    pub place: Place,
    pub layout: Layout,
}

impl Subject {
    pub fn in_layout(place: Place, layout: Layout) -> Self {
        Self { name: layout.to_string(), place, layout }
    }

    pub fn empty_site(&self) -> Result<Box<dyn Site + '_>> {
        Ok(match &self.place {
            Place::Stack(stack) => Box::new(stack.emptied()?),
            Place::Live(live) => Box::new(live.emptied()?),
        })
    }

    pub fn is_pleatfs(&self) -> bool {
        !matches!(self.place, Place::Stack(Stack { front: Front::None | Front::Bindfs, .. }))
    }
}

/// The layout that a workload's files get from the name of their directory.
#[derive(Clone, Copy, PartialEq)]
pub enum Layout {
    Prefixed(Algorithm),
    Default,
}

impl Layout {
    pub const BASELINE: Self = Self::Prefixed(Algorithm::Uncompressed);

    pub fn directory(self) -> String {
        match self {
            Self::Prefixed(algorithm) => format!("algorithm{algorithm}:work"),
            Self::Default => "work".into(),
        }
    }
}

impl FromStr for Layout {
    type Err = pleatfs::Error;

    fn from_str(text: &str) -> pleatfs::Result<Self> {
        if text == "default" { Ok(Self::Default) } else { text.parse().map(Self::Prefixed) }
    }
}

impl fmt::Display for Layout {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Prefixed(algorithm) => write!(f, "algorithm {algorithm}"),
            Self::Default => f.write_str("default"),
        }
    }
}
