//! umount(8), which runs `umount.fuse.pleatfs DIR [FLAGS]` if it finds that in /sbin.

use std::ffi::OsString;
use std::path::Path;

const NAME: &str = "umount.fuse.pleatfs";

/// The mount point and the flags, if this program was run under that name.
pub(super) fn parse(arguments: &[OsString]) -> Option<(&Path, &[OsString])> {
    let [program, mountpoint, flags @ ..] = arguments else { return None };
    (Path::new(program).file_name()? == NAME).then_some((mountpoint.as_ref(), flags))
}
