//! The command line: parsing it, running the command, and the exit code.

mod commands;
mod definition;
mod exit;
mod mount_helper;
mod output;
mod overview;
mod umount_arguments;

use std::io::Write;
use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches};

use self::definition::{Cli, Command};
use self::exit::Exit;
use crate::console::{self, interrupt};
use crate::{client, logging};

/// Runs the `pleatfs` command with this process's arguments.
pub fn run_command_line() -> ExitCode {
    crate::fuse::run_if_helper();
    crate::daemon::run_if_successor();
    let arguments: Vec<_> = std::env::args_os().collect();
    if let Some((mountpoint, flags)) = umount_arguments::parse(&arguments) {
        return exit_code(
            client::unmount_as_helper(mountpoint, flags).map(Exit::Exactly),
            Exit::Failed,
        );
    }
    let arguments = match mount_helper::translate(arguments, &Cli::command()) {
        Ok(arguments) => arguments,
        Err(reason) => Cli::command().error(clap::error::ErrorKind::InvalidValue, reason).exit(),
    };
    let matches = overview::command().get_matches_from(arguments);
    let command = Cli::from_arg_matches(&matches).unwrap_or_else(|error| error.exit()).command;
    let on_error = if matches!(command, Command::Check(_) | Command::Status(_)) {
        Exit::CouldNotCheck
    } else {
        Exit::Failed
    };
    exit_code(run(command), on_error)
}

fn exit_code(result: anyhow::Result<Exit>, on_error: Exit) -> ExitCode {
    let exit = result.unwrap_or_else(|error| {
        if output::is_closed_pipe(&error) {
            return Exit::ClosedPipe;
        }
        console::complain(format_args!("{error:#}"));
        interrupt::pass_on();
        on_error
    });
    ExitCode::from(exit.code())
}

fn run(command: Command) -> anyhow::Result<Exit> {
    if !matches!(command, Command::Mount(_)) {
        logging::to_stderr();
    }
    match command {
        Command::Estimate(args) => commands::estimate(&args),
        Command::Compress(args) => commands::compress(&args),
        Command::Uncompress(args) => commands::uncompress(&args),
        Command::Mount(args) => commands::mount(&args),
        Command::Unmount(args) => commands::unmount(&args),
        Command::Reload(args) => commands::reload(&args),
        Command::Status(args) => commands::status(&args),
        Command::Sync(args) => commands::sync(&args),
        Command::Freeze(args) => commands::freeze(&args),
        Command::Info(args) => commands::info(&args),
        Command::Compact(args) => commands::compact(&args),
        Command::Convert(args) => commands::convert(&args),
        Command::Set(args) => commands::set(&args),
        Command::Check(args) => commands::check(&args),
        Command::Put(args) => commands::put(&args),
        Command::Get(args) => commands::get(&args),
        Command::Ls(args) => commands::ls(&args),
        Command::Rm(args) => commands::rm(&args),
        Command::Truncate(args) => commands::truncate(&args),
        Command::Encode(args) => commands::encode(&args),
        Command::Decode(args) => commands::decode(&args),
        Command::NewDisk(args) => commands::new_disk(&args),
        Command::Man { directory: Some(directory) } => {
            std::fs::create_dir_all(&directory)?;
            clap_mangen::generate_to(Cli::command(), directory)?;
            Ok(Exit::Done)
        }
        Command::Man { directory: None } => {
            print(|page| clap_mangen::Man::new(Cli::command()).render(page))
        }
        Command::Completions { shell } => print(|script| {
            clap_complete::generate(shell, &mut Cli::command(), "pleatfs", script);
            Ok(())
        }),
    }
}

/// Renders to memory first, since the generators panic on a closed pipe.
fn print(render: impl FnOnce(&mut Vec<u8>) -> std::io::Result<()>) -> anyhow::Result<Exit> {
    let mut text = Vec::new();
    render(&mut text)?;
    std::io::stdout().write_all(&text)?;
    Ok(Exit::Done)
}
