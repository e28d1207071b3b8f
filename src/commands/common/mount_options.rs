//! The options of a mount.

use std::path::{Path, PathBuf};
use std::time::Duration;

use rustix::fs::StatVfsMountFlags;

use super::options::{LayoutArgs, parse_age, parse_seconds, parse_size, show_age};
use crate::fs::{Atime, MountMode};
use crate::fuse::MountFlags;
use crate::sys;

const DEFAULT_CACHE: &str = "64M";

#[derive(Clone, clap::Args)]
pub(crate) struct MountOptions {
    #[command(flatten)]
    pub layout: LayoutArgs,
    /// Memory for blocks and unwritten data; 0 writes through and caches nothing, in the kernel too
    #[arg(long, value_name = "SIZE", default_value = DEFAULT_CACHE, value_parser = parse_size)]
    pub cache: u64,
    /// Let other users in, as far as the files' owners and modes allow
    #[arg(long)]
    pub allow_other: bool,
    /// Change nothing in the store
    #[arg(long)]
    pub read_only: bool,
    /// Show what others change in the store within this time [default: 1 with --read-only or --cache 0, else a day]
    #[arg(long, value_name = "SECONDS", value_parser = parse_seconds)]
    pub refresh: Option<Duration>,
    /// Store data as cold once nobody has changed it for this long, like 12h or 7d
    #[arg(long, value_name = "AGE", value_parser = parse_age)]
    pub cold_after: Option<Duration>,
    /// Take a prefix as a hint only: creating algorithm2:x makes a file named x
    #[arg(long)]
    pub strip_prefix: bool,
    /// Never spin while waiting for requests: less CPU time, but slower on many small files
    #[arg(long)]
    pub no_polling: bool,
    /// Append log lines to this file, instead of syslog or standard error
    #[arg(long, value_name = "FILE")]
    pub log: Option<PathBuf>,
    /// Options as mount(8) takes them: those above without their dashes, and ro, nosuid, nodev, noexec, noatime, strictatime, nodiratime, sync, dirsync, remount
    // Rewritten as long options before parsing, so only its help is used.
    #[arg(short = 'o', value_name = "OPTION,...")]
    pub(crate) _options: Option<String>,
    #[arg(long, hide = true)]
    pub nosuid: bool,
    #[arg(long, hide = true)]
    pub nodev: bool,
    #[arg(long, hide = true)]
    pub noexec: bool,
    #[arg(long, hide = true)]
    pub noatime: bool,
    #[arg(long, hide = true)]
    pub strictatime: bool,
    #[arg(long, hide = true)]
    pub nodiratime: bool,
    #[arg(long, hide = true)]
    pub sync: bool,
    #[arg(long, hide = true)]
    pub dirsync: bool,
}

impl MountOptions {
    /// What they come to for `store`. The mount grants no more than the store's own filesystem does.
    pub fn on(&self, store: &Path) -> rustix::io::Result<(MountMode, MountFlags)> {
        let (disk, is_root) = (rustix::fs::statvfs(store)?.f_flag, sys::is_root());
        let atime = match (self.strictatime, self.noatime) {
            (true, _) => Atime::Strict,
            (_, true) => Atime::Never,
            _ => Atime::Relative,
        };
        let read_only = self.read_only || disk.contains(StatVfsMountFlags::RDONLY);
        let flags = MountFlags {
            allow_other: self.allow_other,
            suid: is_root && !self.nosuid && !disk.contains(StatVfsMountFlags::NOSUID),
            dev: is_root && !self.nodev && !disk.contains(StatVfsMountFlags::NODEV),
            exec: !self.noexec && !disk.contains(StatVfsMountFlags::NOEXEC),
            sync: self.sync,
            polling: !self.no_polling,
        };
        Ok((MountMode { read_only, atime, dir_atime: !self.nodiratime }, flags))
    }

    /// Those that differ from the defaults, as mount(8) takes them.
    pub fn words(&self) -> Vec<String> {
        let LayoutArgs { algorithm, codec, block_size, dedup } = self.layout;
        let log = self.log.as_ref().map(|log| std::path::absolute(log).unwrap_or(log.clone()));
        let values = [
            algorithm.map(|algorithm| format!("algorithm={algorithm}")),
            codec.map(|codec| format!("codec={codec}")),
            block_size.map(|bytes| format!("block_size={bytes}")),
            (parse_size(DEFAULT_CACHE) != Ok(self.cache)).then(|| format!("cache={}", self.cache)),
            self.refresh.map(|time| format!("refresh={}", time.as_secs_f64())),
            self.cold_after.map(|age| format!("cold_after={}", show_age(age))),
            log.map(|log| format!("log={}", log.display())),
        ];
        let flags = [
            ("dedup", dedup),
            ("allow_other", self.allow_other),
            ("read_only", self.read_only),
            ("strip_prefix", self.strip_prefix),
            ("no_polling", self.no_polling),
            ("nosuid", self.nosuid),
            ("nodev", self.nodev),
            ("noexec", self.noexec),
            ("noatime", self.noatime),
            ("strictatime", self.strictatime),
            ("nodiratime", self.nodiratime),
            ("sync", self.sync),
            ("dirsync", self.dirsync),
        ];
        let flags = flags.into_iter().filter(|flag| flag.1).map(|(name, _)| name.into());
        values.into_iter().flatten().chain(flags).collect()
    }
}
