//! Packing for a command, and reclaiming the space of files that have left their packs.

use std::fs::File;
use std::sync::Arc;

use rustix::fs::XattrFlags;
use rustix::io::Errno;

use super::place::{Place, await_outcome};
use super::{interrupt, output};
use crate::error::{Error, Result};
use crate::fs::{ControlReply, ControlRequest, Filesystem, Options, PERMIT_XATTR, ROOT};
use crate::fuse::ask_daemon;
use crate::offline::Name;
use crate::store::{Outcome, Packed, Packing};
use crate::sys::Dir;

/// Applies `packing` to the directory `name`: in this process, or in the daemon that serves it.
pub(crate) fn pack(place: &Place, name: &Name, packing: &Packing) -> Result<Packed> {
    let (route, bar) = (place.locate(name), output::progress(None));
    let progress = move |bytes| {
        bar.set_position(bytes);
        Ok(interrupt::check()?)
    };
    let outcome = if place.is_in_mount() {
        let dir = File::open(route)?;
        if let Err(errno @ Errno::ROFS) =
            rustix::fs::fsetxattr(&dir, PERMIT_XATTR, b"1", XattrFlags::empty())
        {
            return Err(errno.into());
        }
        await_outcome(&dir, ask_daemon(&dir, &ControlRequest::Pack(packing.clone()))?, &progress)
    } else {
        let fs = Filesystem::new(Dir::open(&route)?, Options::default(), Arc::default())?;
        let outcome = fs.janitor.pack(ROOT, packing, Arc::new(progress));
        fs.janitor.close_store().and(outcome)
    };
    match outcome? {
        Outcome::Packed(packed) => Ok(packed),
        other => Err(ControlReply::File(other).unexpected()),
    }
}

/// Rewrites the packs of the directory `name` that have lost members. An error says why some stay as they are.
pub(crate) fn try_to_reclaim(place: &Place, name: &Name, packing: &Packing) -> anyhow::Result<()> {
    let is_directory = place.tree.stat(name).is_ok_and(|meta| meta.kind.is_dir());
    if place.is_image() || !is_directory {
        return Ok(());
    }
    let failure = match pack(place, name, packing) {
        Ok(packed) => packed.failure,
        // The daemon reclaims the space by itself, or is too old to have packs.
        Err(Error::Denied(_) | Error::OtherVersion) => None,
        Err(error) => Some(error.to_string()),
    };
    failure.map_or(Ok(()), |failure| {
        let path = output::quoted(&place.show(name));
        anyhow::bail!("packs in {path} keep space that no file needs: {failure}")
    })
}

/// Like [`try_to_reclaim`], for a command that has done what it was asked either way.
pub(crate) fn reclaim(place: &Place, name: &Name, packing: &Packing) {
    if let Err(failure) = try_to_reclaim(place, name, packing) {
        output::complain(format_args!("warning: {failure}"));
    }
}
