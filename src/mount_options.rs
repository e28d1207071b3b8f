//! The options of a mount.

use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, FromArgMatches};
use rustix::fs::StatVfsMountFlags;

use crate::budget::DEFAULT_CACHE;
use crate::fs::{Atime, COLD_AFTER, Criteria, MountMode, Options, PACK_AFTER};
use crate::fuse::MountFlags;
use crate::store::{Access, Exclusions, Rule};
use crate::sys;
use crate::units::{parse_age, parse_seconds, parse_size, show_age};

#[derive(Clone, Args)]
pub(crate) struct MountOptions {
    #[command(flatten)]
    pub layout: Rule,
    /// Memory for blocks and unwritten data; 0 writes through and caches nothing, in the
    /// kernel too [default: 64M]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    pub cache: Option<u64>,
    /// Let other users in, as far as the files' owners and modes allow
    #[arg(long)]
    pub allow_other: bool,
    /// Let root in too, as sudo, containers and system backups need; files that root makes belong to you
    #[arg(long)]
    pub allow_root: bool,
    /// The SELinux label of all files in the mount
    #[arg(long, value_name = "LABEL", value_parser = parse_label)]
    pub context: Option<String>,
    /// Change nothing in the store
    #[arg(long)]
    pub read_only: bool,
    /// Show what others change in the store within this time [default: 1 with --read-only or
    /// --cache 0, else a day]
    #[arg(long, value_name = "SECONDS", value_parser = parse_seconds)]
    pub refresh: Option<Duration>,
    /// Store data as cold once nobody has changed it for this long, like 12h or 7d [default with --pack: 1d]
    #[arg(long, value_name = "AGE", value_parser = parse_age)]
    pub cold_after: Option<Duration>,
    /// Pack files at rest, so that equal data is stored once and has parity; `compress` does this by default
    #[arg(long, overrides_with = "no_pack")]
    pub pack: bool,
    /// Do not pack files; those that are packed stay so
    #[arg(long, overrides_with = "pack")]
    pub no_pack: bool,
    /// Pack a small file once nobody has changed it for this long; implies --pack [default: 30s]
    #[arg(long, value_name = "AGE", value_parser = parse_age)]
    pub pack_after: Option<Duration>,
    /// Do not convert, pack or cool what matches, as in .gitignore; may be repeated
    #[arg(long, value_name = "GLOB", value_parser = parse_glob)]
    pub exclude: Vec<String>,
    /// Take a prefix as a hint only: creating algorithm2:x makes a file named x
    #[arg(long)]
    pub strip_prefix: bool,
    /// Never spin while waiting for requests: less CPU time, but slower on many small files
    #[arg(long)]
    pub no_polling: bool,
    /// Append log lines to this file, instead of syslog or standard error
    #[arg(long, value_name = "FILE")]
    pub log: Option<PathBuf>,
    /// Options as mount(8) takes them: those above without their dashes, and ro, nosuid, nodev, noexec,
    /// noatime, strictatime, nodiratime, sync, dirsync, remount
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

/// A label may be in quotes, which mount(8) requires if the label has a comma.
fn parse_label(text: &str) -> Result<String, String> {
    let label = text.trim_matches('"');
    let is_label = !label.is_empty() && label.bytes().all(|it| it.is_ascii_graphic() && it != b'"');
    is_label
        .then(|| label.into())
        .ok_or_else(|| "a label looks like system_u:object_r:container_file_t:s0".into())
}

pub(crate) fn parse_glob(text: &str) -> Result<String, String> {
    let glob = text.trim_matches('"').to_owned();
    if glob.contains('"') {
        return Err("a mount option cannot hold a quotation mark; match it with ?".into());
    }
    Exclusions::new(std::slice::from_ref(&glob)).map(|_| glob).map_err(|error| error.to_string())
}

/// Turns a mount(8) option, such as `block_size=8K`, into the long option of `pleatfs mount`.
pub(crate) fn long_option(word: &str) -> String {
    let (name, value) = word.split_at(word.find('=').unwrap_or(word.len()));
    format!("--{}{value}", name.replace('_', "-"))
}

impl MountOptions {
    /// The reverse of [`Self::words`]. Of two words for one option, the later counts.
    pub fn from_words(words: &[String]) -> anyhow::Result<Self> {
        let command = clap::Command::new("mount").no_binary_name(true).args_override_self(true);
        let parsed = Self::augment_args(command)
            .try_get_matches_from(words.iter().map(|word| long_option(word)))
            .and_then(|matches| Self::from_arg_matches(&matches));
        parsed.map_err(|error| {
            let reason = error.to_string();
            anyhow::anyhow!(
                "cannot use its stored options: {}",
                reason.lines().next().unwrap_or_default()
            )
        })
    }

