//! Which layouts and data a test covers.

use std::fmt;
use std::num::NonZeroU32;
use std::path::PathBuf;
use std::str::FromStr;

use anyhow::{Context, Result, ensure};
use pleatfs::Algorithm;

use crate::data::{Kind, parse_size, show_size};
use crate::text::fill;

pub const REPORT_SIZES: [usize; 3] = [20 << 10, 130 << 10, 4 << 20];

#[derive(clap::Args)]
pub struct Options {
    /// A directory in a pleatfs mount
    pub directory: PathBuf,
    /// The layouts to compare: N, 4:FORCED, or default for a name with no prefix
    #[arg(
        long,
        value_name = "LIST",
        value_delimiter = ',',
        default_value = "0,1,2,3,4,5,6,default"
    )]
    pub algorithms: Vec<Layout>,
    /// File sizes [default: 20K,130K,4M; addresses 1M; packets 4M; all of a --file]
    #[arg(long, value_name = "LIST", value_delimiter = ',', value_parser = parse_size)]
    size: Vec<usize>,
    /// Kinds of generated data [default: text,addresses,packets; the append test has its own]
    #[arg(long, value_name = "LIST", value_delimiter = ',', conflicts_with = "file")]
    data: Vec<Kind>,
    /// Use this file's bytes, cut or repeated to each --size
    #[arg(long)]
    file: Option<PathBuf>,
    /// Report the median of this many runs
    #[arg(long, value_name = "N", default_value = "3")]
    pub runs: NonZeroU32,
    /// Skip, and say so, a case whose pace shows that it would take longer than this
    #[arg(long, value_name = "SECONDS")]
    pub patience: Option<u64>,
    /// A bash command that mounts afresh, so that a cold read finds the daemon's cache empty too
    #[arg(long, value_name = "COMMAND")]
    pub remount: Option<String>,
    /// Where to put the Markdown, JSON and SVG files
    #[arg(long, value_name = "DIR", default_value = "target/bench-results")]
    pub output: PathBuf,
}

pub struct Dataset {
    pub name: String,
    pub bytes: Vec<u8>,
}

impl Options {
    /// Whether the user asked for certain data.
    pub fn names_data(&self) -> bool {
        self.file.is_some() || !self.data.is_empty()
    }

    /// A dataset for each size asked for, or else for each of `usual_sizes`.
    pub fn at_each_size(
        &self,
        name: &str,
        usual_sizes: &[usize],
        generate: impl Fn(usize) -> Vec<u8>,
    ) -> Vec<Dataset> {
        let sizes = if self.size.is_empty() { usual_sizes } else { &self.size };
        let dataset =
            |&size| Dataset { name: format!("{name}, {}", show_size(size)), bytes: generate(size) };
        sizes.iter().map(dataset).collect()
    }

    pub fn datasets(&self) -> Result<Vec<Dataset>> {
        if let Some(path) = &self.file {
            let own = std::fs::read(path).with_context(|| format!("cannot read {path:?}"))?;
            ensure!(!own.is_empty(), "{path:?} is empty");
            let name = path.file_name().unwrap_or_default().to_string_lossy();
            let repeat = |size| fill(size, |bytes| bytes.extend(&own));
            return Ok(self.at_each_size(&name, &[own.len()], repeat));
        }
        let usual = [Kind::Text, Kind::Addresses, Kind::Packets];
        let kinds = if self.data.is_empty() { &usual[..] } else { &self.data };
        let datasets = kinds.iter().flat_map(|kind| {
            let sizes: &[usize] = match kind {
                Kind::Addresses => &[1 << 20],
                Kind::Packets => &[4 << 20],
                _ => &REPORT_SIZES,
            };
            self.at_each_size(&kind.name(), sizes, |size| kind.generate(size))
        });
        Ok(datasets.collect())
    }
}

/// What a file's name asks for.
#[derive(Clone, Copy, PartialEq)]
pub enum Layout {
    Prefixed(Algorithm),
    Default,
}

impl Layout {
    pub const BASELINE: Self = Self::Prefixed(Algorithm::Uncompressed);

    pub fn file_name(self) -> String {
        match self {
            Self::Prefixed(algorithm) => format!("algorithm{algorithm}:data"),
            Self::Default => "data".into(),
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
