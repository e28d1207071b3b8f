//! What to tell the user about getting a directory back after a reboot.

use std::fmt::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use anyhow::Result;

use super::autostart::{exec_word, unit_name};
use super::store::Store;
use crate::commands::common::mount_options::long_option;
use crate::commands::common::output::shell_word;
use crate::sys::{self, FilesystemKind};

pub(super) const REMINDER: &str =
    "If you gave it a line in /etc/fstab or a unit of your own, remove that.";

pub(super) struct BootSetup {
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
    pub fn installed(unit: &str) -> Self {
        let when =
            if sys::is_root() { "at every boot, before services start" } else { "when you log in" };
        let instruction = format!("systemd mounts it {when}: {unit}");
        Self { kind: "installed", instruction, text: unit.into(), is_to_paste: false }
    }

    pub fn none(directory: &Path) -> Self {
        let text = format!("pleatfs mount {}", shell_word(directory));
        let instruction = format!("After a reboot, run `{text}` or `pleatfs mount --all`.");
        Self { kind: "none", instruction, text, is_to_paste: false }
    }

    pub fn by_hand(directory: &Path, store: &Store, options: &[String]) -> Result<Self> {
        let program = std::env::current_exe()?;
        // A nested store is mounted with its stored options, whatever the line says.
        let options = if store.is_nested { &[] } else { options };
        let (kind, instruction, text) = match (sys::is_root(), store.is_nested) {
            (true, _) => fstab_line(&program, directory, store, options)?,
            (false, true) => (
                "crontab",
                "To mount it after a reboot, add this line with `crontab -e`, or its command to ~/.profile:".into(),
                format!("@reboot {} mount --all", shell_word(&program)),
            ),
            (false, false) => user_unit(&program, directory, &store.path, options),
        };
        Ok(Self { kind, instruction, text, is_to_paste: true })
    }
}

type Parts = (&'static str, String, String);

fn fstab_line(
    program: &Path,
    directory: &Path,
    store: &Store,
    options: &[String],
) -> Result<Parts> {
    let [source, at, parent] = [&store.path, directory, directory.parent().unwrap_or(directory)]
        .map(|it| fstab_field(it.as_os_str().as_bytes()));
    let mut words: Vec<_> = options.iter().map(|word| fstab_field(word.as_bytes())).collect();
    // With `nofail` alone, systemd would start services without waiting for the mount.
    let order: &[&str] = match FilesystemKind::of(store.open()?)?.is_shared() {
        true => &["nofail", "_netdev", "x-systemd.before=remote-fs.target"],
        false => &["nofail", "x-systemd.before=local-fs.target"],
    };
    words.extend(order.iter().map(|&word| word.into()));
    if !parent.contains([',', '\\', '"', '\'']) {
        words.push(format!("x-systemd.requires-mounts-for={parent}"));
    }
    let is_found =
        ["/usr/bin", "/usr/local/bin"].iter().any(|it| Path::new(it).join("pleatfs").exists());
    let install = if is_found {
        String::new()
    } else {
        format!("copy {} to /usr/local/bin and ", program.display())
    };
    Ok((
        "fstab",
        format!("To mount it at every boot, {install}add this line to /etc/fstab:"),
        format!("{source} {at} fuse.pleatfs {} 0 0", words.join(",")),
    ))
}

fn user_unit(program: &Path, directory: &Path, store: &Path, options: &[String]) -> Parts {
    let unit = unit_name(directory);
    let [program, store, at] = [program, store, directory].map(exec_word);
    let flags: String =
        options.iter().map(|word| exec_word(long_option(word).as_ref()) + " ").collect();
    (
        "user-unit",
        format!(
            "To mount it at every login, put this in ~/.config/systemd/user/{unit}\nand run `systemctl --user enable {unit}`:"
        ),
        format!(
            "[Unit]\nDescription=pleatfs at {at}\n\n[Service]\nType=forking\nExecStart={program} mount {flags}{store} {at}\nExecStop={program} unmount {at}\n\n[Install]\nWantedBy=default.target"
        ),
    )
}
