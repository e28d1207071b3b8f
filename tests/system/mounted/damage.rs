//! Damaged backing files.

use super::harness::needs;
use crate::support::{LAYOUT_COUNT, Scratch, noise};

/// A mount with a file of each of `layouts`, whose stored bytes `damage` has changed.
fn with_damage(layouts: std::ops::Range<usize>, len: usize, damage: fn(&mut Vec<u8>)) -> Scratch {
    let scratch = Scratch::mounted("--codec lz4");
    scratch.write("original", noise(1, len));
    scratch.sh("cp original mnt/sound");
    layouts.clone().for_each(|n| _ = scratch.sh(&format!("cp original mnt/algorithm{n}:f")));
    scratch.unmount();
    for name in layouts.map(|n| format!("store/algorithm{n}:f")) {
        let mut stored = scratch.read(&name);
        damage(&mut stored);
        scratch.write(&name, stored);
    }
    scratch.mount("");
    scratch
}

#[test]
fn a_damaged_block_fails_alone_and_is_logged_with_path_and_offset() {
    needs!();
    // Layout 0 has no checksums, and layout 1's blocks are 4 MiB.
    let scratch = with_damage(1..LAYOUT_COUNT, 5 << 20, |stored| stored[2 << 20] ^= 1);
    for name in (1..LAYOUT_COUNT).map(|n| format!("algorithm{n}:f")) {
        scratch.fails(1, &format!("cat mnt/{name} > start"), "Input/output error");
        scratch.take_log_line(&[&name, "at offset"]);
        scratch.sh(&format!(
            "cmp -n $(stat -c %s start) start original; cmp -i 4M mnt/{name} original"
        ));
    }
    scratch.sh("cmp original mnt/sound");
    scratch.unmount();
    let report = String::from_utf8(scratch.exits(4, "pleatfs check store").stdout).unwrap();
    assert!((1..LAYOUT_COUNT).all(|n| report.contains(&format!("algorithm{n}:f"))), "{report}");
}

#[test]
fn a_damaged_file_can_be_listed_renamed_emptied_and_removed() {
    needs!();
    let damages: [fn(&mut Vec<u8>); 3] =
        [|stored| stored[..512].fill(0), |stored| stored[30] ^= 1, |stored| stored.truncate(20)];
    for damage in damages {
        let scratch = with_damage(0..LAYOUT_COUNT, 100_000, damage);
        for name in (0..LAYOUT_COUNT).map(|n| format!("algorithm{n}:f")) {
            scratch.fails(1, &format!("cat mnt/{name}"), "Input/output error");
            scratch.take_log_line(&[&name, "damaged"]);
        }
        scratch.sh("cd mnt; ls -l; rm algorithm0:f
            for f in algorithm*; do mv $f $f.bad; chmod 600 $f.bad; echo new > $f.bad; done");
        scratch.remount("");
        assert_eq!(scratch.sh("cat mnt/*.bad; rm mnt/*; ls store"), "new\n".repeat(6));
    }
}

#[test]
fn a_write_into_a_damaged_block_is_never_reported_as_stored() {
    needs!();
    // Layouts 5 and 6 would replace the page whole, and need nothing of the old one.
    let scratch = with_damage(1..5, 100_000, |stored| stored[20_000] ^= 1);
    for n in 1..5 {
        let write =
            format!("dd if=original of=mnt/algorithm{n}:f bs=4k seek=4 count=1 conv=notrunc,fsync");
        scratch.fails(1, &write, "Input/output error");
    }
    scratch.sh("cmp original mnt/sound");
}
