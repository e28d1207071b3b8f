//! Writing and reading the records. They go in batches, each behind its length, so a kill tears none.
//! There are two files, and a snapshot in the one replaces the other when that has grown long.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, BufReader, Read, Seek};
use std::os::fd::OwnedFd;
use std::os::unix::fs::FileExt;
use std::sync::{Arc, OnceLock};

use byteorder::{LE, ReadBytesExt};
use parking_lot::Mutex;

use super::records::{NodeRecord, PinRecord, Record, State};
use crate::fs::NodeId;
use crate::sys::lock_order::{self, Rank};

const LENGTH: usize = 4;
const BATCH: usize = 64 << 10;
/// A snapshot is due when the file is this much longer than twice the last.
const SLACK: u64 = 1 << 20;

/// Keeps descriptors open for the daemon that takes over.
pub(crate) trait Keeper: Send + Sync {
    /// `None` closes the one that has this name.
    fn keep(&self, name: &str, descriptor: Option<Arc<OwnedFd>>);
}

/// The name of a pin's descriptor: 0 for its inode, and 1 for its pack of format 1.
pub(in crate::fs) fn kept_name(pin: u64, which: usize) -> String {
    format!("pin {pin} {which}")
}

/// Records on their way into a file.
struct Appender {
    file: Arc<File>,
    len: u64,
    batch: Vec<u8>,
}

impl Appender {
    fn new(file: Arc<File>) -> Self {
        Self { file, len: 0, batch: vec![0; LENGTH] }
    }

    fn add(&mut self, record: &Record) {
        let batch = std::mem::take(&mut self.batch);
        self.batch = postcard::to_extend(record, batch).expect("a record fits in memory");
    }

    fn write(&mut self) -> io::Result<()> {
        let len = self.batch.len() - LENGTH;
        if len > 0 {
            self.batch[..LENGTH].copy_from_slice(&(len as u32).to_le_bytes());
            self.file.write_all_at(&self.batch, self.len)?;
            self.len += self.batch.len() as u64;
            self.batch.truncate(LENGTH);
        }
        Ok(())
    }
}

struct Writer {
    current: Appender,
    other: Arc<File>,
    snapshot_len: u64,
}

#[derive(Default)]
struct Inner {
    state: State,
    /// `None` while no daemon could take over.
    writer: Option<Writer>,
    pins_made: u64,
}

impl Inner {
    fn note(&mut self, record: Record) {
        self.writer.iter_mut().for_each(|writer| writer.current.add(&record));
        self.state.apply(record);
    }

    fn snapshot(&mut self, all_nodes: impl FnOnce(&mut dyn FnMut(NodeRecord))) -> io::Result<()> {
        let Some(writer) = &mut self.writer else { return Ok(()) };
        let (mut next, mut written) =
            (Appender::new(writer.other.clone()), writer.other.set_len(0));
        let mut add = |record: Record| {
            next.add(&record);
            if next.batch.len() >= BATCH && written.is_ok() {
                written = next.write();
            }
        };
        all_nodes(&mut |node| add(Record::Node(node)));
        self.state.serial += 1;
        self.state.records().chain([Record::Whole(self.state.serial)]).for_each(add);
        written.and_then(|()| next.write())?;
        writer.snapshot_len = next.len;
        writer.other = std::mem::replace(&mut writer.current, next).file;
        writer.other.set_len(0)
    }

    /// A state that lacks a record must not be taken over.
    fn end_if_failed(&mut self, written: io::Result<()>) {
        if let Err(error) = written
            && let Some(Writer { current, other, .. }) = self.writer.take()
        {
            log::error!("no other daemon can take this mount over any more: {error}");
            _ = (current.file.set_len(0), other.set_len(0));
        }
    }
}

pub(crate) struct StateLog {
    inner: lock_order::Mutex<Inner>,
    /// The pins that have ended since the last write. They end under the lock of the nodes, which a write takes.
    ended_pins: Mutex<Vec<u64>>,
    keeper: OnceLock<Arc<dyn Keeper>>,
}