    /// These options, with `stored` supplying those that are not set here.
    pub fn over(&self, stored: &Self) -> anyhow::Result<Self> {
        let both = Self::from_words(&[stored.words(), self.words()].concat())?;
        Ok(Self { cache: self.cache.or(both.cache), log: self.log.clone().or(both.log), ..both })
    }

    /// How long a small file has to stay unchanged to be packed. `None` if packing is off.
    pub fn pack_after(&self) -> Option<Duration> {
        self.pack_after.or(self.pack.then_some(PACK_AFTER)).filter(|_| !self.no_pack)
    }

    pub fn access(&self) -> Access {
        if self.read_only { Access::Read } else { Access::Write }
    }

    /// What a job goes by, mounted or not.
    pub fn for_jobs(&self) -> crate::error::Result<Options> {
        Ok(Options {
            defaults: self.layout,
            excluded: Exclusions::new(&self.exclude)?,
            pack_after: self.pack_after(),
            cold_after: self.cold_after.or(self.pack_after().map(|_| COLD_AFTER)),
            strip_prefix: self.strip_prefix,
            ..Options::default()
        })
    }

    pub fn criteria(&self) -> Criteria {
        let (exclude, packs) = (self.exclude.clone(), !self.no_pack);
        let cold_after = self.cold_after.or(packs.then_some(COLD_AFTER));
        Criteria { defaults: self.layout, exclude, packs, cold_after }
    }

    /// The effective mode and flags for a store on a `disk` with these flags. The mount grants no more than that does.
    pub fn on(&self, disk: StatVfsMountFlags) -> (MountMode, MountFlags) {
        let is_root = sys::is_root();
        let atime = match (self.strictatime, self.noatime) {
            (true, _) => Atime::Strict,
            (_, true) => Atime::Never,
            _ => Atime::Relative,
        };
        let read_only = self.read_only || disk.contains(StatVfsMountFlags::RDONLY);
        let flags = MountFlags {
            allow_other: self.allow_other,
            allow_root: self.allow_root,
            context: self.context.clone(),
            suid: is_root && !self.nosuid && !disk.contains(StatVfsMountFlags::NOSUID),
            dev: is_root && !self.nodev && !disk.contains(StatVfsMountFlags::NODEV),
            exec: !self.noexec && !disk.contains(StatVfsMountFlags::NOEXEC),
            sync: self.sync,
            polling: !self.no_polling,
        };
        (MountMode { read_only, atime, dir_atime: !self.nodiratime }, flags)
    }

    /// Whether a mount with these options can go on with `new`. The others are agreed on with the kernel, or
    /// decide what it has cached.
    pub fn can_become(&self, new: &Self) -> bool {
        let fixed = |it: &Self| {
            let (mode, flags) = it.on(StatVfsMountFlags::empty());
            (
                mode,
                MountFlags { polling: true, ..flags },
                it.cache == Some(0),
                it.refresh,
                it.strip_prefix,
            )
        };
        fixed(self) == fixed(new)
    }

    /// The options that differ from the defaults, as mount(8) takes them.
    pub fn words(&self) -> Vec<String> {
        let Rule { algorithm, codec, block_size, dedup } = self.layout;
        let log = self.log.as_ref().map(|log| std::path::absolute(log).unwrap_or(log.clone()));
        let values = [
            algorithm.map(|algorithm| format!("algorithm={algorithm}")),
            codec.map(|codec| format!("codec={codec}")),
            block_size.map(|bytes| format!("block_size={bytes}")),
            self.cache
                .filter(|&bytes| bytes != DEFAULT_CACHE as u64)
                .map(|bytes| format!("cache={bytes}")),
            self.refresh.map(|time| format!("refresh={}", time.as_secs_f64())),
            self.cold_after.map(|age| format!("cold_after={}", show_age(age))),
            self.pack_after.map(|age| format!("pack_after={}", show_age(age))),
            self.context.as_ref().map(|label| format!("context=\"{label}\"")),
            log.map(|log| format!("log={}", log.display())),
        ];
        let flags = [
            ("dedup", dedup == Some(true)),
            ("pack", self.pack),
            ("no_pack", self.no_pack),
            ("allow_other", self.allow_other),
            ("allow_root", self.allow_root),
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
        // The last pattern that matches decides, so of equal ones the last stays.
        let is_last = |(at, glob): &(usize, &String)| !self.exclude[at + 1..].contains(glob);
        let excluded = self.exclude.iter().enumerate().filter(is_last).map(|(_, glob)| match glob
            .contains(',')
        {
            true => format!("exclude=\"{glob}\""),
            false => format!("exclude={glob}"),
        });
        values.into_iter().flatten().chain(excluded).chain(flags).collect()
    }
}
