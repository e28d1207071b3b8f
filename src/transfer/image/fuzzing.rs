//! The entry point for the fuzz target, which cannot reach the image through the public interface.

use std::sync::Arc;

use rustix::fs::FileType;

use super::{Image, MIN_SIZE};
use crate::error::Result;
use crate::storage::Storage;
use crate::store::Access;
use crate::transfer::tree::{Naming, NewEntry};
use crate::transfer::{Meta, Name, Tree, walk};

/// Opens `storage` as an image, reads and changes all in it, and adds a file. Empty storage is
/// made an image first.
pub fn exercise_image(storage: Arc<dyn Storage>) -> Result<()> {
    if storage.is_empty()? {
        Image::format(storage.clone(), MIN_SIZE)?;
    }
    let image = Image::open(storage, Access::Write)?;
    for (name, meta) in walk(&image, Name::default()).collect::<Vec<_>>() {
        if meta?.kind == FileType::RegularFile {
            let file = image.open(&name, Access::Write)?.storage;
            let data = file.next_data(0)?.unwrap_or(0);
            _ = file
                .read_at(data, &mut vec![0; (file.next_hole(data)? - data).min(1 << 16) as usize]);
            file.zero(0, file.len()? / 4)?;
            file.set_len(file.len()? / 2)?;
        }
    }
    let mut fill = |file: Arc<dyn Storage>| Ok(file.write_at(5000, &[7; 5000])?);
    let name = Name::default().join("new".as_ref());
    let naming = Naming { replace: true, sync: false };
    image.make(
        &name,
        &Meta::fresh(FileType::RegularFile, 0o644),
        NewEntry::File(&mut fill),
        naming,
    )?;
    image.commit()
}
