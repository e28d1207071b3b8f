//! How encoding and decoding can fail.

use std::cmp::Ordering;

/// Why a stream could not be decoded.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum CodecError {
    /// The stream ended before the output was full.
    #[error("compressed data holds fewer bytes than expected")]
    TooShort,
    /// The stream goes on past the end of the output.
    #[error("compressed data holds more bytes than expected")]
    TooLong,
    /// The stream breaks a rule of its format. The text is for people, and may change.
    #[error("compressed data is malformed: {0}")]
    Malformed(&'static str),
}

impl CodecError {
    pub(super) fn check_length(actual: usize, expected: usize) -> Result<(), Self> {
        match actual.cmp(&expected) {
            Ordering::Less => Err(Self::TooShort),
            Ordering::Equal => Ok(()),
            Ordering::Greater => Err(Self::TooLong),
        }
    }
}

/// An encoder stopped without finishing its stream, and may have left part of it in the output.
pub(super) struct GaveUp;
