//! The one run behind docs/benchmarks.md and the README's table.
//!
//! A page names what it wants in a comment, and all up to the next `<!-- end -->` is replaced:
//!
//! ```text
//! <!-- table: TITLE | COLUMN; COLUMN | ROW; ROW -->    a list that is left out or empty means all
//! <!-- rows: ROW = LABEL; ROW = LABEL -->              the medians of rows from any table
//! ```

use std::fs;
use std::num::NonZeroU32;
use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use clap::Parser;

use super::peers::{self, CLONE, COLD, Group, LARGE, ON_EXT4, PACKED, SMALL, STREAMS, SUSTAINED};
use super::report::{OnScratch, Setting};
use super::resources;
use crate::inputs::repository;
use crate::results::{Results, Table, chart, markdown};

const END: &str = "<!-- end -->";
const PAGES: [&str; 2] = ["docs/benchmarks.md", "README.md"];
const CHART: &str = "docs/charts/database-uncached.svg";
const CHARTED_TABLES: [&str; 2] =
    ["Database: text, 4 MiB, as in the report", "Forced space: text, 4 MiB, as in the report"];

const SPACE_CHART: &str = "docs/charts/space.svg";
/// Its rows, and their labels.
const CHARTED_SPACE: [(&str, &str); 6] = [
    ("space for it", "source code, in one file"),
    ("space for that", "machine code"),
    ("space for the packed tree", "a source tree of 10,000 files"),
    ("space for three projects' node_modules", "three projects' node_modules"),
    ("space for seven dumps of 40 MB", "seven nightly dumps"),
    ("space for its cluster", "a PostgreSQL database"),
];

const PEERS: [&str; 3] = ["ext4", "btrfs", "pleatfs"];

/// A title and its rows.
type PeerTable = (&'static str, Group);
const BESIDE_PEERS: [PeerTable; 8] = [
    ("Streams", STREAMS),
    ("Large files", LARGE),
    ("Cold data", COLD),
    ("Sustained changes", SUSTAINED),
    ("Small files", SMALL),
    ("A working tree", CLONE),
    ("Packed files", PACKED),
    ("Beside ext4", ON_EXT4),
];

#[derive(clap::Args)]
pub struct Options {
    /// The rounds of each workload
    #[arg(long, value_name = "N", default_value = "5")]
    runs: NonZeroU32,
    /// Measure nothing, and use the figures that the last run left in the output directory
    #[arg(long)]
    redraw: bool,
    /// Measure only this table beside a peer, and keep the other figures of the last run
    #[arg(long, value_name = "TITLE", conflicts_with = "redraw")]
    only: Option<String>,
    /// Where all figures of the run go, as docs.md, .json and .svg
    #[arg(long, value_name = "DIR", default_value = "target/bench-results")]
    output: PathBuf,
}

impl Options {
    pub fn run(self) -> Result<()> {
        let name = self.output.join("docs");
        if let Some(title) = &self.only {
            let mut results = Results::load(&name)?;
            let table = BESIDE_PEERS.iter().find(|table| table.0 == title);
            self.measure_beside_peer(table.context("there is no such table")?, &mut results)?;
            results.publish(&name)?;
        } else if !self.redraw {
            self.measure()?.publish(&name)?;
        }
        let results = Results::load(&name)?;
        for page in PAGES.map(|page| repository().join(page)) {
            let text =
                fill(&fs::read_to_string(&page)?, &results).with_context(|| format!("{page:?}"))?;
            fs::write(&page, text)?;
        }
        fs::write(repository().join(SPACE_CHART), space_chart(&results)?)?;
        let tables =
            CHARTED_TABLES.iter().map(|title| results.find(title)).collect::<Result<Vec<_>>>()?;
        Ok(fs::write(repository().join(CHART), chart::render(&tables)?)?)
    }

    /// Parses `words` as the options of another plan, with this run's `--runs`.
    fn options<T: Parser>(&self, words: &str) -> T {
        T::parse_from(format!("- --runs {} {words}", self.runs).split(' '))
    }

    fn measure_beside_peer(
        &self,
        &(title, group): &PeerTable,
        results: &mut Results,
    ) -> Result<()> {
        let options: peers::Options = self.options(&format!(
            "--peers {} --only {}",
            PEERS.join(","),
            group.names().join(",")
        ));
        let (measured, table) = (options.measure()?, results.table(title));
        *table = Table::new(title);
        group.tabulate(&measured, table, |_| true);
        Ok(())
    }

    fn measure(&self) -> Result<Results> {
        let mut results = Results::default();
        BESIDE_PEERS.iter().try_for_each(|table| self.measure_beside_peer(table, &mut results))?;
        let commands = self
            .options::<peers::Options>("--peers ext4 --only convert,compress,moves")
            .measure()?;
        peers::tabulate_commands(&commands, results.table("Commands"));

        for tests in ["sequential,database --data text --size 4M", "append --size 130K"] {
            let words = format!("--algorithms 0,1,2,3,4,5,6 --only {tests}");
            self.options::<OnScratch>(&words).measure(|setting, _, tables| {
                results.take(
                    tables,
                    if setting == Setting::Report { ", as in the report" } else { "" },
                );
                Ok(())
            })?;
        }
        for parts in [
            "formats --size 64M --algorithms 0,1,2,3,4,5,6",
            "memory,listing --memory-size 256M --files 50000 --algorithms 1,3,5,default",
        ] {
            results.take(
                self.options::<resources::Options>(&format!("--only {parts}")).measure()?,
                "",
            );
        }
        Ok(results)
    }
}

fn space_chart(results: &Results) -> Result<String> {
    let mut table = Table::new("Space on the disk; less is better");
    for (name, label) in CHARTED_SPACE {
        let row = results.row(name)?;
        for cell in PEERS.iter().filter_map(|peer| row.cell(peer)) {
            table.add(label, &cell.column, cell.unit, cell.median);
        }
        table.set_goal(label, "pleatfs", "btrfs", None);
    }
    chart::render(&[&table])
}

fn fill(page: &str, results: &Results) -> Result<String> {
    let (mut filled, mut rest) = (String::new(), page);
    while let Some((before, after)) = rest.split_once("<!-- ") {
        let (request, after) = after.split_once(" -->").context("a comment has no end")?;
        let grid = answer(request, results).with_context(|| format!("cannot make {request:?}"))?;
        filled += &format!("{before}<!-- {request} -->\n{grid}\n{END}");
        rest = after.split_once(END).with_context(|| format!("{request:?} has no {END}"))?.1;
    }
    Ok(filled + rest)
}

fn list(text: &str) -> Vec<&str> {
    text.split(';').map(str::trim).filter(|item| !item.is_empty()).collect()
}

fn answer(request: &str, results: &Results) -> Result<String> {
    match request.split_once(':') {
        Some(("table", parts)) => {
            let mut parts = parts.split('|').map(str::trim);
            let [title, columns, rows] = [(); 3].map(|()| parts.next().unwrap_or_default());
            markdown::excerpt(results.find(title)?, &list(columns), &list(rows))
        }
        Some(("rows", rows)) => {
            let labelled = list(rows).into_iter().map(|row| {
                let (name, label) = row.rsplit_once(" = ").unwrap_or((row, row));
                Ok((label, results.row(name)?))
            });
            Ok(markdown::medians(&labelled.collect::<Result<Vec<_>>>()?, &PEERS))
        }
        _ => bail!("it asks for neither a table nor rows"),
    }
}
