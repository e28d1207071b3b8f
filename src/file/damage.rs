//! What a check finds.

use std::ops::Range;

use crate::error::Error;

/// One fault in a backing file.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[non_exhaustive]
pub struct Damage {
    /// The logical bytes that cannot be read. `None` if the fault lies in no particular bytes: the
    /// reason then says whether it blocks the whole file, as a damaged header does.
    pub logical: Option<Range<u64>>,
    /// What is wrong.
    pub reason: String,
    /// The file may have had later writes, or a greater length, so that more is lost than the listed bytes.
    pub is_length_unknown: bool,
}

impl Damage {
    pub(crate) fn new(logical: Option<Range<u64>>, error: &Error) -> Self {
        let reason =
            if let Error::Damaged(reason) = error { reason.clone() } else { error.to_string() };
        Self { logical, reason, is_length_unknown: false }
    }

    /// For a message. `fate` is what has become of the bytes, as in "zero-filled".
    pub(crate) fn describe(&self, fate: &str) -> String {
        match &self.logical {
            Some(Range { start, end }) => {
                format!("bytes {start}..{end} are {fate}: {}", self.reason)
            }
            None => format!("damaged: {}", self.reason),
        }
    }

    pub(super) fn blocking(error: &Error) -> Self {
        let mut damage = Self::new(None, error);
        damage.reason += ", so the file does not open";
        damage
    }
}

/// Whether `damage` covers the byte at `logical`. The list must be in the order that a check returns.
pub(super) fn is_listed(damage: &[Damage], logical: u64) -> bool {
    let is_before = |fault: &Damage| fault.logical.as_ref().is_none_or(|lost| lost.end <= logical);
    let next = damage.get(damage.partition_point(is_before));
    next.and_then(|fault| fault.logical.as_ref()).is_some_and(|lost| lost.contains(&logical))
}
