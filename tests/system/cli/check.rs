//! `check`.

use super::{flip_byte, json};
use crate::support::{PREFIXES, Scratch, has_program, require, text};

fn store_with_damage() -> Scratch {
    let scratch = Scratch::new();
    scratch.write("in", text(1, 1_000_000));
    scratch.sh("pleatfs put store in good; pleatfs put store in d/bad; echo plain > store/plain; ln store/d/bad store/link");
    flip_byte(&scratch, "store/d/bad", 60_000);
    scratch
}

#[test]
fn a_sound_store_is_clean() {
    let scratch = Scratch::new();
    scratch.write("in", text(1, 300_000));
    PREFIXES.iter().for_each(|prefix| _ = scratch.sh(&format!("pleatfs put store in {prefix}x")));
    assert_eq!(scratch.sh("pleatfs check store"), "9 files checked: clean\n");
    assert_eq!(scratch.sh("pleatfs check --repair store/x"), "1 file checked: clean\n");
}

#[test]
fn damage_is_named_with_its_range_and_nothing_is_written() {
    let scratch = store_with_damage();
    let state = "find store -printf '%p %s %T@ %C@\\n'; cksum store/d/bad";
    let before = scratch.sh(state);
    let found = json(scratch.exits(4, "pleatfs check --json store"));
    assert_eq!((&found["checked"], found["damaged"].as_array().unwrap().len()), (&3.into(), 1));
    let [start, end] =
        ["start", "end"].map(|field| found["damaged"][0]["damage"][0][field].as_u64().unwrap());
    assert_eq!(end - start, scratch.info("store/good")["block_size"]);
    let said = String::from_utf8(scratch.exits(4, "pleatfs check store").stdout).unwrap();
    assert!(said.starts_with(&format!("store/d/bad: bytes {start}..{end} are damaged")), "{said}");
    assert_eq!(scratch.sh(state), before);
}

#[test]
fn repair_zeroes_what_is_lost_and_keeps_the_original() {
    let scratch = store_with_damage();
    let (damaged, identity) = (scratch.read("store/d/bad"), "stat -c '%i %h %a %y' store/link");
    let before = scratch.sh(identity);
    let found = json(scratch.exits(1, "pleatfs check --repair --json store"))["damaged"][0].take();
    let [start, end] =
        ["start", "end"].map(|field| found["damage"][0][field].as_u64().unwrap() as usize);
    let mut expected = scratch.read("in");
    expected[start..end].fill(0);
    assert!(scratch.exits(0, "pleatfs get store link -").stdout == expected);
    assert!(scratch.read(found["original"]["path"].as_str().unwrap()) == damaged);
    assert_eq!(scratch.sh(identity), before);
    scratch.sh("pleatfs check store");

    flip_byte(&scratch, "store/d/bad", 30_000);
    scratch.exits(1, "pleatfs check --repair store/d/bad");
    assert_eq!(scratch.sh("ls store/d"), "bad\nbad.2.pleatfs-damaged\nbad.pleatfs-damaged\n");
}

#[test]
fn a_damaged_header_is_repaired_with_nothing_lost() {
    let scratch = Scratch::new();
    scratch.write("in", text(1, 300_000));
    scratch.sh("pleatfs put store in");
    flip_byte(&scratch, "store/in", 30);
    scratch.exits(4, "pleatfs check store");
    scratch.exits(1, "pleatfs check --repair store");
    scratch.sh("pleatfs get store in - | cmp - in");
}

#[test]
fn the_kept_original_lets_in_nobody_whom_an_acl_kept_out() {
    require!(has_program("setfacl"), "setfacl");
    let scratch = store_with_damage();
    scratch.sh("chmod 600 store/d/bad; setfacl -m u:7:rw store/d/bad; setfacl -d -m u:8:r store/d");
    scratch.exits(1, "pleatfs check --repair store");
    assert_eq!(scratch.sh("stat -c %a store/d/bad store/d/bad.pleatfs-damaged"), "660\n600\n");
}

#[test]
fn a_missing_path_cannot_be_checked() {
    Scratch::new().fails(8, "pleatfs check nothing", "No such file");
}

#[test]
fn repair_says_how_many_bytes_are_gone_or_that_it_cannot_tell() {
    let scratch = store_with_damage();
    let said = String::from_utf8(scratch.exits(1, "pleatfs check --repair store").stdout).unwrap();
    assert!(said.contains("store/d/bad: repaired; 65536 bytes are gone\n"), "{said}");

    let behead = "for at in 0 $(($(stat -c %s store/good) - 4096)); do
        dd if=/dev/zero of=store/good bs=4096 count=1 seek=$at oflag=seek_bytes conv=notrunc; done";
    scratch.sh(&format!("setfattr -n user.pleatfs -v 1 store/good; {behead}"));
    let found = json(scratch.exits(1, "pleatfs check --repair --json store"))["damaged"][0].take();
    assert_eq!((&found["bytes_gone"], &found["length_unknown"]), (&131072.into(), &true.into()));
    scratch.sh("pleatfs get store good out; cmp -i 64K -n 800K in out");
    scratch.sh(&format!("pleatfs convert --algorithm 0 store/good; {behead}"));
    let said = String::from_utf8(scratch.exits(1, "pleatfs check --repair store").stdout).unwrap();
    assert!(said.contains("nothing of it can be placed") && said.contains("is unknown"), "{said}");
}

#[test]
fn a_store_with_a_file_that_cannot_be_checked_is_not_called_clean() {
    let scratch = Scratch::new();
    scratch.sh("mkdir store; echo plain > store/plain; : | pleatfs encode - store/newer");
    let mut header = scratch.read("store/newer");
    header[12] += 1;
    let checksum = crc32c::crc32c(&header[12..]);
    header[8..12].copy_from_slice(&checksum.to_le_bytes());
    scratch.write("store/newer", header);
    assert_eq!(
        scratch.exits(8, "pleatfs check store").stdout,
        b"1 file checked: 1 more could not be\n"
    );
}
