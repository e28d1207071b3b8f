//! The entry point for the fuzz target, which cannot reach a pack through the public interface.

use std::sync::Arc;

use super::Pack;
use super::write::PackWriter;
use crate::codec::Codec;
use crate::error::Result;
use crate::storage::MemoryStorage;

/// A pack of several members and chunks.
pub fn sample_pack(codec: Codec) -> Result<Vec<u8>> {
    let mut writer = PackWriter::default();
    for n in 0..40 {
        writer.add(
            format!("{n}.txt").as_ref(),
            format!("line {n}\n").repeat(10 * n + 1).as_bytes(),
        )?;
    }
    Ok(writer.finish(codec, 0, u64::MAX, &|| Ok(()))?.0)
}

/// Opens `bytes` as a pack, and reads its members. Returns how many faults a check of them finds.
pub fn exercise_pack(bytes: &[u8]) -> Result<usize> {
    let (pack, mut members) = (Pack::open(Arc::new(MemoryStorage::new(bytes.into())))?, Vec::new());
    pack.each_member(|_, member| members.push(member))?;
    let faults = members.into_iter().take(64).map(|member| {
        _ = pack.read(member, 0, &mut vec![0; member.size as usize]);
        pack.check(member).len()
    });
    Ok(faults.sum())
}
