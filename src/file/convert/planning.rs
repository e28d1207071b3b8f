//! Deciding how a file is converted: its steps, the space that they take, and its limits.
//!
//! | from, to | steps |
//! |---|---|
//! | plain, of 8 MiB or more, to layout 6 | Move the first window out of the header's way. The rest shows through until it is recoded |
//! | layout 6, of 8 MiB or more, to layout 6 | Give the header the new settings, and recode |
//! | any layout to plain, under 8 MiB | Rewrite as layout 0 behind a gap, fill the gap, and overwrite the header |
//! | the same with more | Go to layout 6, evacuate, write the plain bytes to their places, and overwrite the header |
//! | all others | One transaction that replaces the whole body, which keeps the inode |

use crate::error::{Error, Result};
use crate::file::BackingFile;
use crate::format::{MAX_FILE_SIZE, PAGE, Settings};
use crate::layout::{self, Goal};

/// A smaller file is converted in one go, which leaves it with no gaps.
const IN_STEPS_FROM: u64 = 8 << 20;
/// The most bytes that one commit makes plain.
const STEP_LEN: u64 = 8 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Conversion {
    To(Settings),
    Plain,
    Compact,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Step {
    /// One transaction replaces all that is stored.
    Rewrite(Settings),
    /// Like `Rewrite`, but abandoned if the file would grow. A de-duplicated file can, since only a
    /// write finds duplicates that lie far apart.
    Shrink(Settings),
    /// A header takes the place of a plain file's first window. The rest stays plain for now.
    LieOverPlain(Settings),
    /// Puts the new settings in the header. The chunks are recoded later.
    SetSettings(Settings),
    /// A maintenance pass, in many short commits.
    Pass(Goal),
    /// Resets the mark to say only "backing file". Fails if the filesystem has no extended attributes.
    ClearMark,
    /// Stores the data uncompressed, after a gap that is large enough for a copy of it.
    Stage,
    /// All but the first window is written to its place in the plain file.
    Expand,
    /// The gap or the first window is filled, and the header overwritten.
    Unwrap,
    /// Moves a packed file's data into its own inode, with these settings or plain.
    Unpack(Option<Settings>),
}

/// The disk space that a conversion needs.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Growth {
    /// The file's space before and after. For a backing file, `after` is an upper bound: its plain size.
    pub before: u64,
    pub after: u64,
    /// The temporary space needed on top of the larger of `before` and `after`.
    pub passing: u64,
}

impl Growth {
    /// Fails unless `free` bytes are enough. Running out of space half way to plain would leave the
    /// file intact, but uncompressed.
    pub fn check_fits(self, free: u64) -> Result<()> {
        match self.free_bytes_needed() {
            needed if needed <= free => Ok(()),
            needed => Err(Error::NoSpace(format!(
                "no space left on the disk: making it plain in place takes {needed} free bytes, and {free} are free"
            ))),
        }
    }

    pub fn free_bytes_needed(self) -> u64 {
        self.after.saturating_sub(self.before) + self.passing
    }
}

pub(super) struct ConversionPlan {
    pub steps: Vec<Step>,
    pub growth: Growth,
    /// The settings to go back to, if the disk fills on the way to plain.
    pub way_back: Option<Settings>,
}

/// Whether a backing file can be converted from `current` to `wanted` settings a window at a time.
fn recodes_in_steps(file: &BackingFile, current: Settings, wanted: Settings) -> Result<bool> {
    let fits = file.state()?.is_some_and(|state| u64::from(wanted.block_size()) <= state.window);
    let is_large = file.size().max(file.stored_size()?) >= IN_STEPS_FROM;
    // A rewrite goes block by block, so cold chunks would lose their better compression.
    let has_cold =
        || file.coded().map_or(Ok(None), |coded| coded.ask(|it, body| it.has_cold(body)));
    Ok(fits
        && layout::capabilities(wanted).is_incremental
        && current.dedup() == wanted.dedup()
        && (is_large || (current == wanted && has_cold()? == Some(true))))
}

fn steps_to(file: &BackingFile, wanted: Settings) -> Result<Vec<Step>> {
    let recode = Step::Pass(Goal::Recode);
    Ok(match file.settings() {
        None if file.size() >= IN_STEPS_FROM && layout::capabilities(wanted).has_plain_part => {
            vec![Step::LieOverPlain(wanted), recode]
        }
        Some(current) if recodes_in_steps(file, current, wanted)? => {
            let is_begun = current == wanted && file.is_converting()?;
            if is_begun { vec![recode] } else { vec![Step::SetSettings(wanted), recode] }
        }
        _ => vec![Step::Rewrite(wanted)],
    })
}

fn steps_to_compact(file: &BackingFile, current: Settings) -> Result<Vec<Step>> {
    Ok(vec![match recodes_in_steps(file, current, current)? {
        true => Step::Pass(Goal::Compact),
        false if current.dedup() => Step::Shrink(current),
        false => Step::Rewrite(current),
    }])
}

