//! The commands and their help. Each command's own arguments are defined beside its code.

use std::path::PathBuf;

use clap::{Parser, Subcommand};

use super::commands;

const OVERVIEW: &str = "\
Examples:
  pleatfs estimate ~
  pleatfs compress ~/logs
  pleatfs info ~/logs
  pleatfs uncompress ~/logs

`pleatfs COMMAND --help` has each command's options.

A name's prefix picks the file's layout, with the LZW codec:
  algorithm0:x      uncompressed
  algorithm1:x      whole-file: smallest, for files read from start to end
  algorithm2:x      contiguous: for appends
  algorithm3:x      chained: for changes in place
  algorithm4:128:x  padded, here with 128 bytes of forced space
  algorithm5:x      packed: blocks of 4 KiB share clusters
  algorithm6:x      layered: for anything
With no prefix a file follows its directory's, or else is layered and has zstd.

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
    /// Say how much space compressing would free, and where; this changes nothing
    #[command(
        after_help = "Examples:\n  pleatfs estimate ~\n  pleatfs estimate --json /var/log /srv"
    )]
    Estimate(commands::EstimateArgs),
    /// Compress a directory where it is, and mount it under the same path
    #[command(
        after_help = "The store lies inside DIR, under the mount, with the options. Run it again to finish an interrupted run, or to change options.\n\nExamples:\n  pleatfs compress ~/logs\n  pleatfs compress --cold-after 7d /var/log/app"
    )]
    Compress(commands::CompressArgs),
    /// Make a compressed directory an ordinary one again
    #[command(
        after_help = "It first checks space, damage, permissions and file flags. Run it again to finish an interrupted run.\n\nExample:\n  pleatfs uncompress ~/logs"
    )]
    Uncompress(commands::UncompressArgs),
    /// Mount a compressed directory, or show any store at a mount point
    #[command(
        override_usage = "pleatfs mount [OPTIONS] <DIR>\n       pleatfs mount --all\n       pleatfs mount [OPTIONS] <STORE> <MOUNTPOINT>",
        after_help = "Examples:\n  pleatfs mount ~/logs\n  pleatfs mount --all\n  pleatfs mount ~/store ~/files\n  pleatfs mount --algorithm 2 --codec lz4 /srv/store /srv/logs\n  mount -t fuse.pleatfs /srv/store /srv/logs -o codec=lz4,allow_other"
    )]
    Mount(commands::MountArgs),
    /// Unmount, and wait until everything is on disk and the daemon is gone
    #[command(visible_alias = "umount", after_help = "Example:\n  pleatfs unmount ~/files")]
    Unmount(commands::UnmountArgs),
    /// Hand a mount to a new daemon of this version, while it stays in use
    #[command(after_help = "Examples:\n  pleatfs reload ~/logs\n  pleatfs reload --all")]
    Reload(commands::ReloadArgs),
    /// Show whether mounts are well, and what their daemons are doing
    #[command(
        after_help = "Exit codes: 0 all is well, 1 errors or refused writes, 4 damaged files, 8 no daemon answers.\n\nExamples:\n  pleatfs status\n  pleatfs status --json ~/files"
    )]
    Status(commands::StatusArgs),
    /// Put everything written so far on disk, open files included
    #[command(after_help = "Example:\n  pleatfs sync ~/files")]
    Sync(commands::SyncArgs),
    /// Keep the store whole and unchanging while a command runs, for a backup
    #[command(
        after_help = "Writers wait, so the command must not write to the mount. Its exit code is returned.\n\nExample:\n  pleatfs freeze ~/logs -- sh -c 'rsync -aHAXS --checksum \"$PLEATFS_STORE\"/ /backup/logs/'"
    )]
    Freeze(commands::FreezeArgs),
    /// Show how files are stored, and what that saves
    #[command(
        after_help = "Examples:\n  pleatfs info ~/files\n  pleatfs info --map ~/files/app.db"
    )]
    Info(commands::InfoArgs),
    /// Free the space of overwritten and deleted data
    #[command(after_help = "Example:\n  pleatfs compact ~/files/app.db")]
    Compact(commands::CompactArgs),
    /// Recompress files in place, store them as cold, or make them plain again
    #[command(
        after_help = "A setting that is not given follows `pleatfs set`, or else stays as each file has it.\n\nExamples:\n  pleatfs convert --cold --older-than 30d ~/logs\n  pleatfs convert --dry-run --codec zstd:15 ~/files/archive\n  pleatfs convert --plain ~/store"
    )]
    Convert(commands::ConvertArgs),
    /// Choose how new files below a directory are stored
    #[command(
        after_help = "A setting that is not given stays as the directory has it. `pleatfs convert DIR` brings the files that are there into line.\n\nExamples:\n  pleatfs set --codec lz4 --block-size 8K ~/files/db\n  pleatfs set --clear ~/files/db"
    )]
    Set(commands::SetArgs),
    /// Read everything and report damage, mounted or not
    #[command(
        after_help = "Exit codes: 0 clean, 1 repaired, 4 damage left, 8 could not check.\n\nExamples:\n  pleatfs check ~/files\n  pleatfs check ~/store\n  pleatfs check --repair ~/store/app.db"
    )]
    Check(commands::CheckArgs),
    /// Copy a file or a tree into an unmounted store or an image
    #[command(
        after_help = "Examples:\n  pleatfs put ~/store src\n  dmesg | pleatfs put ~/store - logs/algorithm1:boot"
    )]
    Put(commands::PutArgs),
    /// Copy a file or a tree out of a compressed directory, a store or an image
    #[command(
        after_help = "Examples:\n  pleatfs get ~/store src /tmp/src\n  pleatfs get ~/store logs/algorithm1:boot - | less\n  pleatfs get --salvage /mnt/old/data . /mnt/new/data"
    )]
    Get(commands::GetArgs),
    /// List a directory of an unmounted store or an image
    #[command(after_help = "Example:\n  pleatfs ls ~/store logs")]
    Ls(commands::LsArgs),
    /// Remove a file from an unmounted store or an image
    #[command(after_help = "Example:\n  pleatfs rm -r ~/store logs")]
    Rm(commands::RmArgs),
    /// Truncate or extend a file in an unmounted store or an image
    #[command(after_help = "Example:\n  pleatfs truncate ~/store big.log 10M")]
    Truncate(commands::TruncateArgs),
    /// Turn one file into a backing file
    #[command(
        after_help = "Example:\n  pleatfs encode --algorithm 1 --codec lzw notes.txt notes.pleat"
    )]
    Encode(commands::EncodeArgs),
    /// Decompress one backing file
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
