//! SQLite: 500 transactions of 5 updates, on 100,000 rows of 560 bytes.

use std::fmt::Write;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use fastrand::Rng;

use super::large;
use crate::inputs;
use crate::scratch::Scratch;
use crate::trial::Trial;

const ROW: usize = 560;
const STEPS: [&str; 4] = ["sqlite:delete", "sqlite:truncate", "sqlite:persist", "sqlite:wal"];

pub struct Sqlite {
    database: PathBuf,
    updates: PathBuf,
    /// The hash of its rows after the updates.
    expected: String,
}

impl Sqlite {
    pub fn prepare(scratch: &Scratch, data: &Path) -> Result<Self> {
        let mut text = inputs::start_of(data, 100_000 * ROW)?;
        text.iter_mut().filter(|byte| !byte.is_ascii_graphic()).for_each(|byte| *byte = b' ');
        let rows: Vec<&[u8]> = text.chunks(ROW).collect();
        let (database, imported) = (scratch.join("sqlite"), scratch.join("rows"));
        fs::write(&imported, rows.join(&b'\n'))?;
        let import = format!(".import '{}' t", imported.display());
        run!(
            "sqlite3",
            database,
            "CREATE TABLE t (body TEXT)",
            ".mode ascii",
            r".separator \t \n",
            import
        )?;

        let (mut rng, mut script) = (Rng::with_seed(8), String::new());
        for _ in 0..500 {
            script += "BEGIN;\n";
            for [from, to] in [(); 5].map(|()| [(); 2].map(|()| rng.usize(1..=rows.len()))) {
                let body = format!("(SELECT body FROM t WHERE rowid = {from})");
                writeln!(script, "UPDATE t SET body = {body} WHERE rowid = {to};")?;
            }
            script += "COMMIT;\n";
        }
        let updates = inputs::store(scratch.join("updates"), script.as_bytes())?;
        let copy = scratch.join("updated");
        fs::copy(&database, &copy)?;
        update(&copy, &updates, "off", "off")?;
        Ok(Self { database, updates, expected: run!("sqlite3", copy, ".sha3sum")? })
    }

    pub fn run(&self, trial: &mut Trial) -> Result<()> {
        for step in STEPS {
            let mode = step.trim_start_matches("sqlite:");
            trial.start_over()?;
            trial.untimed(|top| large::copy(&self.database, &top.join("db")))?;
            trial.change(step, |top| update(&top.join("db"), &self.updates, mode, "full"))?;
            if trial.is_first {
                let hash = trial.untimed(|top| run!("sqlite3", top.join("db"), ".sha3sum"))?;
                ensure!(hash == self.expected, "the database has wrong rows");
            }
        }
        Ok(())
    }
}

fn update(database: &Path, updates: &Path, journal: &str, syncs: &str) -> Result<()> {
    let pragmas = format!("PRAGMA journal_mode = {journal}; PRAGMA synchronous = {syncs}");
    run!("sqlite3 -bail", database, pragmas, format!(".read '{}'", updates.display())).map(drop)
}
