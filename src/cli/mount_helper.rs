//! `mount -t fuse.pleatfs` and /etc/fstab, which run `pleatfs STORE DIR -o OPTIONS`.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;

/// Options that concern mount(8) or systemd only, or that state what always holds.
const IGNORED: &[&str] = &[
    "defaults",
    "auto",
    "noauto",
    "user",
    "nouser",
    "users",
    "owner",
    "group",
    "nofail",
    "_netdev",
    "comment",
    "default_permissions",
    "norelatime",
    "nostrictatime",
    "lazytime",
    "nolazytime",
    "iversion",
    "noiversion",
    "silent",
    "loud",
    "nonempty",
    "user_id",
    "group_id",
    "seclabel",
];

/// Flags that have an opposite. Of a pair, the last one given counts.
const PAIRS: &[[&str; 2]] = &[
    ["ro", "rw"],
    ["nosuid", "suid"],
    ["nodev", "dev"],
    ["noexec", "exec"],
    ["noatime", "atime"],
    ["strictatime", "relatime"],
    ["nodiratime", "diratime"],
    ["sync", "async"],
];

/// Rewrites a call from mount(8) as `pleatfs mount`. Also expands each `-o` of `mount` or
/// `compress` into long options.
pub(super) fn translate(
    mut arguments: Vec<OsString>,
    cli: &clap::Command,
) -> Result<Vec<OsString>, String> {
    let Some(first) = arguments.get(1) else { return Ok(arguments) };
    let is_command = cli.find_subcommand(first).is_some()
        || first == "help"
        || first.as_bytes().starts_with(b"-");
    if !is_command && arguments.get(3).is_some_and(|third| third == "-o") {
        arguments.insert(1, "mount".into());
    }
    let takes_options = ["mount", "compress"].iter().any(|name| arguments[1] == *name);
    let Some(mount) = cli.find_subcommand(&arguments[1]).filter(|_| takes_options) else {
        return Ok(arguments);
    };

    let mut translated = Vec::new();
    let mut rest = arguments.into_iter();
    while let Some(argument) = rest.next() {
        let list = match argument.as_bytes() {
            b"--" => {
                translated.push(argument);
                break;
            }
            b"-o" => rest.next().ok_or("-o needs a list of options")?,
            [b'-', b'o', list @ ..] => OsStr::from_bytes(list).into(),
            _ => {
                translated.push(argument);
                continue;
            }
        };
        let mut is_quoted = false;
        let ends_option = |&byte: &u8| {
            is_quoted ^= byte == b'"';
            byte == b',' && !is_quoted
        };
        for option in list.as_bytes().split(ends_option).filter(|option| !option.is_empty()) {
            add_option(&mut translated, option, mount)?;
        }
    }
    translated.extend(rest);
    Ok(translated)
}

fn add_option(
    arguments: &mut Vec<OsString>,
    option: &[u8],
    mount: &clap::Command,
) -> Result<(), String> {
    let (name, value) =
        option.split_at(option.iter().position(|&byte| byte == b'=').unwrap_or(option.len()));
    let name = String::from_utf8_lossy(name);
    if IGNORED.contains(&&*name) || name.to_ascii_lowercase().starts_with("x-") {
        return Ok(());
    }
    let long = |name: &str| if name == "ro" { "read-only".into() } else { name.replace('_', "-") };
    let name = match PAIRS.iter().find(|pair| pair.contains(&&*name)) {
        Some(&[flag, opposite]) => {
            arguments.retain(|given| *given != *format!("--{}", long(flag)));
            if name == opposite {
                return Ok(());
            }
            long(flag)
        }
        None => long(&name),
    };
    let mut known =
        mount.get_arguments().filter_map(clap::Arg::get_long_and_visible_aliases).flatten();
    if !known.any(|known| known == name) {
        return Err(format!("unknown mount option '{}'", String::from_utf8_lossy(option)));
    }
    arguments.push(OsStr::from_bytes(&[b"--", name.as_bytes(), value].concat()).into());
    Ok(())
}
