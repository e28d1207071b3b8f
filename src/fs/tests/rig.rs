//! A filesystem on a temporary store, and the system calls of a program that uses it.

use std::fs::File;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use rustix::fs::AtFlags;
use rustix::io::Errno;

use super::kernel::FakeKernel;
use crate::error::{Error, Result};
use crate::file::{BackingFile, Cache};
use crate::format::Settings;
use crate::fs::{
    Asker, Clock, ControlReply, ControlRequest, Effect, Filesystem, Handle, NewNode, NodeId,
    Options, ROOT, Reading,
};
use crate::pack::{ByName, POOL_NAME, Pool};
use crate::storage::FileStorage;
use crate::storage::injected::BEFORE_WRITE;
use crate::sys::{Caller, Dir};

pub const SECOND: Duration = Duration::from_secs(1);

pub fn me() -> Caller {
    Caller {
        uid: rustix::process::geteuid().as_raw(),
        gid: rustix::process::getegid().as_raw(),
        pid: 0,
    }
}

/// Compressible bytes that depend on `seed` alone.
pub fn text(seed: u64, len: usize) -> Vec<u8> {
    let mut rng = fastrand::Rng::with_seed(seed);
    std::iter::repeat_with(|| format!("request {} was served\n", rng.u16(..)).into_bytes())
        .flatten()
        .take(len)
        .collect()
}

/// Every write to the store fails with `errno` from now on.
pub fn fail_writes(errno: Option<Errno>) {
    BEFORE_WRITE.set(Some(Box::new(move || errno.map_or(Ok(()), |errno| Err(errno.into())))));
}

pub struct Store(tempfile::TempDir);

impl Store {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn put(&self, name: &str, settings: Settings, bytes: &[u8]) {
        let storage = Arc::new(FileStorage::new(File::create_new(self.path(name)).unwrap()));
        let mut file = BackingFile::create(storage, settings, &Cache::default()).unwrap();
        file.write_at(0, bytes).and_then(|()| file.settle()).and_then(|()| file.sync()).unwrap();
    }

    pub fn open(&self, name: &str) -> BackingFile {
        let dir = Arc::new(Dir::open(self.0.path()).unwrap());
        let pool = Some((Arc::new(Pool::of(dir.clone(), drop)), name.into()));
        let pack_lookup = ByName { dir, name: name.into(), pool };
        let storage = FileStorage::among(File::open(self.path(name)).unwrap(), pack_lookup);
        BackingFile::open(Arc::new(storage), &Cache::default()).unwrap()
    }

    /// The lengths of its packs.
    pub fn packs(&self) -> Vec<u64> {
        let entries = std::fs::read_dir(self.path(POOL_NAME)).into_iter().flatten().flatten();
        let packs = entries.filter(|entry| entry.file_name().len() == 8);
        packs.map(|entry| entry.metadata().unwrap().len()).collect()
    }

    /// The bytes of file `name`, as a copy of the store made now would have them.
    pub fn get(&self, name: &str) -> Vec<u8> {
        let file = self.open(name);
        let mut bytes = vec![0; file.size() as usize];
        file.read_at(0, &mut bytes).unwrap();
        bytes
    }
}

#[derive(Clone)]
pub struct Rig {
    pub fs: Arc<Filesystem>,
    pub clock: Clock,
    pub kernel: FakeKernel,
}

impl Rig {
    pub fn new(store: &Store) -> Self {
        Self::with(store, |_| {})
    }

    pub fn with(store: &Store, choose: impl FnOnce(&mut Options)) -> Self {
        let mut options =
            Options { cache: Cache::new(64 << 20), clock: Clock::stepped(), ..Options::default() };
        choose(&mut options);
        let clock = options.clock.clone();
        let fs =
            Filesystem::new(Dir::open(&store.path("")).unwrap(), options, Arc::default()).unwrap();
        let kernel = FakeKernel::new(&fs);
        fs.connect(Box::new(kernel.clone()), 0);
        fs.start().unwrap();
        Self { fs, clock, kernel }
    }

