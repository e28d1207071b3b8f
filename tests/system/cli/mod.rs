//! The commands that inspect, convert and copy.

mod check;
mod coding;
mod convert;
mod frozen;
mod image;
mod info;
mod manners;
mod manual;
mod released;
mod shared_files;
mod store;
mod targets;

use std::os::unix::fs::FileExt;

use crate::support::{Scratch, noise, text};

/// Makes `tree`, with a file of every kind that a store has to carry.
fn make_tree(scratch: &Scratch) {
    scratch.write("tree/log", text(1, 700_000));
    scratch.write("tree/deep/er/random", noise(2, 100_000));
    scratch.write("tree/deep/empty", "");
    scratch.sh("
        cd tree
        printf x > $'odd \\xff\\n name'
        printf tail | dd of=sparse bs=1 seek=50M status=none
        ln log deep/hard; ln -s ../log deep/soft; mkfifo fifo; mkdir void
        chmod 750 deep; chmod 444 deep/er/random; chmod 604 log
        find . -exec touch -h -d '2001-02-03 04:05:06.789' {} +
    ");
}

/// Every entry's name, kind, mode, time, link target and content.
fn describe(scratch: &Scratch, directory: &str) -> String {
    scratch.sh(&format!("cd {directory}; find . -printf '%p %y %m %T@ %l\\0' | sort -z; find . -type f -print0 | sort -z | xargs -0 cksum"))
}

fn flip_byte(scratch: &Scratch, relative: &str, offset: u64) {
    let file =
        std::fs::File::options().read(true).write(true).open(scratch.path(relative)).unwrap();
    let mut byte = [0];
    file.read_exact_at(&mut byte, offset).unwrap();
    file.write_all_at(&[!byte[0]], offset).unwrap();
}

fn json(output: std::process::Output) -> serde_json::Value {
    serde_json::from_slice(&output.stdout).unwrap()
}
