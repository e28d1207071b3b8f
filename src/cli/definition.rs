//! The commands and their help. Each command's own arguments are defined beside its code.

use std::path::PathBuf;

use clap::{Parser, Subcommand};

use crate::commands;

const OVERVIEW: &str = "\
Examples:
  pleatfs mount ~/store ~/files
  cp big.log ~/files/
  pleatfs info ~/files
  pleatfs unmount ~/files

A name's prefix picks the file's layout, with the LZW codec:
  algorithm0:x      uncompressed
  algorithm1:x      whole file: smallest, for files read from start to end
  algorithm2:x      contiguous blocks: for appends
  algorithm3:x      chained blocks: for changes in place
  algorithm4:128:x  padded blocks, here with 128 bytes of forced space
  algorithm5:x      packed 4 KiB clusters
  algorithm6:x      layered chunks: for anything
With no prefix a file follows its directory's, or else gets layered chunks and zstd.

Exit codes: 0 done, 1 failed, 2 bad arguments, 141 output closed early.
`check` follows fsck(8): 0 clean, 1 repaired, 4 damage left, 8 could not check.";

/// A transparent compressed filesystem
#[derive(Parser)]
#[command(name = "pleatfs", version, after_help = OVERVIEW, max_term_width = 100)]
pub(super) struct Cli {
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub(super) enum Command {
    /// Show a store at a mount point, and compress what is written there
    #[command(
        after_help = "Examples:\n  pleatfs mount ~/store ~/files\n  pleatfs mount --algorithm 2 --codec lz4 /srv/store /srv/logs\n  mount -t fuse.pleatfs /srv/store /srv/logs -o codec=lz4,allow_other"
    )]
    Mount(commands::MountArgs),
    /// Unmount, and wait until everything is on disk and the daemon is gone
    #[command(visible_alias = "umount", after_help = "Example:\n  pleatfs unmount ~/files")]
    Unmount(commands::UnmountArgs),
    /// Show how files are stored, and what that saves
    #[command(
        after_help = "Examples:\n  pleatfs info ~/files\n  pleatfs info --map ~/files/app.db"
    )]
    Info(commands::InfoArgs),
    /// Merge fragments and free waste
    #[command(after_help = "Example:\n  pleatfs compact ~/files/app.db")]
    Compact(commands::CompactArgs),
    /// Recompress files in place, or make them plain again
    #[command(
        after_help = "A setting that is not given stays as each file has it.\n\nExamples:\n  pleatfs convert --dry-run --codec zstd:15 ~/files/archive\n  pleatfs convert --plain ~/store"
    )]
    Convert(commands::ConvertArgs),
    /// Verify every header, index and chunk, with no mount
    #[command(
        after_help = "Exit codes: 0 clean, 1 repaired, 4 damage left, 8 could not check.\n\nExamples:\n  pleatfs check ~/store\n  pleatfs check --repair ~/store/app.db"
    )]
    Check(commands::CheckArgs),
    /// Copy a file or a tree into an unmounted store or an image
    #[command(
        after_help = "Examples:\n  pleatfs put ~/store src\n  dmesg | pleatfs put ~/store - logs/algorithm1:boot"
    )]
    Put(commands::PutArgs),
    /// Copy a file or a tree out of an unmounted store or an image
    #[command(
        after_help = "Examples:\n  pleatfs get ~/store src /tmp/src\n  pleatfs get ~/store logs/algorithm1:boot - | less"
    )]
    Get(commands::GetArgs),
    /// List a directory of an unmounted store or an image
    #[command(after_help = "Example:\n  pleatfs ls ~/store logs")]
    Ls(commands::LsArgs),
    /// Remove a file from an unmounted store or an image
    #[command(after_help = "Example:\n  pleatfs rm -r ~/store logs")]
    Rm(commands::RmArgs),
    /// Cut or extend a file in an unmounted store or an image
    #[command(after_help = "Example:\n  pleatfs truncate ~/store big.log 10M")]
    Truncate(commands::TruncateArgs),
    /// Turn one file into a backing file
    #[command(
        after_help = "Example:\n  pleatfs encode --algorithm 1 --codec lzw notes.txt notes.pleat"
    )]
    Encode(commands::EncodeArgs),
    /// Turn a backing file back into its content
    #[command(after_help = "Example:\n  pleatfs decode ~/store/notes.txt -")]
    Decode(commands::DecodeArgs),
    /// Make a disk image: one file of fixed size that holds many
    #[command(
        after_help = "Example:\n  pleatfs new-disk --size 100M notes.img && pleatfs put notes.img ~/notes"
    )]
    NewDisk(commands::NewDiskArgs),
    /// Print the man page, or write one for each command into a directory
    Man {
        /// Where to write the pages
        directory: Option<PathBuf>,
    },
    /// Print a shell's completion script
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
}