    /// Lets `time` pass, with the work that falls due. Returns how long it is then until the next.
    pub fn pass(&self, mut time: Duration) -> Option<Duration> {
        loop {
            let next = self.fs.shared.scheduler.run_due();
            if time.is_zero() {
                return next;
            }
            let step = next.unwrap_or(time).min(time);
            self.clock.step(step);
            time -= step;
        }
    }

    pub fn id(&self, name: &str) -> NodeId {
        self.fs.names.lookup(ROOT, name.as_ref()).unwrap().id
    }

    pub fn create(&self, name: &str) -> Result<Handle> {
        let node = NewNode { caller: me(), mode: 0o100644, umask: 0 };
        let made = self
            .call(Effect::Change, |fs| fs.names.create(ROOT, Some(name.as_ref()), node, false))?;
        Ok(Handle::of_new_file(made.id, false))
    }

    /// Does what the dispatcher does, on this thread.
    fn call<T>(&self, effect: Effect, call: impl Fn(&Filesystem) -> Result<T>) -> Result<T> {
        let done = match self.fs.attempt(effect, &call) {
            Err(Error::Backlog) => {
                self.fs.janitor.syncer.in_turn(|| self.fs.attempt(effect, &call))
            }
            other => other,
        };
        done.inspect(|_| {
            if effect != Effect::None {
                self.fs.janitor.arm()
            }
        })
    }

    pub fn open(&self, name: &str, writer: bool) -> Result<Handle> {
        let handle = Handle { id: self.id(name), reader: !writer, writer, appends: false };
        let effect = if writer { Effect::Change } else { Effect::None };
        self.call(effect, |fs| fs.files.open(handle, me(), Reading::Cached)).map(|_| handle)
    }

    pub fn write(&self, handle: Handle, offset: u64, data: &[u8]) -> Result<()> {
        let (id, now) = (handle.id, self.clock.now());
        let last_until = self.kernel.inodes.lock().entry(id).or_default().attributes_last_until;
        if last_until.is_none_or(|end| end <= now) {
            let found =
                self.call(Effect::Writes, |fs| fs.metadata.getattr(id, Some(handle), me()))?;
            self.kernel.inodes.lock().entry(id).or_default().attributes_last_until =
                Some(now + found.lifetime);
        }
        self.kernel.inodes.lock().entry(id).or_default().dirty.push((offset, data.into()));
        Ok(())
    }

    pub fn close(&self, handle: Handle) -> Result<()> {
        self.kernel.send_writes(handle.id);
        let flushed = self.fs.files.flush(handle);
        self.fs.files.release(handle);
        flushed
    }

    pub fn read(&self, name: &str) -> Result<Vec<u8>> {
        let handle = self.open(name, false)?;
        self.kernel.send_writes(handle.id);
        let mut bytes =
            vec![0; self.fs.metadata.getattr(handle.id, None, me())?.stat.st_size as usize];
        let read = self.fs.data.read(handle.id, 0, &mut bytes);
        self.fs.files.release(handle);
        bytes.truncate(read?);
        Ok(bytes)
    }

    pub fn unlink(&self, name: &str) -> Result<()> {
        self.id(name);
        self.call(Effect::Change, |fs| {
            fs.names.remove((ROOT, name.as_ref()), AtFlags::empty(), <_>::default())
        })
    }

    /// Like [`Self::unlink`], and the kernel then forgets the file unless it is open.
    pub fn remove(&self, name: &str) -> Result<()> {
        let id = self.id(name);
        self.unlink(name)?;
        if self.fs.files.find(id).is_none_or(|open| !open.has_handles()) {
            self.fs.names.forget(id, u64::MAX);
        }
        Ok(())
    }

    pub fn ask_as(&self, caller: Caller, request: ControlRequest) -> Result<ControlReply> {
        self.fs.control.answer(Asker { caller, id: ROOT, owner: 1 }, &request)
    }

    pub fn ask(&self, request: ControlRequest) -> Result<ControlReply> {
        self.ask_as(me(), request)
    }
}
