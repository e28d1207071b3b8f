//! The systemd unit that mounts a compressed directory at boot, or at its user's login.
//!
//! It is a service, not a mount unit: the directory may be a disk's mount point, and
//! have a mount unit already.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, bail};
use rustix::fs::Mode;

use crate::console::quoted;
use crate::paths::{resolve, user_directory};
use crate::store::live_mount_at;
use crate::sys::{self, Dir};

/// How much of the directory's path the unit's name shows.
const SHOWN_CHARS: usize = 100;

pub(crate) struct Unit {
    pub name: String,
    directory: PathBuf,
    /// Where systemd looks for units.
    folder: PathBuf,
}

/// A short name for a path, which no other is likely to have.
pub(super) fn path_hash(path: &Path) -> String {
    blake3::hash(path.as_os_str().as_bytes()).to_hex()[..8].into()
}

fn unit_name(directory: &Path) -> String {
    let words = directory.to_string_lossy().replace(|c: char| !c.is_ascii_alphanumeric(), "-");
    format!(
        "pleatfs{}-{}.service",
        &words[words.len().saturating_sub(SHOWN_CHARS)..],
        path_hash(directory)
    )
}

/// A path as one word of a unit's command line.
fn exec_word(path: &Path) -> String {
    let escape = |&byte: &u8| match byte {
        b'%' | b'$' => char::from(byte).to_string().repeat(2),
        _ if byte.is_ascii_graphic() && !b"\\\"'".contains(&byte) => char::from(byte).into(),
        _ => format!("\\{byte:03o}"),
    };
    path.as_os_str().as_bytes().iter().map(escape).collect()
}

/// `path` quoted for `RequiresMountsFor=`. That takes no escapes, so an ancestor is used if `path` needs any.
fn mounts_for(path: &Path) -> String {
    let is_plain = |text: &&str| !text.contains(|c: char| c.is_control() || "\\\"".contains(c));
    let text = path.ancestors().find_map(|above| above.to_str().filter(is_plain));
    format!("\"{}\"", text.unwrap_or("/").replace('%', "%%"))
}

fn systemctl(arguments: &[&str]) -> Command {
    let mut command = Command::new("systemctl");
    command.args((!sys::is_root()).then_some("--user")).args(arguments).stdin(Stdio::null());
    command
}

fn run(command: &mut Command) -> Result<String> {
    let ran = command.output().context("cannot run systemctl")?;
    if !ran.status.success() {
        bail!("{}", String::from_utf8_lossy(&ran.stderr).trim_end());
    }
    Ok(String::from_utf8_lossy(&ran.stdout).into())
}

/// Has systemd mount `directory`, if it has a unit, so that the daemon outlives the caller's session. Returns
/// whether the directory is then mounted.
pub(crate) fn start_unit(directory: &Path) -> bool {
    let restart = |unit: Unit| run(&mut systemctl(&["restart", &unit.name])).is_ok();
    Unit::of(directory).filter(Unit::is_installed).is_some_and(restart)
        && live_mount_at(directory).is_some()
}

impl Unit {
    /// `None` if this user has no place for units.
    pub fn of(directory: &Path) -> Option<Self> {
        let folder = match sys::is_root() {
            true => "/etc/systemd/system".into(),
            false => user_directory("XDG_CONFIG_HOME", ".config")?.join("systemd/user"),
        };
        Some(Self { name: unit_name(directory), directory: directory.into(), folder })
    }

    /// Whether systemd is running, by the test of sd_booted(3).
    pub fn has_manager() -> bool {
        Path::new("/run/systemd/system").is_dir()
    }

    pub fn is_installed(&self) -> bool {
        self.folder.join(&self.name).exists()
    }

    /// The targets for the unit's `WantedBy=` and `Before=`.
    fn targets(&self) -> (&'static str, &'static str) {
        if !sys::is_root() {
            // A login waits for the user's systemd to reach basic.target.
            return ("default.target", "basic.target");
        }
        let mounts = sys::mounts();
        let disks =
            mounts.iter().filter(|it| self.directory.starts_with(&it.target) && !it.is_pleatfs());
        let after =
            run(systemctl(&["show", "--property=After", "--"]).args(disks.map(|it| &it.target)));
        // Coming before local-fs.target on a disk that needs the network would make a cycle.
        let is_remote = after.is_ok_and(|after| after.contains("remote-fs-pre.target"));
        let target = if is_remote { "remote-fs.target" } else { "local-fs.target" };
        (target, target)
    }

    /// SIGTERM makes the daemon sync and unmount, so the unit needs no `ExecStop=` with a path in it.
    fn text(&self, program: &Path) -> String {
        let (wanted_by, before) = self.targets();
        let end = if sys::is_root() { "umount.target" } else { "shutdown.target" };
        let needs = [&*self.directory, program].map(mounts_for).join(" ");
        let (program, at) = (exec_word(program), exec_word(&self.directory));
        format!(
            "\
# `pleatfs compress` wrote this, and `pleatfs uncompress` removes it.
[Unit]
Description=Compressed directory {at}
Documentation=man:pleatfs(1)
DefaultDependencies=no
RequiresMountsFor={needs}
After=systemd-remount-fs.service systemd-journald.socket
Before={before} {end}
Conflicts={end}

[Service]
Type=forking
ExecStart={program} mount --from-unit {at}
KillMode=mixed
TimeoutStopSec=10min
Restart=on-abnormal

[Install]
WantedBy={wanted_by}
"
        )
    }

    /// Enables or disables the unit offline, since the user's systemd may not be running.
    fn switch(&self, verb: &str) -> Result<()> {
        run(systemctl(&[verb, &self.name]).env("SYSTEMD_OFFLINE", "1")).map(drop)
    }

    fn reload(&self) -> Result<()> {
        _ = run(&mut systemctl(&["daemon-reload"]));
        Ok(Dir::open(&self.folder)?.sync_disk()?)
    }

    pub fn install(&self) -> Result<()> {
        if resolve(&self.folder)?.starts_with(&self.directory) {
            bail!("{} lies inside the directory", quoted(&self.folder));
        }
        let text = self.text(&std::env::current_exe()?);
        std::fs::create_dir_all(&self.folder).with_context(|| quoted(&self.folder))?;
        Dir::open(&self.folder)?.replace_file(
            &self.name,
            text.as_bytes(),
            Mode::from_raw_mode(0o644),
        )?;
        self.switch("enable").inspect_err(|_| _ = self.remove())?;
        self.reload()
    }

    pub fn remove(&self) -> Result<()> {
        if !self.is_installed() {
            return Ok(());
        }
        // If this fails, the symlink that is left dangles, and starts nothing.
        _ = self.switch("disable");
        std::fs::remove_file(self.folder.join(&self.name))?;
        self.reload()
    }
}