impl Default for StateLog {
    fn default() -> Self {
        let inner = lock_order::Mutex::new(Rank::StateLog, Inner::default());
        Self { inner, ended_pins: Mutex::default(), keeper: OnceLock::new() }
    }
}

/// Until this is dropped, a daemon that takes over gets the descriptors of a pin.
pub(in crate::fs) struct KeptPin(Arc<StateLog>, u64, usize);

impl Drop for KeptPin {
    fn drop(&mut self) {
        let Self(log, number, count) = &*self;
        log.ended_pins.lock().push(*number);
        let names = (0..*count).map(|which| kept_name(*number, which));
        names.for_each(|name| log.keeper.get().iter().for_each(|it| it.keep(&name, None)));
    }
}

impl StateLog {
    /// Goes on from the state of another daemon.
    pub(in crate::fs) fn inherit(&self, state: State) {
        let pins_made = state.pins.last_key_value().map_or(0, |last| *last.0);
        *self.inner.lock() = Inner { state, writer: None, pins_made };
    }

    /// For a pin that was inherited with `count` descriptors.
    pub(in crate::fs) fn inherit_pin(self: &Arc<Self>, number: u64, count: usize) -> KeptPin {
        KeptPin(self.clone(), number, count)
    }

    pub(in crate::fs) fn set_keeper(&self, keeper: Arc<dyn Keeper>) {
        _ = self.keeper.set(keeper);
    }

    /// Begins to write. The state that the `files` have stays whole until the new one is.
    pub(in crate::fs) fn begin(
        &self,
        files: [Arc<File>; 2],
        all_nodes: impl FnOnce(&mut dyn FnMut(NodeRecord)),
    ) {
        let mut inner = self.inner.lock();
        let [even, odd] = files;
        let (current, other) =
            if inner.state.serial.is_multiple_of(2) { (even, odd) } else { (odd, even) };
        inner.writer = Some(Writer { current: Appender::new(current), other, snapshot_len: 0 });
        let written = inner.snapshot(all_nodes);
        inner.end_if_failed(written);
    }

    pub(in crate::fs) fn is_written(&self) -> bool {
        self.inner.lock().writer.is_some()
    }

    /// The next [`Self::write`] writes it.
    pub(in crate::fs) fn note(&self, record: Record) {
        self.inner.lock().note(record);
    }

    pub(in crate::fs) fn with_state<T>(&self, read: impl FnOnce(&State) -> T) -> T {
        read(&self.inner.lock().state)
    }

    /// Writes all that has been noted. `nodes` gives those that have changed, or with `true` all of them.
    pub(in crate::fs) fn write(
        &self,
        wants_snapshot: bool,
        nodes: impl FnOnce(bool, &mut dyn FnMut(NodeRecord)),
    ) {
        let inner = &mut *self.inner.lock();
        let ended = std::mem::take(&mut *self.ended_pins.lock());
        ended.into_iter().for_each(|number| inner.note(Record::Pin(number, None)));
        let Some(Writer { current, snapshot_len, .. }) = &mut inner.writer else { return };
        let written = if wants_snapshot || current.len > 2 * *snapshot_len + SLACK {
            inner.snapshot(|add| nodes(true, add))
        } else {
            nodes(false, &mut |node| current.add(&Record::Node(node)));
            current.write()
        };
        inner.end_if_failed(written);
    }

    pub(in crate::fs) fn keep_pin(
        self: &Arc<Self>,
        pin: PinRecord,
        descriptors: Vec<Arc<OwnedFd>>,
    ) -> Option<KeptPin> {
        let (keeper, mut inner) = (self.keeper.get()?, self.inner.lock());
        inner.pins_made += 1;
        let (number, count) = (inner.pins_made, descriptors.len());
        drop(inner);
        for (which, descriptor) in descriptors.into_iter().enumerate() {
            keeper.keep(&kept_name(number, which), Some(descriptor));
        }
        self.note(Record::Pin(number, Some(pin)));
        Some(KeptPin(self.clone(), number, count))
    }
}

