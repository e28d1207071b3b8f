//! One run of one workload on one subject, and what is measured of its steps.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use crate::metric::Metric;
use crate::sites::{Site, Subject};

pub struct Figure {
    pub step: &'static str,
    pub metric: Metric,
    pub value: f64,
}

pub fn timed<T>(work: impl FnOnce() -> Result<T>) -> Result<(Duration, T)> {
    let start = Instant::now();
    work().map(|outcome| (start.elapsed(), outcome))
}

/// The busy time of all cores together, in seconds, to a hundredth.
fn busy_seconds() -> Result<f64> {
    let stat = fs::read_to_string("/proc/stat")?;
    let ticks: Vec<f64> = stat.split_whitespace().skip(1).map_while(|n| n.parse().ok()).collect();
    // User, nice, system, and both kinds of interrupt.
    Ok([0, 1, 2, 5, 6].iter().filter_map(|&field| ticks.get(field)).sum::<f64>() / 100.0)
}

/// Each step starts with nothing cached, and is given the directory to work in.
pub struct Trial<'a> {
    subject: &'a Subject,
    site: Box<dyn Site + 'a>,
    /// The steps that are asked for, or none for all. A workload may leave others out.
    wanted: &'a [&'a str],
    /// Checks that take long are made only the first time.
    pub is_first: bool,
    pub figures: Vec<Figure>,
}

impl<'a> Trial<'a> {
    pub fn new(subject: &'a Subject, wanted: &'a [&'a str], is_first: bool) -> Result<Self> {
        Ok(Self { subject, site: subject.empty_site()?, wanted, is_first, figures: Vec::new() })
    }

    pub fn subject(&self) -> &Subject {
        self.subject
    }

    pub fn wants(&self, steps: &[&str]) -> bool {
        self.wanted.is_empty() || steps.iter().any(|step| self.wanted.contains(step))
    }

    /// Removes all that earlier steps have made.
    pub fn start_over(&mut self) -> Result<()> {
        self.site = self.subject.empty_site()?;
        Ok(())
    }

    /// Runs `steps` on mounts that are read-only.
    pub fn read_only(&mut self, steps: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        self.site.set_read_only(true);
        steps(self).inspect(|()| self.site.set_read_only(false))
    }

    fn enter(&mut self) -> Result<PathBuf> {
        let top = self.site.start()?.join(self.subject.layout.directory());
        fs::create_dir_all(&top)?;
        // Without this, the step's first sync would pay for earlier writes.
        File::open(&top)?.sync_all()?;
        Ok(top)
    }

    /// For preparing and checking.
    pub fn untimed<T>(&mut self, work: impl FnOnce(&Path) -> Result<T>) -> Result<T> {
        let outcome = work(&self.enter()?);
        let stopped = self.site.stop();
        outcome.and_then(|outcome| stopped.map(|()| outcome))
    }

    pub fn read<T>(
        &mut self,
        step: &'static str,
        work: impl FnOnce(&Path) -> Result<T>,
    ) -> Result<T> {
        self.measure(step, false, |_| Ok(()), work)
    }

    /// Measures a step that writes. Timing goes on until all is on the disk, so deferred work counts too.
    pub fn change<T>(
        &mut self,
        step: &'static str,
        work: impl FnOnce(&Path) -> Result<T>,
    ) -> Result<T> {
        self.measure(step, true, |_| Ok(()), work)
    }

    /// Like [`Self::read`], or with `changes` like [`Self::change`], after `warm_up` has filled the caches.
    pub fn measure<T>(
        &mut self,
        step: &'static str,
        changes: bool,
        warm_up: impl FnOnce(&Path) -> Result<()>,
        work: impl FnOnce(&Path) -> Result<T>,
    ) -> Result<T> {
        let top = self.enter()?;
        warm_up(&top)?;
        let (before, busy, start) = (self.site.counters()?, busy_seconds()?, Instant::now());
        let outcome = work(&top);
        let clocks = || Ok::<_, anyhow::Error>((start.elapsed(), busy_seconds()? - busy));
        let (at_return, stopped, at_rest) = (clocks()?, self.site.stop(), clocks()?);
        let outcome = outcome.and_then(|outcome| stopped.map(|()| outcome))?;
        let (time, cpu) = if changes { at_rest } else { at_return };
        let mut readings = vec![(Metric::Time, time.as_secs_f64()), (Metric::Cpu, cpu)];
        let after = self.site.counters()?.into_iter().zip(before);
        readings.extend(after.map(|((metric, after), (_, before))| (metric, after - before)));
        readings.extend(self.site.gauges(changes)?);
        readings.into_iter().for_each(|(metric, value)| self.note(step, metric, value));
        Ok(outcome)
    }

    /// Records a figure that the workload measured itself, replacing any for the same step and metric.
    pub fn note(&mut self, step: &'static str, metric: Metric, value: f64) {
        self.figures.retain(|old| (old.step, old.metric) != (step, metric));
        self.figures.push(Figure { step, metric, value });
    }

    pub fn figure(&self, step: &str, metric: Metric) -> Result<f64> {
        let found = self.figures.iter().find(|it| (it.step, it.metric) == (step, metric));
        Ok(found.with_context(|| format!("{step} has no {metric:?}"))?.value)
    }

    /// Works out the speed of a step that went through `len` bytes, and what storing them saved.
    pub fn note_length(&mut self, step: &'static str, len: u64) -> Result<()> {
        self.note(step, Metric::Speed, len as f64 / self.figure(step, Metric::Time)?);
        if let Ok(space) = self.figure(step, Metric::Space) {
            self.note(step, Metric::Saving, 100.0 * (1.0 - space / len as f64));
        }
        Ok(())
    }
}
