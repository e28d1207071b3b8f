//! How the kernel names an inode.

/// What the kernel calls an inode in its requests. It is the inode's number, unless the kernel
/// still holds another file, or an outdated copy of this one, under that number.
pub(crate) type NodeId = u64;

pub(crate) const ROOT: NodeId = 1;
