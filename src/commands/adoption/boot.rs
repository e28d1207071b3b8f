//! What brings the mount of an adopted directory back after a reboot.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::Pair;

/// A word of mount(8) as `pleatfs mount` takes it.
pub(super) fn long_option(word: &str) -> String {
    let (name, value) = word.split_at(word.find('=').unwrap_or(word.len()));
    format!("--{}{value}", name.replace('_', "-"))
}

fn escaped(bytes: &[u8], special: impl Fn(u8) -> Option<String>) -> String {
    let is_plain = |byte: u8| byte.is_ascii_graphic() && !b"\\\"'".contains(&byte);
    let show = |&byte: &u8| match special(byte) {
        Some(text) => text,
        None if is_plain(byte) => char::from(byte).into(),
        None => format!("\\{byte:03o}"),
    };
    bytes.iter().map(show).collect()
}

fn for_fstab(bytes: &[u8]) -> String {
    escaped(bytes, |_| None)
}

fn for_systemd(bytes: &[u8]) -> String {
    escaped(bytes, |byte| b"%$".contains(&byte).then(|| char::from(byte).to_string().repeat(2)))
}

/// Some text to put in a file, and what to tell the user of it.
pub(super) struct Recipe {
    pub kind: &'static str,
    pub instruction: String,
    pub text: String,
}

impl Pair {
    pub(super) fn fstab_line(&self, program: &Path, options: &[String]) -> Recipe {
        let [store, at, parent] = [&*self.hidden, &self.directory, self.parent()]
            .map(|it| for_fstab(it.as_os_str().as_bytes()));
        let mut words: Vec<_> = options.iter().map(|word| for_fstab(word.as_bytes())).collect();
        words.push("nofail".into());
        words.extend(
            (!parent.contains([',', '\\']))
                .then(|| format!("x-systemd.requires-mounts-for={parent}")),
        );
        let is_found =
            ["/usr/bin", "/usr/local/bin"].iter().any(|it| Path::new(it).join("pleatfs").exists());
        let install = if is_found {
            String::new()
        } else {
            format!("copy {} to /usr/local/bin and ", program.display())
        };
        Recipe {
            kind: "fstab",
            instruction: format!(
                "To mount it at every boot, {install}add this line to /etc/fstab:"
            ),
            text: format!("{store} {at} fuse.pleatfs {} 0 0", words.join(",")),
        }
    }

    pub(super) fn user_unit(&self, program: &Path, options: &[String]) -> Recipe {
        let [program, store, at] = [program, &self.hidden, &self.directory]
            .map(|it| for_systemd(it.as_os_str().as_bytes()));
        let flags: String =
            options.iter().map(|word| for_systemd(long_option(word).as_bytes()) + " ").collect();
        let name =
            self.directory.to_string_lossy().replace(|c: char| !c.is_ascii_alphanumeric(), "-");
        let unit = format!("pleatfs{}", &name[name.len().saturating_sub(200)..]);
        Recipe {
            kind: "user-unit",
            instruction: format!(
                "To mount it at every login, put this in ~/.config/systemd/user/{unit}.service\nand run `systemctl --user enable {unit}`:"
            ),
            text: format!(
                "[Unit]\nDescription=pleatfs at {at}\n\n[Service]\nType=forking\nExecStart={program} mount {flags}{store} {at}\nExecStop={program} unmount {at}\n\n[Install]\nWantedBy=default.target"
            ),
        }
    }
}
