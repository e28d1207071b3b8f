//! `pleatfs status --prometheus`, in Prometheus's text format.

use std::io;

use crate::cli::output::print;
use crate::console::quoted;
use crate::daemon::{Condition, Standing};
use crate::fs::MountReport;

/// Its name, its help text and its value.
type Metric = (&'static str, &'static str, fn(&Standing) -> Option<u64>);

fn report(standing: &Standing) -> Option<&MountReport> {
    if let Condition::Running(report) = &standing.condition { Some(report) } else { None }
}

const METRICS: [Metric; 16] = [
    ("up", "Whether its daemon answers.", |it| Some(report(it).is_some().into())),
    ("status", "The exit code of pleatfs status, which is 0 if all is well.", |it| {
        Some(it.verdict().1.into())
    }),
    ("files", "Its regular files.", |it| Some(it.tally?.files)),
    ("logical_size_bytes", "What it holds.", |it| Some(it.tally?.logical_size)),
    ("disk_after_bytes", "What it takes of the disk.", |it| Some(it.tally?.disk_after)),
    ("shared_bytes", "The equal data that takes no space.", |it| Some(it.tally?.shared)),
    ("with_parity_bytes", "The data that parity covers.", |it| Some(it.tally?.with_parity)),
    ("available_bytes", "The free space of its disk.", |it| report(it)?.available),
    ("uncompress_needs_bytes", "The free space that uncompress takes.", |it| {
        Some(it.tally?.needed_to_uncompress())
    }),
    ("uncompress_fits", "Whether that much is free.", |it| it.uncompress_fits().map(u64::from)),
    ("counted_timestamp_seconds", "When its files were added up.", |it| Some(it.tally?.counted_at)),
    ("unsaved_bytes", "The writes that only the daemon has.", |it| Some(report(it)?.unsaved_bytes)),
    ("damaged_files", "The files that are known to be damaged.", |it| {
        Some(report(it)?.troubles.damaged.len() as u64)
    }),
    ("lost_files", "The files that have lost writes.", |it| Some(report(it)?.lost.len() as u64)),
    ("healed_total", "The packs that have been healed.", |it| Some(report(it)?.healed)),
    ("errors_total", "The errors that were logged.", |it| Some(report(it)?.troubles.error_count)),
];

pub(super) fn print_metrics(findings: &[Standing]) -> io::Result<()> {
    for (name, help, value) in METRICS {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        print(format_args!("# HELP pleatfs_{name} {help}\n# TYPE pleatfs_{name} {kind}"))?;
        for (finding, value) in findings.iter().filter_map(|it| Some((it, value(it)?))) {
            let path = quoted(&finding.mountpoint).replace('\\', r"\\").replace('"', r#"\""#);
            print(format_args!("pleatfs_{name}{{path=\"{path}\"}} {value}"))?;
        }
    }
    Ok(())
}
