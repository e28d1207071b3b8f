//! Tables as small bar charts. Each has its own scale from zero, and its figures beside the bars.

use anyhow::Result;
use plotters::coord::Shift;
use plotters::prelude::*;

use super::table::{Cell, Row, Table};

const PANELS_ACROSS: usize = 3;
const MARGIN: i32 = 16;
const LINE: i32 = 18;
const NAME_WIDTH: i32 = 110;
const BAR_WIDTH: i32 = 130;
const PANEL_WIDTH: i32 = NAME_WIDTH + BAR_WIDTH + 170;
const BAR: RGBColor = RGBColor(0x3b, 0x75, 0xaf);

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;

struct Panel<'a> {
    title: &'a str,
    bars: Vec<(&'a str, &'a Cell)>,
}

/// Bars are the things compared: a row's columns where it has a goal, and else a column's rows.
fn panels(table: &Table) -> Vec<Panel<'_>> {
    fn of_row(row: &Row) -> Panel<'_> {
        Panel {
            title: &row.name,
            bars: row.cells.iter().map(|cell| (&*cell.column, cell)).collect(),
        }
    }
    if table.rows.iter().any(|row| row.goal.is_some()) {
        return table.rows.iter().map(of_row).collect();
    }
    let of_column = |title| {
        let bars = table.rows.iter().filter_map(|row| Some((&*row.name, row.cell(title)?)));
        Panel { title, bars: bars.collect() }
    };
    table.columns().into_iter().map(of_column).collect()
}

pub fn render(tables: &[&Table]) -> Result<String> {
    let (mut headings, mut placed, mut top) = (Vec::new(), Vec::new(), MARGIN);
    for table in tables.iter().filter(|table| !table.rows.is_empty()) {
        headings.push((&table.title, top));
        top += LINE * 3 / 2;
        let panels = panels(table);
        let bars = panels.iter().map(|panel| panel.bars.len()).max().unwrap_or(0);
        let height = (bars as i32 + 2) * LINE;
        let bands = panels.len().div_ceil(PANELS_ACROSS) as i32;
        for (index, panel) in panels.into_iter().enumerate() {
            let (across, down) = ((index % PANELS_ACROSS) as i32, (index / PANELS_ACROSS) as i32);
            placed.push((panel, MARGIN + across * PANEL_WIDTH, top + down * height));
        }
        top += bands * height;
    }

    let mut svg = String::new();
    let size = ((2 * MARGIN + PANELS_ACROSS as i32 * PANEL_WIDTH) as u32, top as u32);
    {
        let area = SVGBackend::with_string(&mut svg, size).into_drawing_area();
        area.fill(&WHITE)?;
        for (title, top) in headings {
            write(&area, title, 20, FontStyle::Bold, (MARGIN, top))?;
        }
        for (panel, left, top) in placed {
            draw(&area, &panel, left, top)?;
        }
        area.present()?;
    }
    Ok(svg)
}

fn draw(area: &Area, panel: &Panel, left: i32, top: i32) -> Result<()> {
    write(area, panel.title, 15, FontStyle::Bold, (left, top))?;
    let longest = panel.bars.iter().map(|(_, cell)| cell.median).fold(f64::MIN_POSITIVE, f64::max);
    for ((name, cell), line) in panel.bars.iter().zip(1..) {
        let (start, y) = (left + NAME_WIDTH, top + line * LINE);
        let end = start + (cell.median.max(0.0) / longest * f64::from(BAR_WIDTH)) as i32;
        write(area, name, 15, FontStyle::Normal, (left, y))?;
        area.draw(&Rectangle::new([(start, y - 1), (end, y + LINE - 6)], BAR.filled()))?;
        write(area, &cell.show(), 15, FontStyle::Normal, (end + 5, y))?;
    }
    Ok(())
}

fn write(area: &Area, text: &str, size: i32, style: FontStyle, at: (i32, i32)) -> Result<()> {
    Ok(area.draw(&Text::new(text, at, ("sans-serif", size, style).into_font()))?)
}
