//! The rows that peers are compared in.

use crate::metric::Metric::{self, Cpu, DiskReads, DiskWritten, Slowest, Space, Speed, Time};
use crate::plans::Measured;
use crate::results::Table;

/// A row: its name for `--only`, a step, what is measured, a title, and the most that the ratio should be.
type Row = (&'static str, &'static str, Metric, &'static str, Option<f64>);

/// Rows whose ratios are taken against one peer.
#[derive(Clone, Copy)]
pub struct Group {
    peer: &'static str,
    rows: &'static [Row],
}

#[rustfmt::skip]
pub const STREAMS: Group = Group { peer: "btrfs", rows: &[
    ("write", "write", Time, "write source text with dd bs=1M conv=fsync", Some(0.85)),
    ("space", "write", Space, "space for it", Some(1.0)),
    ("read", "read", Time, "read it, uncached", Some(1.1)),
    ("read-without-root", "read-without-root", Time, "the same without root", Some(1.0)),
    ("code", "code", Time, "write machine code", Some(1.0)),
    ("code", "code", Space, "space for that", None),
    ("code", "code:read", Time, "read that, uncached", Some(1.4)),
    ("code", "code:read-without-root", Time, "that without root", Some(1.1)),
    ("small-writes", "small-writes", Time, "64 MiB in writes of 4 KiB", Some(1.5)),
    ("large-appends", "large-appends", Time, "a log of 100 MB, with fsync each 500 kB", None),
    ("large-appends", "large-appends", Space, "space for the log", None),
    ("large-appends", "large-appends", DiskWritten, "bytes written to the disk for it", Some(1.0)),
] };

#[rustfmt::skip]
pub const LARGE: Group = Group { peer: "btrfs", rows: &[
    ("random-read", "random-read", Time, "3,000 random 4 KiB reads, uncached", Some(1.0)),
    ("overwrite", "overwrite", Time, "2,000 random 4 KiB overwrites, fsync each 100", Some(1.5)),
    ("append", "append", Time, "2,000 appends of about 100 bytes, fsync each", Some(1.0)),
    ("database", "database", Time, "the database test on 4 MiB", Some(1.2)),
] };

#[rustfmt::skip]
pub const SUSTAINED: Group = Group { peer: "btrfs", rows: &[
    ("sustained", "sustained", Time, "100,000 random 4 KiB overwrites of 1 GiB, fdatasync each 32", Some(1.0)),
    ("sustained", "sustained", Cpu, "CPU of the whole machine for them", Some(1.3)),
    ("sustained", "sustained", Slowest, "their slowest batch", Some(2.0)),
    ("sustained", "sustained", Space, "space after them", Some(0.65)),
    ("sqlite", "sqlite:delete", Time, "SQLite, 500 transactions of 5 updates, journal mode delete", Some(0.8)),
    ("sqlite", "sqlite:truncate", Time, "the same, truncate", Some(0.8)),
    ("sqlite", "sqlite:persist", Time, "the same, persist", Some(0.8)),
    ("sqlite", "sqlite:wal", Time, "the same, wal", Some(0.8)),
    ("pgbench", "pgbench", Time, "pgbench, 20,000 transactions", Some(0.65)),
    ("pgbench", "pgbench", Slowest, "its slowest transaction", Some(1.0)),
    ("pgbench", "pgbench", Space, "space for its cluster", Some(0.45)),
] };

#[rustfmt::skip]
pub const SMALL: Group = Group { peer: "btrfs", rows: &[
    ("untar", "untar", Time, "untar the tree", Some(1.5)),
    ("tree-space", "untar", Space, "space for the tree", Some(1.3)),
    ("four", "four", Time, "untar four copies at once", Some(1.0)),
    ("tree-read", "tree-read", Time, "read the tree, uncached", Some(2.5)),
    ("logs", "logs", Time, "30,000 lines over 300 logs, opened and closed for each", Some(7.0)),
] };

#[rustfmt::skip]
pub const CLONE: Group = Group { peer: "btrfs", rows: &[
    ("clone", "clone", Time, "git clone", Some(1.3)),
    ("clone", "clone", Cpu, "CPU of the whole machine for it", Some(2.5)),
    ("status", "clone:status", Time, "git status", Some(1.0)),
    ("list", "clone:list", Time, "ls -lR, uncached", Some(2.8)),
    ("list", "clone:list", DiskReads, "reads of the disk for it", None),
    ("list", "clone:list-again", Time, "ls -lR again", Some(1.2)),
    ("find", "clone:find", Time, "find -size again", Some(1.0)),
    ("grep", "clone:first-grep", Time, "grep -r, uncached", Some(2.0)),
    ("grep", "clone:grep", Time, "grep -r again", Some(4.0)),
    ("grep", "clone:read-only-grep", Time, "the same on a read-only mount", Some(1.5)),
    ("remove", "clone:remove", Time, "rm -r", Some(2.5)),
    ("packed", "packed:status", Time, "packed: git status", Some(1.0)),
    ("packed", "packed:list", Time, "packed: ls -lR, uncached", Some(2.8)),
    ("packed", "packed:list-again", Time, "packed: ls -lR again", Some(1.2)),
    ("packed", "packed:find", Time, "packed: find -size again", Some(1.0)),
    ("packed", "packed:first-grep", Time, "packed: grep -r, uncached", Some(1.3)),
    ("packed", "packed:grep", Time, "packed: grep -r again", Some(4.0)),
    ("packed", "packed:remove", Time, "packed: rm -r", Some(2.5)),
] };

#[rustfmt::skip]
pub const COLD: Group = Group { peer: "btrfs", rows: &[
    ("cold", "cold", Space, "space for it after convert --cold", Some(0.75)),
    ("cold", "cold", Speed, "speed of that, beside btrfs's write", None),
    ("cold", "cold:read", Time, "sequential read of it", None),
    ("cold", "cold:random-read", Time, "3,000 random 4 KiB reads of it", None),
    ("cold", "cold:overwrite", Time, "2,000 random 4 KiB overwrites of it, fsync each 100", Some(1.5)),
    ("cold", "cold:overwrite", Space, "space after those", None),
] };

#[rustfmt::skip]
pub const PACKED: Group = Group { peer: "btrfs", rows: &[
    ("pack", "pack", Space, "space for the packed tree", Some(0.65)),
    ("pack", "pack:read", Time, "read the packed tree, uncached", Some(2.0)),
    ("modules", "modules", Space, "space for a packed node_modules", Some(0.85)),
    ("modules", "modules:read", Time, "read node_modules, uncached", Some(2.0)),
    ("projects", "projects", Space, "space for three projects' node_modules", Some(0.55)),
    ("dumps", "dumps", Space, "space for seven dumps of 40 MB", Some(0.2)),
    ("at-rest", "at-rest", Speed, "packing the large file, beside btrfs's write", None),
    ("at-rest", "at-rest:read", Time, "sequential read of it, packed", None),
    ("at-rest", "at-rest:random-read", Time, "3,000 random 4 KiB reads of it, packed", Some(1.5)),
] };

#[rustfmt::skip]
pub const ON_EXT4: Group = Group { peer: "ext4", rows: &[
    ("append-each", "append-each", Time, "one line appended to each file of the tree", Some(6.0)),
    ("journal", "journal", Time, "20,000 entries through a map, with an ftruncate after each", None),
] };

pub const BESIDE_BTRFS: [Group; 7] = [STREAMS, LARGE, COLD, SUSTAINED, SMALL, CLONE, PACKED];

fn all() -> impl Iterator<Item = (&'static str, &'static str)> {
    let rows = BESIDE_BTRFS.into_iter().chain([ON_EXT4]).flat_map(|group| group.rows);
    rows.map(|row| (row.0, row.1)).chain([
        ("convert", "convert"),
        ("compress", "compress"),
        ("moves", "moves"),
    ])
}

fn distinct(words: impl Iterator<Item = &'static str>) -> Vec<&'static str> {
    let mut words: Vec<_> = words.collect();
    words.dedup();
    words
}

pub fn names() -> Vec<&'static str> {
    distinct(all().map(|(name, _)| name))
}

/// The steps behind the rows that are wanted.
pub fn steps(is_wanted: impl Fn(&str) -> bool) -> Vec<&'static str> {
    distinct(all().filter(|(name, _)| is_wanted(name)).map(|(_, step)| step))
}

impl Group {
    pub(in crate::plans) fn names(self) -> Vec<&'static str> {
        distinct(self.rows.iter().map(|row| row.0))
    }

    pub(in crate::plans) fn tabulate(
        self,
        measured: &Measured,
        table: &mut Table,
        is_wanted: impl Fn(&str) -> bool,
    ) {
        for &(_, step, metric, title, limit) in self.rows.iter().filter(|row| is_wanted(row.0)) {
            measured.add_row(table, (step, metric, title));
            table.set_goal(title, "pleatfs", self.peer, limit);
        }
    }
}

pub(in crate::plans) fn tabulate_commands(measured: &Measured, table: &mut Table) {
    for (title, steps, limit) in [
        ("compress the plain tree, with no mount", ["put", "convert"], 2.0),
        ("compress it where it is, and undo that", ["compress", "uncompress"], 3.0),
        ("cp -al, mv and chown -R of it", ["unpacked", "packed files"], 1.2),
    ] {
        for step in steps {
            measured
                .samples(step, Time)
                .for_each(|(_, time)| table.add(title, step, Time.unit(), time));
        }
        table.set_goal(title, steps[1], steps[0], Some(limit));
    }
}
