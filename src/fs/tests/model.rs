//! Random requests, background work, packing, freezes and write errors, beside a model.
//!
//! `PLEATFS_MODEL_SEED` replays one seed, and `PLEATFS_MODEL_SEEDS` says how many to try.

use std::collections::BTreeMap;
use std::time::Duration;

use fastrand::Rng;
use rustix::fs::RenameFlags;
use rustix::io::Errno;

use super::rig::{Rig, SECOND, Store, fail_writes, me, text};
use crate::error::{Error, Result};
use crate::fs::{Changes, ControlReply, ControlRequest, Effect, Handle, ROOT};

const NAMES: [&str; 8] = ["a", "algorithm2:d", "algorithm3:e", "algorithm5:f", "b", "c", "g", "h"];

#[derive(Default)]
struct ModelFile {
    bytes: Vec<u8>,
    writer: Option<Handle>,
}

struct Run {
    store: Store,
    rig: Rig,
    rng: Rng,
    files: BTreeMap<&'static str, ModelFile>,
    is_failing: bool,
    /// The store's files as they were at the freeze.
    frozen: Option<BTreeMap<&'static str, Vec<u8>>>,
}

impl Run {
    fn stored(&self) -> BTreeMap<&'static str, Vec<u8>> {
        NAMES
            .into_iter()
            .filter_map(|name| Some((name, std::fs::read(self.store.path(name)).ok()?)))
            .collect()
    }

    fn assert_all_is_stored(&self) {
        assert!(self.stored().keys().eq(self.files.keys()));
        for (name, file) in &self.files {
            assert!(self.store.get(name) == file.bytes, "the store lacks writes to {name}");
        }
    }

    fn write(&mut self, name: &'static str) -> Result<()> {
        let writer = match self.files.get(name) {
            None => self.rig.create(name)?,
            Some(file) => file.writer.map_or_else(|| self.rig.open(name, true), Ok)?,
        };
        let file = self.files.entry(name).or_default();
        file.writer = Some(writer);
        let (offset, most) =
            (self.rng.usize(..file.bytes.len() + 5000), [100, 9000, 200_000][self.rng.usize(..3)]);
        let data = text(self.rng.u64(..), self.rng.usize(1..most));
        self.rig.write(writer, offset as u64, &data)?;
        file.bytes.resize(file.bytes.len().max(offset + data.len()), 0);
        file.bytes[offset..][..data.len()].copy_from_slice(&data);
        Ok(())
    }

    fn truncate(&mut self, name: &'static str) -> Result<()> {
        let (id, size) = (self.rig.id(name), self.rng.u64(..100_000));
        let changes = Changes {
            size: Some(size),
            mode: None,
            uid: None,
            gid: None,
            accessed: None,
            modified: None,
            changed: None,
            drop_privileges: false,
        };
        self.rig.kernel.send_writes(id);
        self.rig.fs.attempt(Effect::Change, |fs| fs.metadata.setattr(id, me(), changes))?;
        self.files.get_mut(name).unwrap().bytes.resize(size as usize, 0);
        Ok(())
    }

    fn rename(&mut self, from: &'static str, to: &'static str) -> Result<()> {
        let rename = |fs: &crate::fs::Filesystem| {
            fs.names.rename(
                (ROOT, from.as_ref()),
                (ROOT, to.as_ref()),
                RenameFlags::empty(),
                (me(), <_>::default()),
            )
        };
        self.rig.fs.attempt(Effect::Change, rename)?;
        let moved = self.files.remove(from).unwrap();
        let replaced = self.files.insert(to, moved);
        self.close(replaced.and_then(|file| file.writer))
    }

    fn close(&self, writer: Option<Handle>) -> Result<()> {
        writer.map_or(Ok(()), |writer| self.rig.close(writer))
    }

    fn freeze_or_thaw(&mut self) -> Result<()> {
        if let Some(before) = self.frozen.take() {
            assert!(before == self.stored(), "the store has changed during a freeze");
            return self.rig.ask(ControlRequest::Thaw).map(drop);
        }
        let reply = self.rig.ask(ControlRequest::Freeze)?;
        self.frozen = Some(self.stored());
        match reply {
            ControlReply::Frozen(None) => self.assert_all_is_stored(),
            other => assert!(self.is_failing, "{other:?}"),
        }
        Ok(())
    }

    fn step(&mut self) -> Result<()> {
        let (name, other) = (self.rng.choice(NAMES).unwrap(), self.rng.choice(NAMES).unwrap());
        match (self.rng.u8(..32), self.files.get_mut(name)) {
            (0..3, _) => _ = self.rig.pass(Duration::from_millis(self.rng.u64(..3000))),
            (3, _) => _ = self.rig.pass(self.rng.u32(..60) * SECOND),
            (4, _) => self.freeze_or_thaw()?,
            (5..9, _) if self.frozen.is_some() => self.freeze_or_thaw()?,
            (5, _) => {
                self.rig.ask(ControlRequest::SyncAll)?;
                self.assert_all_is_stored();
            }
            (6..9, _) => {
                let errno =
                    self.rng.choice([Errno::NOSPC, Errno::IO]).filter(|_| self.rng.u8(..3) == 0);
                self.is_failing = errno.is_some();
                fail_writes(errno);
                self.rig.pass(2 * SECOND);
            }
            (9..13, Some(file)) => {
                assert!(self.rig.read(name).unwrap() == file.bytes, "{name} reads wrong")
            }
            (13..17, Some(file)) => {
                let writer = file.writer.take();
                self.close(writer)?;
            }
            (17, Some(&mut ModelFile { writer: Some(writer), ref bytes })) => {
                self.rig.kernel.send_writes(writer.id);
                self.rig.fs.files.fsync(writer.id)?;
                assert!(self.store.get(name) == *bytes, "fsync has left out writes to {name}");
            }
            // A truncation that fails may or may not have taken effect.
            (18..20, Some(_)) if !self.is_failing => self.truncate(name)?,
            (20..22, Some(_)) if name != other => self.rename(name, other)?,
            (22, Some(_)) => {
                self.rig.remove(name)?;
                let removed = self.files.remove(name);
                self.close(removed.and_then(|file| file.writer))?;
            }
            _ => self.write(name)?,
        }
        Ok(())
    }
}

