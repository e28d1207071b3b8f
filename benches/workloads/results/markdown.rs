//! A table as Markdown, padded so that it reads well in a terminal too.

use super::table::{Cell, Row, Table};

pub fn render(table: &Table) -> String {
    let mut paragraphs = vec![format!("### {}", table.title)];
    if !table.rows.is_empty() {
        paragraphs.push(align(&grid(table)));
    }
    paragraphs.extend(table.baseline.iter().map(|row| format!("In brackets: time over {row}'s.")));
    paragraphs.extend(table.notes.iter().cloned());
    paragraphs.join("\n\n") + "\n\n"
}

fn grid(table: &Table) -> Vec<Vec<String>> {
    let columns = table.columns();
    let mut heading = [&[""], &columns[..]].concat();
    if let Some(goal) = table.rows.iter().find_map(|row| row.goal.as_ref()) {
        heading.extend([&goal.name, "at most", "holds"]);
    }
    let line = |row: &Row| {
        let mut line = vec![row.name.clone()];
        line.extend(
            columns.iter().map(|column| row.cell(column).map(Cell::show).unwrap_or_default()),
        );
        if let Some(goal) = &row.goal {
            let verdict = if goal.holds { "yes" } else { "**no**" };
            line.extend([
                format!("{:.2}", goal.ratio),
                format!("{:?}", goal.limit),
                verdict.into(),
            ]);
        }
        line.resize(heading.len(), String::new());
        line
    };
    let top = heading.iter().map(ToString::to_string).collect();
    [top].into_iter().chain(table.rows.iter().map(line)).collect()
}

fn align(grid: &[Vec<String>]) -> String {
    let mut lines = vec![String::from("|"); grid.len()];
    let mut rule = String::from("|");
    for column in 0..grid[0].len() {
        let width = grid.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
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
    lines.insert(1, rule);
    lines.join("\n")
}
