//! Tables as Markdown.

use anyhow::{Context, Result};

use super::table::{Cell, Row, Table};

type Grid = Vec<Vec<String>>;

/// The whole table, padded so that it reads well in a terminal too.
pub fn render(table: &Table) -> String {
    let mut paragraphs = vec![format!("### {}", table.title)];
    if !table.rows.is_empty() {
        paragraphs.push(draw(&grid(&Vec::from_iter(&table.rows), &table.columns(), true), true));
    }
    paragraphs.extend(table.baseline.iter().map(|row| format!("In brackets: time over {row}'s.")));
    paragraphs.extend(table.notes.iter().cloned());
    paragraphs.join("\n\n") + "\n\n"
}

/// These columns and rows, or all if none are named, with ratios and no goals.
pub fn excerpt(table: &Table, columns: &[&str], rows: &[&str]) -> Result<String> {
    let (all, mut chosen) = (table.columns(), Vec::new());
    for column in columns {
        all.iter()
            .find(|known| *known == column)
            .with_context(|| format!("no column {column:?}"))?;
    }
    for row in rows {
        chosen.push(table.row(row).with_context(|| format!("no row {row:?}"))?);
    }
    chosen.extend(table.rows.iter().filter(|_| rows.is_empty()));
    Ok(draw(&grid(&chosen, if columns.is_empty() { &all } else { columns }, false), false))
}

/// A row for each label, with nothing but its medians in these columns.
pub fn medians(rows: &[(&str, &Row)], columns: &[&str]) -> String {
    let heading = [&[""], columns].concat().iter().map(ToString::to_string).collect();
    let line = |(label, row): &(&str, &Row)| {
        let median = |column: &&str| row.cell(column).map(|cell| cell.unit.show(cell.median));
        [label.to_string()]
            .into_iter()
            .chain(columns.iter().map(|it| median(it).unwrap_or_default()))
            .collect()
    };
    draw(&[heading].into_iter().chain(rows.iter().map(line)).collect(), false)
}

fn grid(rows: &[&Row], columns: &[&str], with_limits: bool) -> Grid {
    let mut ratios = Vec::new();
    for goal in rows.iter().filter_map(|row| row.goal.as_ref()) {
        if !ratios.contains(&goal.name.as_str()) {
            ratios.push(goal.name.as_str());
        }
    }
    let mut heading = [&[""], columns, &ratios].concat();
    if with_limits && !ratios.is_empty() {
        heading.extend(["at most", "holds"]);
    }
    let line = |row: &&Row| {
        let mut line = vec![row.name.clone()];
        line.extend(
            columns.iter().map(|column| row.cell(column).map(Cell::show).unwrap_or_default()),
        );
        if let Some(goal) = &row.goal {
            let under =
                |ratio: &&str| if *ratio == goal.name { goal.show() } else { String::new() };
            line.extend(ratios.iter().map(under));
            line.extend(goal.limit.map(|limit| format!("{limit:?}")));
            line.extend(goal.holds.map(|holds| if holds { "yes" } else { "**no**" }.into()));
        }
        line.resize(heading.len(), String::new());
        line
    };
    let top = heading.iter().map(ToString::to_string).collect();
    [top].into_iter().chain(rows.iter().map(line)).collect()
}

fn draw(grid: &Grid, is_padded: bool) -> String {
    let mut lines = vec![String::from("|"); grid.len()];
    let mut rule = String::from("|");
    for column in 0..grid.first().map_or(0, Vec::len) {
        let widths = grid.iter().map(|row| row[column].chars().count());
        let width = widths.max().filter(|_| is_padded).unwrap_or(1);
        for (line, row) in lines.iter_mut().zip(grid) {
            let text = &row[column];
            *line += &if column == 0 {
                format!(" {text:<width$} |")
            } else {
                format!(" {text:>width$} |")
            };
        }
        rule += &"-".repeat(width + 1);
        rule += if column == 0 { "-|" } else { ":|" };
    }
    lines.insert(grid.len().min(1), rule);
    lines.join("\n")
}