/// Returns whether any file was packed.
fn run(seed: u64) -> bool {
    let _names_the_seed =
        scopeguard::guard_on_unwind((), |()| eprintln!("PLEATFS_MODEL_SEED={seed}"));
    let store = Store::new();
    let rig = Rig::with(&store, |options| {
        options.cold_after = seed.is_multiple_of(2).then_some(20 * SECOND);
        options.pack_after = (seed % 4 < 2).then_some(SECOND);
        options.cache = crate::file::Cache::new([64 << 20, 1 << 20, 256 << 10][seed as usize % 3]);
    });
    let mut run = Run {
        store,
        rig,
        rng: Rng::with_seed(seed),
        files: BTreeMap::new(),
        is_failing: false,
        frozen: None,
    };
    let mut has_packed = false;
    for step in 0..300 {
        has_packed |= !run.store.packs().is_empty();
        match run.step() {
            Err(Error::Frozen) => assert!(run.frozen.is_some(), "step {step} waits for no freeze"),
            Err(error) => assert!(run.is_failing, "step {step}: {error}"),
            Ok(()) => {}
        }
    }
    fail_writes(None);
    if run.frozen.is_some() {
        run.freeze_or_thaw().unwrap();
    }
    run.files.values().for_each(|file| run.close(file.writer).unwrap());
    run.rig.fs.close_store().unwrap();
    run.assert_all_is_stored();
    has_packed
}

#[test]
fn no_accepted_write_is_lost_and_no_sync_succeeds_without_it() {
    let number = |name| std::env::var(name).ok().map(|text| text.parse::<u64>().unwrap());
    match number("PLEATFS_MODEL_SEED") {
        Some(seed) => _ = run(seed),
        None => {
            let seeds = 0..number("PLEATFS_MODEL_SEEDS").unwrap_or(12);
            assert!(seeds.filter(|&seed| run(seed)).count() > 0, "no seed has packed a file");
        }
    }
}
