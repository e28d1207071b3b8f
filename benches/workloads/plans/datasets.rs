//! Which layouts and data one of the report's tests covers.

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};

use crate::data::{Kind, log_lines, parse_size, show_size};
use crate::sites::Layout;
use crate::text::fill;

const REPORT_SIZES: [usize; 3] = [20 << 10, 130 << 10, 4 << 20];

#[derive(clap::Args)]
pub struct Choice {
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
    /// Use this file's bytes, truncated or repeated to each --size
    #[arg(long)]
    file: Option<PathBuf>,
}

pub struct Dataset {
    pub name: String,
    pub bytes: Vec<u8>,
}

impl Choice {
    /// Whether the user asked for certain data.
    pub fn names_data(&self) -> bool {
        self.file.is_some() || !self.data.is_empty()
    }

    /// A dataset for each size asked for, or else for each of `usual_sizes`.
    fn at_each_size(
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

    /// For the append test, which has lines of its own.
    pub fn logs(&self) -> Result<Vec<Dataset>> {
        if self.names_data() {
            return self.datasets();
        }
        Ok(self.at_each_size("log lines", &REPORT_SIZES, |size| {
            let mut lines = log_lines();
            fill(size, |log| log.extend(lines.next().unwrap_or_default().bytes()))
        }))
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
