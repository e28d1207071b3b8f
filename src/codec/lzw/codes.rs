//! The codes that encoder and decoder agree on.

/// The code that empties the dictionary. Those below it stand for single bytes.
pub(super) const CLEAR: u16 = 256;

/// The code of the first phrase learned.
pub(super) const FIRST_PHRASE: usize = 257;

/// One more than the largest code.
pub(super) const CODE_LIMIT: usize = 1 << 16;
