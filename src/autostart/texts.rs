//! The files that make systemd mount a directory. A name stays text in each of them.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::order::Order;
use crate::sys;

/// Each file has this line, and no file that lacks it is removed.
pub(super) const SIGNATURE: &str =
    "# `pleatfs compress` wrote this, and `pleatfs uncompress` removes it.";

/// One word of a unit's command line.
fn exec_word(word: impl AsRef<OsStr>) -> String {
    let escape = |&byte: &u8| match byte {
        b'%' | b'$' => char::from(byte).to_string().repeat(2),
        _ if byte.is_ascii_graphic() && !b"\\\"';".contains(&byte) => char::from(byte).into(),
        _ => format!("\\{byte:03o}"),
    };
    word.as_ref().as_bytes().iter().map(escape).collect()
}

/// `path` for a setting that takes no escapes, unless it needs some.
pub(super) fn literal(path: &Path) -> Option<String> {
    let is_plain = |text: &&str| {
        !text.contains(|c: char| c.is_control() || "\\\"".contains(c)) && *text == text.trim()
    };
    path.to_str().filter(is_plain).map(|text| text.replace('%', "%%"))
}

/// The service runs the daemon. That has no main process, since its standby may take its place. If both are
/// killed, `ExecStopPost=` fails, and the directory is mounted anew.
pub(super) fn service(program: &Path, directory: &Path, order: &Order) -> String {
    let end = if sys::is_root() { "umount.target" } else { "shutdown.target" };
    let quoted =
        |path: &Path| format!("\"{}\"", path.ancestors().find_map(literal).unwrap_or_default());
    let needs = [&*order.lies_on, program].map(quoted).join(" ");
    let (before, wanted_by) = (order.before.join(" "), &order.wanted_by);
    let (program, at) = (exec_word(program), exec_word(directory));
    format!(
        "\
{SIGNATURE}
[Unit]
Description=Compressed directory {at}
Documentation=man:pleatfs(1)
DefaultDependencies=no
RequiresMountsFor={needs}
After=systemd-remount-fs.service systemd-journald.socket
Before={end} {before}
Conflicts={end}
IgnoreOnIsolate=yes
# It would take the directory from its users. `pleatfs reload` does not.
RefuseManualStop=yes

[Service]
Type=forking
GuessMainPID=no
ExecStart={program} mount --from-unit {at}
ExecStopPost={program} unmount --from-unit {at}
Restart=on-failure
OOMPolicy=continue
TimeoutStopSec=10min

[Install]
WantedBy={wanted_by}
"
    )
}

/// Bind mounts, the journal and whatever else names a path are ordered only after mount units. This one
/// has nothing to do once `service` has run. It has that one's `order`, or else a shutdown would unmount it
/// under its users. `at` and `store` are [literal].
pub(super) fn mount(service: &str, at: &str, store: &str, order: &Order) -> String {
    let before = order.before.join(" ");
    format!(
        "\
{SIGNATURE}
[Unit]
Description=Compressed directory {at}
DefaultDependencies=no
Wants={service}
After={service}
Before=umount.target {before}
Conflicts=umount.target
ConditionPathExists={store}

[Mount]
What={store}
Where={at}
Type=fuse.pleatfs
LazyUnmount=yes
"
    )
}

/// For a directory whose mount unit is its disk's: at each boot, orders `service` before the mounts in
/// /etc/fstab that lead out of the directory.
pub(super) fn generator(service: &str, directory: &Path) -> Vec<u8> {
    let parts = Vec::from_iter(directory.as_os_str().as_bytes().split(|&byte| byte == b'\''));
    let rest = format!(
        r#"'
mkdir -p "$1/{service}.d"
while read -r source target _ || [ -n "$source" ]; do
    target=$(printf %b "$target")
    case $(printf %b "$source")/ in "$directory"/*)
        [ "$target" = "$directory" ] || printf '[Unit]\nBefore=%s\n' "$(systemd-escape --path --suffix=mount -- "$target")"
    esac
done < "${{SYSTEMD_FSTAB:-/etc/fstab}}" > "$1/{service}.d/binds.conf"
"#
    );
    [
        format!("#!/bin/sh\n{SIGNATURE}\ndirectory='").as_bytes(),
        &parts.join(&br"'\''"[..]),
        rest.as_bytes(),
    ]
    .concat()
}

/// Has the service run `pleatfs` with other `words` the next time. That removes this file.
pub(super) fn at_boot(program: &Path, words: &[String], directory: &Path) -> String {
    let words = [program.as_os_str()].into_iter().chain(words.iter().map(OsStr::new));
    let line =
        Vec::from_iter(words.chain(["--from-unit".as_ref(), directory.as_os_str()]).map(exec_word));
    format!(
        "{SIGNATURE}\n[Service]\nExecStart=\nExecStart={}\nTimeoutStartSec=infinity\nRestart=no\n",
        line.join(" ")
    )
}
