//! A program that works on one file, and knows what it must hold.

use std::collections::BTreeSet;
use std::fs::File;
use std::io::{self, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use fastrand::Rng;
use rustix::fs::{FallocateFlags, SeekFrom};

use super::weather::Weather;
use crate::mounted::harness::close;
use crate::support::{PAGE, noise, text};

/// The most that a file takes which is not a log. From 8 MiB on it is converted in steps.
const EDITED: [usize; 2] = [3 << 20, 20 << 20];
const MAX_LOG: usize = 24 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Habit {
    Log,
    Edit,
    Map,
}

pub struct User {
    pub path: String,
    pub habit: Habit,
    rng: Rng,
    max_edited: usize,
    /// What the calls that succeeded have made of the file.
    content: Vec<u8>,
    /// The pages changed since the last `close` or `fsync` that succeeded.
    unsaved: BTreeSet<usize>,
    /// The least size since then.
    saved_size: usize,
    /// The sizes of the `ftruncate` calls that a dying daemon may have made without a reply.
    unanswered: Vec<usize>,
    /// Calls that succeeded, and that were refused.
    pub counts: [u64; 2],
}

/// Every log has this byte at `offset`. None is zero, so a gap shows.
fn log_byte(offset: usize) -> u8 {
    ((offset as u64)
        .wrapping_mul(0x9e37_79b9_7f4a_7c15)
        .rotate_left(29)
        .wrapping_mul(0xbf58_476d_1ce4_e5b9)
        >> 57) as u8
        + 1
}

/// Reads a growing log from a descriptor of its own, as `tail -f` does.
pub fn follow(path: &str, weather: &Weather, is_over: &AtomicBool) {
    let opened =
        weather.leave_to_open().and_then(|_leave| weather.judge("open", || File::open(path)));
    let (Some(file), mut at, mut buf) = (opened, 0, vec![0; 1 << 18]) else { return };
    while !is_over.load(SeqCst) {
        let count = weather
            .judge(&format!("follow {path}"), || file.read_at(&mut buf, at as u64))
            .unwrap_or(0);
        assert!((0..count).all(|n| buf[n] == log_byte(at + n)), "{path} is wrong after {at}");
        at += count;
        std::thread::sleep(Duration::from_millis(5));
    }
}

/// Stores `data` through a shared mapping, and returns how much. The kernel makes the copy, so that
/// a page which cannot be read gives an error and no SIGBUS.
#[expect(unsafe_code, reason = "there is no safe way to map a file")]
fn store_mapped(file: &File, size: usize, offset: usize, data: &[u8]) -> io::Result<usize> {
    let source = File::from(rustix::fs::memfd_create("source", rustix::fs::MemfdFlags::CLOEXEC)?);
    source.write_all_at(data, 0)?;
    assert!(offset + data.len() <= size);
    // SAFETY: only the kernel touches the mapping, within its bounds, and it is gone afterwards.
    unsafe {
        let map = libc::mmap(
            std::ptr::null_mut(),
            size,
            libc::PROT_WRITE,
            libc::MAP_SHARED,
            file.as_raw_fd(),
            0,
        );
        if map == libc::MAP_FAILED {
            return Err(io::Error::last_os_error());
        }
        let count = libc::pread(source.as_raw_fd(), map.add(offset), data.len(), 0);
        let result = usize::try_from(count).map_err(|_| io::Error::last_os_error());
        libc::munmap(map, size);
        result
    }
}

impl User {
    pub fn new(number: usize, habit: Habit, rng: Rng) -> Self {
        let (path, unsaved) = (format!("mnt/{habit:?}{number}"), BTreeSet::new());
        let max_edited = EDITED[number % 2];
        Self {
            path,
            habit,
            rng,
            max_edited,
            content: Vec::new(),
            unsaved,
            saved_size: 0,
            unanswered: Vec::new(),
            counts: [0; 2],
        }
    }

    /// Starts the file anew if there is none, or it has no space to grow or has a gap from a kill.
    pub fn begin(&mut self) {
        let is_log =
            |content: &[u8]| content.iter().enumerate().all(|(at, &byte)| byte == log_byte(at));
        if self.content.is_empty()
            || (self.habit == Habit::Log
                && (self.content.len() > MAX_LOG / 2 || !is_log(&self.content)))
        {
            self.content =
                if self.habit == Habit::Log { Vec::new() } else { text(1, self.max_edited / 2) };
            std::fs::write(&self.path, &self.content).unwrap();
            self.note_saved();
        }
    }

    pub fn has_all_saved(&self) -> bool {
        self.unsaved.is_empty() && self.saved_size == self.content.len()
    }

    pub fn note_saved(&mut self) {
        self.unsaved.clear();
        self.saved_size = self.content.len();
    }

    fn note_written(&mut self, offset: usize, data: &[u8]) {
        let end = offset + data.len();
        if !data.is_empty() {
            self.content.resize(self.content.len().max(end), 0);
            self.content[offset..end].copy_from_slice(data);
            self.unsaved.extend(offset / PAGE..end.div_ceil(PAGE));
        }
    }

    fn note_resized(&mut self, size: usize) {
        self.content.resize(size, 0);
        self.saved_size = self.saved_size.min(size);
        self.unsaved.insert(size / PAGE);
    }

    fn call<T>(
        &mut self,
        weather: &Weather,
        what: &str,
        call: impl FnOnce() -> io::Result<T>,
    ) -> Option<T> {
        let result = weather.judge(&format!("{what} {}", self.path), call);
        self.counts[usize::from(result.is_none())] += 1;
        result
    }

    /// A descriptor for writing, and one whose reads go to the daemon.
    fn open(&mut self, weather: &Weather) -> Option<(File, File)> {
        let (_leave, path, is_log) =
            (weather.leave_to_open()?, self.path.clone(), self.habit == Habit::Log);
        let reads = !is_log || self.rng.bool();
        let writer = self.call(weather, "open", || {
            File::options().read(reads).write(true).append(is_log).open(&path)
        })?;
        let direct = self.call(weather, "open", || {
            File::options().read(true).custom_flags(libc::O_DIRECT).open(&path)
        })?;
        Some((writer, direct))
    }

    fn close(&mut self, weather: &Weather, file: File) {
        if self.call(weather, "close", || close(file)).is_some() {
            self.note_saved();
        }
    }

    pub fn work(&mut self, weather: &Weather, is_over: &AtomicBool) {
        let mut files = None;
        while !is_over.load(SeqCst) {
            if files.is_none() || self.rng.u8(..60) == 0 {
                // The file is closed for a moment, unless it could not be opened again.
                if let Some(_leave) = weather.leave_to_open() {
                    files.take().into_iter().for_each(|(writer, _)| self.close(weather, writer));
                }
                files = files.or_else(|| self.open(weather));
            }
            if let Some((writer, direct)) = &files {
                self.act(weather, writer, direct);
            }
            std::thread::sleep(Duration::from_micros(self.rng.u64(..8000)));
        }
        files.into_iter().for_each(|(writer, _)| self.close(weather, writer));
    }

    fn act(&mut self, weather: &Weather, mut file: &File, direct: &File) {
        let (size, most) = (self.content.len(), 1 << self.rng.u8(4..19));
        let (offset, len) = (self.rng.usize(..=size), self.rng.usize(1..most));
        let data = [noise, text][self.rng.usize(..2)](self.rng.u64(..), len);
        match (self.rng.u8(..40), self.habit) {
            (0, _) => {
                let synced = self.call(weather, "fsync", || file.sync_data());
                synced.inspect(|()| self.note_saved());
            }
            (1, _) => {
                if let Some(shown) = self.call(weather, "fstat", || file.metadata()) {
                    assert_eq!(shown.len(), size as u64, "{}", self.path);
                }
            }
            (2, _) if offset < size => {
                let hole = self.call(weather, "lseek", || {
                    Ok(rustix::fs::seek(direct, SeekFrom::Hole(offset as u64))?)
                });
                let at = hole.map_or(size, |hole| hole as usize);
                assert!(
                    at <= size && self.content.get(at).is_none_or(|&byte| byte == 0),
                    "{} has no hole at {at}",
                    self.path
                );
            }
            (3..8, _) => self.check_read(weather, direct, offset, len),
            (8..12, Habit::Edit | Habit::Map) => self.check_read(weather, file, offset, len),
            (12, Habit::Edit) => {
                let size = self.rng.usize(..self.max_edited);
                if self.call(weather, "ftruncate", || file.set_len(size as u64)).is_some() {
                    self.note_resized(size);
                } else if weather.is_death_expected() {
                    self.unanswered.push(size);
                }
            }
            (13, Habit::Edit) => {
                let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
                let range = offset..size.min(offset + len);
                self.unsaved.extend(range.start / PAGE..range.end.div_ceil(PAGE));
                if self
                    .call(weather, "punch", || {
                        Ok(rustix::fs::fallocate(file, punch, offset as u64, len as u64)?)
                    })
                    .is_some()
                {
                    self.content[range].fill(0);
                }
            }
            (_, Habit::Log) if size < MAX_LOG => {
                let data: Vec<u8> = (size..size + len).map(log_byte).collect();
                let count = self.call(weather, "append to", || file.write(&data)).unwrap_or(0);
                self.note_written(size, &data[..count]);
            }
            (_, Habit::Edit) if offset + len <= self.max_edited => {
                let count = self
                    .call(weather, "write", || file.write_at(&data, offset as u64))
                    .unwrap_or(0);
                self.note_written(offset, &data[..count]);
            }
            (_, Habit::Map) if offset + len <= size => {
                let count = self
                    .call(weather, "map", || store_mapped(file, size, offset, &data))
                    .unwrap_or(0);
                self.note_written(offset, &data[..count]);
            }
            _ => {}
        }
    }

    fn check_read(&mut self, weather: &Weather, file: &File, offset: usize, len: usize) {
        let (mut buf, then) = (vec![0; len], weather.now());
        let never_for_space = |error: io::Error| {
            assert_ne!(
                error.raw_os_error(),
                Some(libc::ENOSPC),
                "a read was refused for want of space"
            );
            error
        };
        let Some(count) = self.call(weather, "read", || {
            file.read_at(&mut buf, offset as u64).map_err(never_for_space)
        }) else {
            return;
        };
        let expected = &self.content[offset..self.content.len().min(offset + len)];
        assert!(
            expected.starts_with(&buf[..count]),
            "{} is wrong in {count} bytes at {offset}",
            self.path
        );
        assert!(
            count == expected.len() || weather.excuses(then, libc::EIO),
            "{} ends early",
            self.path
        );
    }

    /// Compares the file on a new mount. What was not saved may be missing, and is taken as it is.
    pub fn verify(&mut self, must_have_no_gap: bool) {
        let found = std::fs::read(&self.path).unwrap();
        if std::mem::take(&mut self.unanswered).contains(&found.len()) {
            eprintln!("{} has the size of an ftruncate that got no reply", self.path);
            self.note_resized(found.len());
        }
        let path = &self.path;
        assert!(
            found.len() >= self.saved_size,
            "{path} has {} of {} bytes",
            found.len(),
            self.saved_size
        );
        assert!(!self.has_all_saved() || found == self.content, "{path} is not as it was saved");
        let pages =
            found[..self.saved_size].chunks(PAGE).zip(self.content[..self.saved_size].chunks(PAGE));
        for (number, (found, saved)) in pages.enumerate() {
            assert!(
                found == saved || self.unsaved.contains(&number),
                "{path} has lost page {number}"
            );
        }
        if must_have_no_gap && self.habit == Habit::Log {
            assert!(self.content.starts_with(&found), "{path} has a gap");
        }
        self.content = found;
        self.note_saved();
    }
}
