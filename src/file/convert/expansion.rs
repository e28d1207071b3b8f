//! Making a large file plain in steps, each of which frees the chunks that it replaces.

use crate::budget;
use crate::error::{Error, Result};
use crate::file::maintenance::Progress;
use crate::file::{BackingFile, Form};

impl BackingFile {
    /// Writes all data past the first window at its offset in the plain file. The space between the
    /// header and that data is then unused.
    pub(super) fn expand(&mut self, progress: Progress) -> Result<()> {
        let (mut from, window) = self
            .plain_to()?
            .zip(self.state()?.map(|state| state.window))
            .ok_or_else(|| Error::damaged("the plain part of the file is out of place"))?;
        while from < self.size() {
            progress(from)?;
            let start = self.next_data(from)?.map_or(from, |data| data.start / window * window);
            // The last step with data must run to the end of the file: once no chunk is left, the
            // header's copy follows the plain part, which then cannot grow.
            let next = start + (budget::batch() as u64).next_multiple_of(window);
            let end = self.next_data(next)?.map_or(self.size(), |_| next);
            let (mut data, mut offset) = (Vec::new(), from);
            while let Some(run) = self.next_data(offset)?.filter(|run| run.start < end) {
                offset = run.end.min(end);
                let mut bytes = vec![0; (offset - run.start) as usize];
                self.read_at(run.start, &mut bytes)?;
                data.push((run.start, bytes));
                if offset == end {
                    break;
                }
            }
            if let Form::Coded(coded) = &mut self.form {
                coded.expand(from..end, data)?;
            }
            from = end;
        }
        self.settle()
    }
}
