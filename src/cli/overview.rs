//! The top-level help, which lists the commands in groups.

use std::fmt::Write;

use clap::{Command, CommandFactory};

use super::definition::Cli;

const GROUPS: [(&str, &[&str]); 6] = [
    ("Everyday", &["estimate", "compress", "info", "status", "uncompress"]),
    ("Mounting", &["mount", "unmount", "reload"]),
    ("Safety and backups", &["check", "freeze", "sync"]),
    ("Changing how files are stored", &["convert", "compact", "set"]),
    (
        "Stores and disk images, with no mount",
        &["put", "get", "ls", "rm", "truncate", "encode", "decode", "new-disk"],
    ),
    ("Other", &["man", "completions"]),
];

/// The whole command line. clap by itself has one heading for all subcommands.
pub(super) fn command() -> Command {
    let command = Cli::command();
    let (header, literal) =
        (*command.get_styles().get_header(), *command.get_styles().get_literal());
    let mut template = String::from("{about-with-newline}\n{usage-heading} {usage}\n");
    for (title, names) in GROUPS {
        _ = writeln!(template, "\n{header}{title}:{header:#}");
        for subcommand in names.iter().filter_map(|name| command.find_subcommand(name)) {
            let (name, about) = (subcommand.get_name(), subcommand.get_about().unwrap_or_default());
            _ = writeln!(template, "  {literal}{name:<12}{literal:#} {about}");
        }
    }
    _ = write!(template, "\n{header}Options:{header:#}\n{{options}}{{after-help}}");
    command.help_template(template)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_command_is_in_one_group() {
        let command = command();
        let mut all: Vec<_> = command.get_subcommands().map(Command::get_name).collect();
        let mut grouped = GROUPS.map(|(_, names)| names).concat();
        all.sort_unstable();
        grouped.sort_unstable();
        assert_eq!(grouped, all);
    }
}
