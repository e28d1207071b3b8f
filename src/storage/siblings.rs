//! The other files of a directory, among which a packed file has its bytes.

use std::sync::Arc;

use super::Storage;
use crate::error::Result;

/// It is public so that the tests can simulate it, and is no part of the released interface.
#[doc(hidden)]
pub trait Siblings: Send + Sync {
    /// The pack with this id, unless it is gone.
    fn pack(&self, id: u64) -> Result<Option<Arc<dyn Storage>>>;

    /// What the mark has said of this file of `len` zeros, if it is a member that a copy has left without one.
    fn unmarked_member(&self, len: u64) -> Result<Option<u128>>;
}
