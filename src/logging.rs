//! Where log lines go. `RUST_LOG` chooses which; by default, warnings and errors.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixDatagram;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::Context;
use env_logger::{Builder, Env, Target};
use log::{Level, Log, Metadata, Record};
use parking_lot::Mutex;
use rustix::fs::{Mode, OFlags};

use crate::console::quoted;
use crate::fs::Incidents;
use crate::sys::{Dir, ffi};

const APPENDING: OFlags = OFlags::WRONLY.union(OFlags::APPEND).union(OFlags::CREATE);

fn builder() -> Builder {
    // fuser warns of harmless things, such as a request interrupted by an unmount.
    Builder::from_env(Env::default().default_filter_or("warn,fuser=error"))
}

pub(crate) fn to_stderr() {
    install(Sink { logger: builder().build(), to_syslog: false, incidents: None });
}

/// The file of `--log`.
pub(crate) struct LogFile {
    file: Mutex<File>,
    /// The directory and name for reopening the log, unless it is a pipe or a device. A path would not do,
    /// since it might lead into the mount.
    place: Option<(Dir, OsString)>,
    is_stderr: AtomicBool,
}

impl LogFile {
    pub fn open(path: &Path) -> anyhow::Result<Self> {
        let file = File::options().append(true).create(true).open(path);
        let file = file.with_context(|| format!("cannot log to {}", quoted(path)))?;
        let real = path.canonicalize().ok().filter(|real| real.is_file());
        let place =
            real.and_then(|real| Some((Dir::open(real.parent()?).ok()?, real.file_name()?.into())));
        Ok(Self { file: Mutex::new(file), place, is_stderr: false.into() })
    }

    /// For another process: a descriptor of the log, or of the directory in which it has this name.
    pub fn to_pass_on(&self) -> io::Result<(OwnedFd, Option<OsString>)> {
        Ok(match &self.place {
            Some((dir, name)) => (dir.try_clone()?.into(), Some(name.clone())),
            None => (self.file.lock().try_clone()?.into(), None),
        })
    }

    /// The other end of [`Self::to_pass_on`].
    pub fn inherit(descriptor: OwnedFd, name: Option<OsString>) -> io::Result<Self> {
        let (file, place) = match name {
            Some(name) => {
                let dir = Dir::from_fd(descriptor);
                (dir.open_with(&name, APPENDING, Mode::RUSR | Mode::WUSR)?, Some((dir, name)))
            }
            None => (descriptor, None),
        };
        Ok(Self { file: Mutex::new(file.into()), place, is_stderr: false.into() })
    }

    /// Reopens the log by its name, as `logrotate` expects.
    pub fn reopen(&self) {
        let Some((dir, name)) = &self.place else { return };
        let mode = rustix::fs::fstat(&*self.file.lock()).map_or(0o600, |stat| stat.st_mode & 0o666);
        match dir.open_with(name, APPENDING, Mode::from_raw_mode(mode)) {
            Ok(file) => *self.file.lock() = file.into(),
            Err(errno) => return log::error!("cannot reopen the log: {errno}"),
        }
        if self.is_stderr.load(Relaxed) {
            take_stderr(Some(self));
        }
        log::info!("the log is reopened");
    }
}

/// Redirects standard error to the log, since Rust reports a failed allocation there before it aborts.
pub(crate) fn take_stderr(log: Option<&LogFile>) {
    if let Some(log) = log {
        log.is_stderr.store(true, Relaxed);
        _ = rustix::stdio::dup2_stderr(&*log.file.lock());
    } else if let Ok(syslog) = UnixDatagram::unbound()
        && syslog.connect("/dev/log").is_ok()
    {
        _ = rustix::stdio::dup2_stderr(syslog);
    }
}

struct LogWriter(Arc<LogFile>);

impl Write for LogWriter {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.file.lock().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Logs to `file`, or else to standard error in the `foreground` and to syslog in the background. Every error
/// is also recorded in `incidents`, whatever the log filter is.
pub(crate) fn for_daemon(file: Option<Arc<LogFile>>, foreground: bool, incidents: Arc<Incidents>) {
    let (mut builder, to_syslog) = (builder(), file.is_none() && !foreground);
    if let Some(file) = file {
        builder.target(Target::Pipe(Box::new(LogWriter(file))));
    }
    install(Sink { logger: builder.build(), to_syslog, incidents: Some(incidents) });
}

fn install(sink: Sink) {
    log::set_max_level(sink.logger.filter().max(log::LevelFilter::Error));
    _ = log::set_boxed_logger(Box::new(sink));
}

/// An unmount aborts background requests, such as a release. A failure to reply to those is harmless.
fn is_late_reply(record: &Record) -> bool {
    let gone = io::Error::from_raw_os_error(libc::ENOENT).to_string();
    record.target() == "fuser::reply" && record.args().to_string().ends_with(&gone)
}

struct Sink {
    logger: env_logger::Logger,
    to_syslog: bool,
    incidents: Option<Arc<Incidents>>,
}

impl Log for Sink {
    fn enabled(&self, metadata: &Metadata) -> bool {
        self.logger.enabled(metadata)
    }

    fn log(&self, record: &Record) {
        let priority = match record.level() {
            Level::Error => libc::LOG_ERR,
            Level::Warn => libc::LOG_WARNING,
            Level::Info => libc::LOG_INFO,
            Level::Debug | Level::Trace => libc::LOG_DEBUG,
        };
        if is_late_reply(record) {
            return;
        }
        if let Some(incidents) = self.incidents.as_ref().filter(|_| record.level() == Level::Error)
        {
            incidents.note_error(record.args().to_string());
        }
        if !self.logger.matches(record) {
            return;
        }
        if self.to_syslog {
            ffi::syslog(priority, &record.args().to_string());
        } else {
            self.logger.log(record);
        }
    }

    fn flush(&self) {}
}
