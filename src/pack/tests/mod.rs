//! Pools in a temporary directory, and their members on the simulated disk.

mod crashes;
mod freeing;
mod pool;
mod v1;

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::Arc;

use super::{Content, POOL_NAME, Pool};
use crate::format::{MAX_MEMBER, Member};
use crate::storage::Members;
use crate::sys::Dir;
use crate::{Codec, Result};

/// Bytes that compress to about half, and that depend on `seed` alone.
fn digits(seed: u64, len: usize) -> Vec<u8> {
    let mut rng = fastrand::Rng::with_seed(seed);
    std::iter::repeat_with(|| rng.digit(16) as u8).take(len).collect()
}

impl Content for &[u8] {
    fn read(&mut self, offset: u64, buf: &mut [u8]) -> Result<()> {
        buf.copy_from_slice(&self[offset as usize..][..buf.len()]);
        Ok(())
    }

    fn next_data(&mut self, offset: u64) -> Result<Option<u64>> {
        Ok(Some(offset))
    }
}

struct Store {
    top: tempfile::TempDir,
    pool: Arc<Pool>,
}

impl Store {
    fn new() -> Self {
        let top = tempfile::tempdir().unwrap();
        Self { pool: Self::pool_in(&top), top }
    }

    fn pool_in(top: &tempfile::TempDir) -> Arc<Pool> {
        Arc::new(Pool::of(Arc::new(Dir::open(top.path()).unwrap()), drop))
    }

    /// As a new process would find it.
    fn reopen(&mut self) {
        self.pool = Self::pool_in(&self.top);
    }

    fn add_as(&self, owner: u32, files: &[Vec<u8>]) -> Vec<Member> {
        let mut intake = self.pool.intake(owner, Codec::Zstd(1), &|| Ok(())).unwrap();
        for bytes in files {
            match bytes.len() as u64 {
                ..=MAX_MEMBER => intake.add_small(bytes.clone().into()).unwrap(),
                size => intake.add_large(size, &mut &bytes[..]).unwrap().unwrap(),
            }
        }
        intake.finish().unwrap()
    }

    fn add(&self, files: &[Vec<u8>]) -> Vec<Member> {
        self.add_as(0, files)
    }

    fn read(&self, member: Member) -> Result<Vec<u8>> {
        let mut bytes = vec![1; member.size as usize];
        self.pool.read(member.to_bits(), 0, &mut bytes).map(|()| bytes)
    }

    fn free(&self, members: &[Member]) -> Result<()> {
        let mut gone = BTreeSet::from_iter(members.iter().filter_map(|it| it.address()));
        self.pool.collect(&mut gone, &|| Ok(()))
    }

    fn packs(&self) -> Vec<PathBuf> {
        let entries = std::fs::read_dir(self.top.path().join(POOL_NAME)).unwrap();
        let paths = entries.map(|entry| entry.unwrap().path());
        paths.filter(|path| path.file_name().unwrap().len() == 8).collect()
    }

    fn stored(&self) -> u64 {
        self.packs().iter().map(|path| path.metadata().unwrap().len()).sum()
    }
}