/// The state that a daemon has left.
#[derive(Default)]
pub(crate) struct Inherited {
    pub(in crate::fs) nodes: HashMap<NodeId, NodeRecord>,
    pub(in crate::fs) state: State,
}

impl Inherited {
    fn of(mut file: &File) -> io::Result<Self> {
        file.rewind()?;
        let (mut found, mut batch, mut file) = (Self::default(), Vec::new(), BufReader::new(file));
        while let Ok(len) = file.read_u32::<LE>() {
            batch.clear();
            if (&mut file).take(len.into()).read_to_end(&mut batch)? < len as usize {
                break;
            }
            let mut rest = &batch[..];
            while !rest.is_empty() {
                let record;
                (record, rest) = postcard::take_from_bytes(rest).map_err(io::Error::other)?;
                match record {
                    Record::Node(node) if node.lookups == 0 && node.inode.is_none() => {
                        _ = found.nodes.remove(&node.id)
                    }
                    Record::Node(node) => _ = found.nodes.insert(node.id, node),
                    other => found.state.apply(other),
                }
            }
        }
        Ok(found)
    }

    /// `None` if neither file has a whole state.
    pub fn read(files: &[Arc<File>; 2]) -> io::Result<Option<Self>> {
        let found = [Self::of(&files[0])?, Self::of(&files[1])?].into_iter();
        Ok(found.filter(|it| it.state.serial > 0).max_by_key(|it| it.state.serial))
    }

    /// Whether the daemon has answered every request that it had read.
    pub fn is_drained(&self) -> bool {
        self.state.is_drained
    }

    /// The paths of the files that have lost writes, before the daemon's end or by it.
    pub fn lost(&self) -> Vec<std::path::PathBuf> {
        let path = |&id: &NodeId| {
            let name = |id: NodeId| self.nodes.get(&id)?.names.last();
            let upwards = std::iter::successors(name(id), |last| name(last.0));
            let names = Vec::from_iter(upwards.take(self.nodes.len()).map(|it| &it.1));
            (!names.is_empty()).then(|| names.into_iter().rev().collect())
        };
        let earlier = self.state.lost.iter().map(Into::into);
        earlier.chain(self.state.unsaved.iter().filter_map(path)).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn node(id: NodeId) -> NodeRecord {
        let names = vec![(1, format!("file {id}").into())];
        NodeRecord { id, lookups: 1, inode: Some((id, 0)), names, size: None }
    }

    #[test]
    fn a_long_log_is_replaced_and_a_torn_batch_is_left_out() {
        let (log, files) =
            (StateLog::default(), [(); 2].map(|()| tempfile::tempfile().unwrap().into()));
        let total = |files: &[Arc<File>; 2]| {
            files.iter().map(|it| it.metadata().unwrap().len()).sum::<u64>()
        };
        log.begin(files.clone(), |add| add(node(2)));
        for round in 0..200_000 {
            log.note(Record::Unsaved(2, round % 2 == 1));
            log.write(false, |_, add| add(node(2)));
        }
        assert!(total(&files) < 2 * SLACK);
        assert_eq!(
            Inherited::read(&files).unwrap().unwrap().lost(),
            ["file 2"].map(std::path::PathBuf::from)
        );

        log.note(Record::Unsaved(2, false));
        log.write(false, |_, add| add(node(3)));
        let current = files.iter().find(|it| it.metadata().unwrap().len() > 0).unwrap();
        current.set_len(total(&files) - 1).unwrap();
        let found = Inherited::read(&files).unwrap().unwrap();
        assert_eq!((found.nodes.len(), found.lost().len()), (1, 1));
    }
}
