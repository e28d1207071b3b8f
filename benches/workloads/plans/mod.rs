//! What is compared with what, and which tables come of it.

mod datasets;
pub mod page;
pub mod peers;
pub mod report;
pub mod resources;

use std::num::NonZeroU32;
use std::path::PathBuf;

use anyhow::{Context, Result};

use crate::metric::Metric;
use crate::results::Table;
use crate::sites::Subject;
use crate::trial::{Figure, Trial};
use crate::work::patience::TooSlow;

/// The options of every benchmark that makes its own mounts.
#[derive(Clone, clap::Args)]
pub struct Common {
    /// More options for pleatfs mount
    #[arg(long, value_name = "TEXT", default_value = "", allow_hyphen_values = true)]
    mount_options: String,
    /// Where to put the Markdown, JSON and SVG files
    #[arg(long, value_name = "DIR", default_value = "target/bench-results")]
    output: PathBuf,
}

impl Common {
    fn mount_options(&self, more: &[&str]) -> Vec<String> {
        self.mount_options.split_whitespace().chain(more.iter().copied()).map(Into::into).collect()
    }
}

/// A step, what was measured of it, and the title that this gets.
type Heading<'a> = (&'a str, Metric, &'a str);

/// The figures of each subject, in the order of the runs.
#[derive(Default)]
struct Measured {
    figures: Vec<(String, Figure)>,
    notes: Vec<String>,
}

impl Measured {
    /// Runs `workload` on each of `subjects`. The order rotates from run to run.
    fn take(
        &mut self,
        subjects: &[Subject],
        runs: NonZeroU32,
        wanted: &[&str],
        workload: impl Fn(&mut Trial) -> Result<()>,
    ) -> Result<&mut Self> {
        let mut order: Vec<&Subject> = subjects.iter().collect();
        for run in 0..runs.get() {
            for subject in order.clone() {
                let mut trial = Trial::new(subject, wanted, run == 0)?;
                match workload(&mut trial) {
                    Err(error) if error.is::<TooSlow>() => {
                        self.notes.push(format!("Skipped {}: {error}.", subject.name));
                        order.retain(|other| other.name != subject.name);
                        continue;
                    }
                    other => other.with_context(|| subject.name.clone())?,
                }
                let named = |figure| (subject.name.clone(), figure);
                self.figures.extend(trial.figures.into_iter().map(named));
            }
            let shift = order.len().min(1);
            order.rotate_left(shift);
        }
        Ok(self)
    }

    fn samples(&self, step: &str, metric: Metric) -> impl Iterator<Item = (&str, f64)> {
        let matching =
            self.figures.iter().filter(move |(_, it)| (it.step, it.metric) == (step, metric));
        matching.map(|(subject, figure)| (&**subject, figure.value))
    }

    /// Adds a row with a cell for each subject.
    fn add_row(&self, table: &mut Table, (step, metric, title): Heading) {
        for (subject, value) in self.samples(step, metric) {
            table.add(title, subject, metric.unit(), value);
        }
    }

    /// Adds a row for each subject, with these columns.
    fn add_columns(&self, table: &mut Table, columns: &[Heading]) {
        for &(step, metric, title) in columns {
            for (subject, value) in self.samples(step, metric) {
                table.add(subject, title, metric.unit(), value);
            }
        }
        table.notes.extend(self.notes.iter().cloned());
    }
}

/// The figures of one workload, with all its steps.
fn compare(
    subjects: &[Subject],
    runs: NonZeroU32,
    workload: impl Fn(&mut Trial) -> Result<()>,
) -> Result<Measured> {
    let mut measured = Measured::default();
    measured.take(subjects, runs, &[], workload)?;
    Ok(measured)
}
