//! What a name's prefix chooses.

use super::harness::{eventually, needs, with_samples};
use crate::support::{LAYOUT_COUNT, Scratch};

impl Scratch {
    /// A file's layout, forced space and codec, as in "4:128 lzw".
    pub fn stored_as(&self, file: &str) -> String {
        let info = self.info(file);
        let codec = info["codec"].as_str().unwrap().split(':').next().unwrap();
        format!("{}:{} {codec}", info["algorithm"], info["forced_space"])
    }
}

#[test]
fn the_nearest_prefix_chooses_the_layout_and_the_codec() {
    needs!();
    let scratch = Scratch::mounted("");
    let cases = [
        ("f", "6:0 zstd"),
        ("algorithm0:f", "0:0 none"),
        ("algorithm1:f", "1:0 lzw"),
        ("ALGORITHM2:f", "2:0 lzw"),
        ("algorithm3:f", "3:0 lzw"),
        ("algorithm4:128:f", "4:128 lzw"),
        ("algorithm5:f", "5:0 lzw"),
        ("algorithm6:f", "6:0 lzw"),
        ("algorithm4:7:d/sub/f", "4:7 lzw"),
        ("algorithm4:7:d/algorithm1:d/f", "1:0 lzw"),
        ("algorithm4:7:d/algorithm2:f", "2:0 lzw"),
    ];
    cases.iter().for_each(|(name, _)| scratch.write(&format!("mnt/{name}"), name));
    scratch.finish_after_remount("");
    for (name, expected) in cases {
        assert_eq!(scratch.stored_as(&format!("store/{name}")), expected, "{name}");
    }
}

#[test]
fn a_senseless_prefix_is_refused_and_the_log_says_why() {
    needs!();
    let scratch = Scratch::mounted("");
    scratch.write("mnt/f", "kept");
    for (name, reason) in [
        ("algorithm9:x", "unknown algorithm"),
        ("algorithm4:65536:x", "forced space"),
        ("algorithm2:", "nothing follows"),
    ] {
        for command in ["tee", "mkdir", "mkfifo", "ln -s f", "ln mnt/f"] {
            scratch.fails(1, &format!("{command} mnt/{name}"), "Invalid argument");
            scratch.take_log_line(&[name, reason]);
        }
        let renamed = rustix::fs::rename(scratch.path("mnt/f"), scratch.path("mnt").join(name));
        assert_eq!(renamed, Err(rustix::io::Errno::INVAL));
        scratch.take_log_line(&[name, reason]);
    }
    assert_eq!(scratch.sh("ls mnt"), "f\n");
    scratch.finish();
}

#[test]
fn renaming_to_a_prefix_converts_and_renaming_from_one_does_not() {
    needs!();
    let scratch = with_samples();
    scratch.mount("");
    scratch.in_every_layout(
        "cp $S/text f; exec 3>> f; inode=$(stat -c %i f); to=algorithm$next:f
         mv f $to; cat $S/noise >&3; test $(stat -c %i $to) = $inode
         cp $S/text algorithm2:g; mv algorithm2:g g",
    );
    for n in 0..LAYOUT_COUNT {
        let (directory, next) = (format!("mnt/algorithm{n}:d"), (n + 1) % LAYOUT_COUNT);
        let file = format!("{directory}/algorithm{next}:f");
        eventually("the conversion", || scratch.info(&file)["algorithm"] == next);
        scratch.sh(&format!("cat text noise | cmp - {file}"));
        assert_eq!(scratch.stored_as(&format!("{directory}/g")), "2:0 lzw");
    }
    scratch.finish_after_remount("");
}

#[test]
fn a_stripped_prefix_leaves_no_stale_name() {
    needs!();
    let scratch = Scratch::mounted("--strip-prefix");
    for n in 0..LAYOUT_COUNT {
        let script = format!(
            "p=algorithm{n}:; absent() {{ test ! -e $1; test ! -e $p$1; }}
             absent x; echo 1 > ${{p}}x; ls; echo 2 >> x; cat ${{p}}x
             absent y; mv x y; absent x; cat ${{p}}y; mv ${{p}}y ${{p}}z; absent y; ls
             rm ${{p}}z; absent z; echo 3 > ${{p}}z; rm z; absent z
             mkdir ${{p}}d; echo 4 > d/f; cat ${{p}}d/f; echo 5 > ${{p}}kept; ls"
        );
        let printed = scratch.sh_in(&format!("mnt/{n}"), &script);
        assert_eq!(printed, "x\n1\n2\n1\n2\nz\n4\nd\nkept\n");
    }
    scratch.remount("--strip-prefix");
    for n in 0..LAYOUT_COUNT {
        scratch.write(&format!("mnt/{n}/d/later"), "6");
        for file in ["kept", "d/f", "d/later"] {
            assert_eq!(scratch.info(&format!("mnt/{n}/{file}"))["algorithm"], n, "{file}");
        }
    }
    scratch.finish_after_remount("--strip-prefix");
}
