//! One table of medians. Its fields are the JSON.

use serde::{Deserialize, Serialize};

use super::Unit;

#[derive(Serialize, Deserialize)]
pub struct Table {
    pub title: String,
    pub rows: Vec<Row>,
    pub notes: Vec<String>,
    /// The row that each cell's `ratio` is taken against.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub baseline: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub struct Row {
    pub name: String,
    pub cells: Vec<Cell>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub goal: Option<Goal>,
}

#[derive(Serialize, Deserialize)]
pub struct Cell {
    pub column: String,
    pub unit: Unit,
    pub median: f64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ratio: Option<f64>,
    /// In the order of the runs.
    samples: Vec<f64>,
}

/// The ratio of two cells of a row, and the most that it should be.
#[derive(Serialize, Deserialize)]
pub struct Goal {
    pub name: String,
    pub ratio: f64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub limit: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub holds: Option<bool>,
}

impl Table {
    pub fn new(title: &str) -> Self {
        Self { title: title.into(), rows: Vec::new(), notes: Vec::new(), baseline: None }
    }

    pub fn add(&mut self, row: &str, column: &str, unit: Unit, value: f64) {
        let new_row = || Row { name: row.into(), cells: Vec::new(), goal: None };
        let row = find_or_push(&mut self.rows, |other| other.name == row, new_row);
        let new_cell = || Cell {
            column: column.into(),
            unit,
            median: value,
            ratio: None,
            samples: Vec::new(),
        };
        let cell = find_or_push(&mut row.cells, |cell| cell.column == column, new_cell);
        cell.samples.push(value);
        cell.median = median(cell.samples.clone());
    }

    pub fn row(&self, name: &str) -> Option<&Row> {
        self.rows.iter().find(|row| row.name == name)
    }

    pub fn columns(&self) -> Vec<&str> {
        let mut columns = Vec::new();
        for cell in self.rows.iter().flat_map(|row| &row.cells) {
            find_or_push(&mut columns, |column| *column == cell.column, || cell.column.as_str());
        }
        columns
    }

    /// Gives each time its ratio to the same column of the row `baseline`, if that was measured.
    pub fn relate_times_to(&mut self, baseline: &str) {
        let Some(row) = self.row(baseline) else { return };
        let times = row.cells.iter().filter(|cell| cell.unit == Unit::Seconds && cell.median > 0.0);
        let times: Vec<_> = times.map(|cell| (cell.column.clone(), cell.median)).collect();
        for cell in self.rows.iter_mut().flat_map(|row| &mut row.cells) {
            let base = times.iter().find(|(column, _)| *column == cell.column);
            cell.ratio = base.map(|(_, time)| cell.median / time);
        }
        self.baseline = Some(baseline.into());
    }

    /// Compares the ratio of two columns of a row with `limit`, if both were measured.
    pub fn set_goal(&mut self, row: &str, over: &str, under: &str, limit: Option<f64>) {
        let Some(row) = self.rows.iter_mut().find(|other| other.name == row) else { return };
        row.goal = row.cell(over).zip(row.cell(under)).map(|(top, bottom)| {
            let ratio = top.median / bottom.median;
            Goal {
                name: format!("{over} / {under}"),
                ratio,
                limit,
                holds: limit.map(|limit| ratio <= limit),
            }
        });
    }
}

impl Row {
    pub fn cell(&self, column: &str) -> Option<&Cell> {
        self.cells.iter().find(|cell| cell.column == column)
    }
}

impl Goal {
    pub fn show(&self) -> String {
        format!("{:.*}", if self.ratio < 2.0 { 2 } else { 1 }, self.ratio)
    }
}

impl Cell {
    /// The median, its spread unless that rounds to 0%, and its ratio. The spread is half the samples' range.
    pub fn show(&self) -> String {
        let extreme =
            |pick: fn(f64, f64) -> f64| self.samples.iter().copied().fold(self.median, pick);
        let percent = (50.0 * (extreme(f64::max) - extreme(f64::min)) / self.median.abs()).round();
        let spread = (percent.is_finite() && percent > 0.0).then(|| format!(" ±{percent}%"));
        let ratio = self.ratio.map(|ratio| format!(" ({}×)", super::unit::three_digits(ratio)));
        self.unit.show(self.median) + &spread.unwrap_or_default() + &ratio.unwrap_or_default()
    }
}

fn median(mut samples: Vec<f64>) -> f64 {
    samples.sort_by(f64::total_cmp);
    samples[(samples.len() - 1) / 2].midpoint(samples[samples.len() / 2])
}

/// Tables, rows and cells all keep the order in which they first appeared.
pub(super) fn find_or_push<T>(
    items: &mut Vec<T>,
    is_wanted: impl Fn(&T) -> bool,
    make: impl FnOnce() -> T,
) -> &mut T {
    let index = items.iter().position(is_wanted).unwrap_or(items.len());
    if index == items.len() {
        items.push(make());
    }
    &mut items[index]
}
