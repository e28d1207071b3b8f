//! What to tell the user about getting a directory back after a reboot.

use std::fmt::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use anyhow::Result;

use super::unit::linger;
use crate::console::shell_word;
use crate::sys;

pub(crate) const REMINDER: &str =
    "If you gave it a line in /etc/fstab or a unit of your own, remove that.";

pub(crate) struct BootSetup {
    pub kind: &'static str,
    pub instruction: String,
    pub text: String,
    /// Whether the user has to put `text` into a file.
    pub is_to_paste: bool,
}

/// getmntent(3) knows the escapes of a space, a tab, a newline and a backslash, and no others. Only mount(8)
/// reads the further escapes that a non-UTF-8 name needs.
fn fstab_field(bytes: &[u8]) -> String {
    let mut text = String::new();
    for chunk in bytes.utf8_chunks() {
        for character in chunk.valid().chars() {
            match character {
                '\0'..=' ' | '\\' => _ = write!(text, "\\{:03o}", character as u8),
                _ => text.push(character),
            }
        }
        chunk.invalid().iter().for_each(|byte| _ = write!(text, "\\{byte:03o}"));
    }
    text
}

impl BootSetup {
    /// It also asks for a user's unit to run without a login.
    pub fn installed(unit: &str) -> Self {
        let when = match sys::is_root() {
            true => "at every boot, before services start",
            false if linger() => "at every boot, and keeps it mounted while you are logged out",
            false => {
                "while you are logged in, and always once root has run `loginctl enable-linger` for you"
            }
        };
        let instruction = format!("systemd mounts it {when}: {unit}");
        Self { kind: "installed", instruction, text: unit.into(), is_to_paste: false }
    }

    pub fn none(directory: &Path) -> Self {
        let text = format!("pleatfs mount {}", shell_word(directory));
        let instruction = format!("After a reboot, run `{text}` or `pleatfs mount --all`.");
        Self { kind: "none", instruction, text, is_to_paste: false }
    }

    /// `is_shared` says that the store is on a network filesystem.
    pub fn by_hand(directory: &Path, store: &Path, is_shared: bool) -> Result<Self> {
        let program = std::env::current_exe()?;
        let (kind, (instruction, text)) = match sys::is_root() {
            true => ("fstab", fstab_line(&program, directory, store, is_shared)),
            false => ("crontab", (
                "To mount it after a reboot, add this line with `crontab -e`, or its command to ~/.profile:".into(),
                format!("@reboot {} mount --all", shell_word(&program)),
            )),
        };
        Ok(Self { kind, instruction, text, is_to_paste: true })
    }
}

/// The instruction, and the line. It needs no options of pleatfs, since the stored ones apply.
fn fstab_line(program: &Path, directory: &Path, store: &Path, is_shared: bool) -> (String, String) {
    let [source, at, parent] = [store, directory, directory.parent().unwrap_or(directory)]
        .map(|it| fstab_field(it.as_os_str().as_bytes()));
    // With `nofail` alone, systemd would start services without waiting for the mount.
    let mut options = String::from(match is_shared {
        true => "nofail,_netdev,x-systemd.before=remote-fs.target",
        false => "nofail,x-systemd.before=local-fs.target",
    });
    if !parent.contains([',', '\\', '"', '\'']) {
        _ = write!(options, ",x-systemd.requires-mounts-for={parent}");
    }
    let is_found =
        ["/usr/bin", "/usr/local/bin"].iter().any(|it| Path::new(it).join("pleatfs").exists());
    let install = if is_found {
        String::new()
    } else {
        format!("copy {} to /usr/local/bin and ", program.display())
    };
    (
        format!("To mount it at every boot, {install}add this line to /etc/fstab:"),
        format!("{source} {at} fuse.pleatfs {options} 0 0"),
    )
}
