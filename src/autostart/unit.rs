//! The systemd units that keep a compressed directory mounted from boot to shutdown.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use rustix::fs::Mode;

use super::order::Order;
use super::systemctl::{Properties, mount_unit_name, run, systemctl};
use super::texts::{self, SIGNATURE, literal};
use crate::console::quoted;
use crate::paths::user_directory;
use crate::store::live_mount_at;
use crate::sys::{self, Dir};

/// How much of the directory's path the service's name shows.
const SHOWN_CHARS: usize = 100;
const GENERATORS: &str = "/etc/systemd/system-generators";

pub(crate) struct Unit {
    /// The service's.
    pub name: String,
    directory: PathBuf,
    /// Where systemd looks for units.
    pub folder: PathBuf,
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

fn is_ours(file: &Path) -> bool {
    std::fs::read(file).is_ok_and(|text| String::from_utf8_lossy(&text).contains(SIGNATURE))
}

fn write(file: &Path, text: impl AsRef<[u8]>, mode: u32) -> Result<()> {
    let (folder, name) =
        file.parent().zip(file.file_name().and_then(|it| it.to_str())).context("no name")?;
    std::fs::create_dir_all(folder).with_context(|| quoted(folder))?;
    Ok(Dir::open(folder)?.replace_file(name, text.as_ref(), Mode::from_raw_mode(mode))?)
}

/// Has systemd mount `directory`, if it has a unit, so that the daemon outlives the caller's session. Returns
/// whether the directory is then mounted.
pub(crate) fn start_unit(directory: &Path) -> bool {
    let start = |unit: Unit| run(&mut systemctl(&["start", &unit.name])).is_ok();
    Unit::of(directory).filter(Unit::is_installed).is_some_and(start)
        && live_mount_at(directory).is_some()
}

/// Asks for this user's systemd to run from boot to shutdown. Returns whether it will.
pub(super) fn linger() -> bool {
    run(Command::new("loginctl").args(["--no-ask-password", "enable-linger"])).is_ok()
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

    fn mount_file(&self) -> Option<PathBuf> {
        Some(self.folder.join(sys::is_root().then(|| mount_unit_name(&self.directory))??))
    }

    fn generator_file(&self) -> PathBuf {
        Path::new(GENERATORS).join(&self.name).with_extension("")
    }

    fn at_boot_file(&self) -> PathBuf {
        self.folder.join(format!("{}.d/at-boot.conf", self.name))
    }

    /// Enables or disables the service offline, since the user's systemd may not be running.
    fn switch(&self, verb: &str) -> Result<()> {
        run(systemctl(&[verb, &self.name]).env("SYSTEMD_OFFLINE", "1")).map(drop)
    }

    fn reload(&self) -> Result<()> {
        _ = run(&mut systemctl(&["daemon-reload"]));
        Ok(Dir::open(&self.folder)?.sync_disk()?)
    }

    /// The directory's own mount unit, with its path and its store's as that has them, unless a disk or a line in /etc/fstab has that name.
    fn mount_unit(&self, store: &Path) -> Option<(PathBuf, [String; 2])> {
        let file = self.mount_file().filter(|_| !sys::is_disk_mount_point(&self.directory))?;
        let is_free =
            !file.exists() && Properties::of(file.file_name()?).list("FragmentPath").is_empty();
        let paths = [literal(&self.directory)?, literal(store)?];
        (is_free || is_ours(&file)).then_some((file, paths))
    }

    /// `store` is where the directory has its store.
    pub fn install(&self, store: &Path) -> Result<()> {
        // The order goes by what /etc/fstab says now.
        _ = sys::is_root().then(|| run(&mut systemctl(&["daemon-reload"])));
        let mount = self.mount_unit(store);
        let order = Order::of(&self.directory, &self.name, mount.is_some());
        let text = texts::service(&std::env::current_exe()?, &self.directory, &order);
        let install = || {
            write(&self.folder.join(&self.name), text, 0o644)?;
            match mount {
                Some((file, [at, store])) => {
                    write(&file, texts::mount(&self.name, &at, &store, &order), 0o644)?
                }
                None if sys::is_root() => write(
                    &self.generator_file(),
                    texts::generator(&self.name, &self.directory),
                    0o755,
                )?,
                None => {}
            }
            self.switch("reenable")
        };
        install().inspect_err(|_| _ = self.remove())?;
        self.end_at_boot()
    }

    /// Has the next start run `pleatfs` with these `words` on the directory, in place of a mount.
    pub fn run_at_boot(&self, store: &Path, words: &[String]) -> Result<()> {
        self.install(store)?;
        write(
            &self.at_boot_file(),
            texts::at_boot(&std::env::current_exe()?, words, &self.directory),
            0o644,
        )?;
        self.reload()
    }

    pub fn has_work_at_boot(&self) -> bool {
        self.at_boot_file().exists()
    }

    fn remove_at_boot_file(&self) -> Result<()> {
        let file = self.at_boot_file();
        if self.has_work_at_boot() {
            std::fs::remove_file(&file)?;
            _ = file.parent().map(std::fs::remove_dir);
        }
        Ok(())
    }

    /// Undoes [`Self::run_at_boot`].
    pub fn end_at_boot(&self) -> Result<()> {
        self.remove_at_boot_file().and_then(|()| self.reload())
    }

    pub fn remove(&self) -> Result<()> {
        if self.is_installed() { self.remove_files().and_then(|()| self.reload()) } else { Ok(()) }
    }

    /// For the unit's own command. After a reload, systemd would start at once all that waits for it.
    pub fn remove_files(&self) -> Result<()> {
        // If this fails, the symlink that is left dangles, and starts nothing.
        _ = self.switch("disable");
        let others =
            self.mount_file().into_iter().chain([self.generator_file()]).filter(|it| is_ours(it));
        others.chain([self.folder.join(&self.name)]).try_for_each(std::fs::remove_file)?;
        self.remove_at_boot_file()?;
        Ok(Dir::open(&self.folder)?.sync_disk()?)
    }
}