fn steps_to_plain(file: &BackingFile, current: Settings, data_len: u64) -> Result<Vec<Step>> {
    if file.is_staged()? {
        return Ok(vec![Step::ClearMark, Step::Unwrap]);
    }
    let mut steps = vec![Step::ClearMark];
    if data_len < IN_STEPS_FROM && file.can_grow_to(2 * file.size() + STEP_LEN) {
        steps.push(Step::Stage);
    } else {
        if file.plain_to()?.is_none() {
            let has_plain_part = layout::capabilities(current).has_plain_part;
            steps.extend(steps_to(
                file,
                if has_plain_part { current } else { Settings::default() },
            )?);
        }
        steps.extend([Step::Pass(Goal::Evacuate), Step::Expand]);
    }
    steps.push(Step::Unwrap);
    Ok(steps)
}

impl ConversionPlan {
    /// Whether the conversion runs in short steps. Deciding reads only the header, except for cold files.
    pub fn is_incremental(file: &BackingFile, conversion: Conversion) -> Result<bool> {
        let steps = match (conversion, file.settings()) {
            (Conversion::To(wanted), _) => steps_to(file, wanted)?,
            (Conversion::Compact, Some(current)) => steps_to_compact(file, current)?,
            _ => return Ok(false),
        };
        Ok(matches!(steps.last(), Some(Step::Pass(_))))
    }

    pub fn new(file: &BackingFile, conversion: Conversion) -> Result<Self> {
        let in_pages = |bytes: u64| bytes.next_multiple_of(PAGE as u64);
        // A pack is freed only once its last member has left.
        let before = if file.member().is_some() { 0 } else { in_pages(file.stored_size()?) };
        let current = file.settings();
        let is_packed = file.member().is_some();
        let (steps, after) = match (conversion, current) {
            (Conversion::Compact, _) if is_packed => (vec![], before),
            (Conversion::To(to), _) if is_packed => (vec![Step::Unpack(Some(to))], file.size()),
            (Conversion::Plain, _) if is_packed => (vec![Step::Unpack(None)], file.data_len()?),
            (Conversion::To(wanted), _) => (steps_to(file, wanted)?, file.size()),
            (Conversion::Compact, Some(current)) => (steps_to_compact(file, current)?, before),
            (Conversion::Plain, Some(current)) => {
                let data_len = file.data_len()?;
                (steps_to_plain(file, current, data_len)?, data_len)
            }
            (_, None) => {
                return Ok(Self { steps: vec![], growth: Growth::default(), way_back: None });
            }
        };
        let after = in_pages(after);
        let passing = |step: &Step| match step {
            // It may compress less well than the old form, which stays until the commit.
            Step::Rewrite(_) | Step::Shrink(_) if current.is_some_and(Settings::dedup) => after,
            Step::Rewrite(_) | Step::Shrink(_) => before,
            Step::Stage => after,
            Step::Pass(_) | Step::Expand => 2 * STEP_LEN,
            Step::Unwrap if steps.contains(&Step::Expand) => 0,
            Step::Unwrap => after.min(before),
            Step::LieOverPlain(_) | Step::SetSettings(_) | Step::ClearMark | Step::Unpack(_) => 0,
        };
        let growth =
            Growth { before, after, passing: steps.iter().map(passing).max().unwrap_or(0) };
        let way_back =
            current.filter(|_| steps.contains(&Step::Stage) || steps.contains(&Step::Expand));
        Ok(Self { steps, growth, way_back })
    }

    /// Fails if the conversion could not be finished, or could not be undone.
    pub fn check_limits(&self, file: &BackingFile) -> Result<()> {
        if self.steps.is_empty() {
            return Ok(());
        }
        if file.size() > MAX_FILE_SIZE {
            return Err(Error::TooLarge);
        }
        // In either direction the chunks lie past the plain bytes for a while.
        let has_length =
            |data_len: u64| file.can_grow_to(file.size() + data_len + data_len / 8 + STEP_LEN);
        if file.settings().is_none() && !has_length(file.size()) && !has_length(file.data_len()?) {
            return Err(Error::Unsafe(
                "skipped: it is too near the largest size of a file on this disk to be converted and turned back".into(),
            ));
        }
        Ok(())
    }
}

impl BackingFile {
    /// How many logical bytes are data, not holes.
    pub(crate) fn data_len(&self) -> Result<u64> {
        let (mut offset, mut total) = (0, 0);
        while let Some(data) = self.next_data(offset)? {
            (offset, total) = (data.end, total + data.end - data.start);
        }
        Ok(total)
    }

    fn can_grow_to(&self, len: u64) -> bool {
        self.storage.inode().is_none_or(|inode| inode.can_grow_to(len))
    }

    /// Whether the data is stored uncompressed, after a gap that is large enough for a copy of it.
    fn is_staged(&self) -> Result<bool> {
        let is_raw = |it: Settings| layout::capabilities(it).is_raw && !it.dedup();
        Ok(self.settings().is_some_and(is_raw) && self.waste()? >= self.size())
    }

    /// The end of the part that is already plain, if a conversion to plain can resume from there.
    pub(super) fn plain_to(&self) -> Result<Option<u64>> {
        let Some(coded) = self.coded().filter(|coded| coded.capabilities().has_plain_part) else {
            return Ok(None);
        };
        Ok(coded.ask(|layout, body| layout.plain_to(body, self.size()))?.flatten())
    }
}
