//! Measurements, gathered into tables of medians and written as Markdown, JSON and SVG.

pub mod chart;
pub mod markdown;
mod table;
mod unit;

use std::fs;
use std::io::{self, Write};
use std::path::Path;

use anyhow::{Context, Result};

pub use self::table::Table;
use self::table::{Row, find_or_push};
pub use self::unit::Unit;

#[derive(Default)]
pub struct Results {
    tables: Vec<Table>,
}

impl Results {
    /// The table with this title, made if it is new.
    pub fn table(&mut self, title: &str) -> &mut Table {
        find_or_push(&mut self.tables, |table| table.title == title, || Table::new(title))
    }

    pub fn find(&self, title: &str) -> Result<&Table> {
        let table = self.tables.iter().find(|table| table.title == title);
        table.with_context(|| format!("there is no table {title:?}"))
    }

    pub fn row(&self, name: &str) -> Result<&Row> {
        let row = self.tables.iter().find_map(|table| table.row(name));
        row.with_context(|| format!("there is no row {name:?}"))
    }

    /// Adds the tables of `other`, with `suffix` after their titles.
    pub fn take(&mut self, mut other: Self, suffix: &str) {
        other.tables.iter_mut().for_each(|table| table.title += suffix);
        self.tables.append(&mut other.tables);
    }

    /// What was published under `name`.
    pub fn load(name: &Path) -> Result<Self> {
        let path = name.with_extension("json");
        let json = fs::read(&path).with_context(|| format!("cannot read {path:?}"))?;
        Ok(Self { tables: serde_json::from_slice(&json)? })
    }

    /// Prints the tables, and writes `name` with each of the three extensions.
    pub fn publish(mut self, name: &Path) -> Result<()> {
        self.tables.retain(|table| !table.rows.is_empty() || !table.notes.is_empty());
        let markdown: String = self.tables.iter().map(markdown::render).collect();
        io::stdout().write_all(markdown.as_bytes())?;
        let json = serde_json::to_string_pretty(&self.tables)? + "\n";
        let svg = chart::render(&Vec::from_iter(&self.tables))?;
        name.parent().map(fs::create_dir_all).transpose()?;
        for (extension, content) in [("md", markdown), ("json", json), ("svg", svg)] {
            let path = name.with_extension(extension);
            fs::write(&path, content).with_context(|| format!("cannot write {path:?}"))?;
        }
        eprintln!("Wrote {}.md, .json and .svg", name.display());
        Ok(())
    }
}
