//! A disk whose reads fail for a while. What has passed must leave nothing behind.

use std::fs::File;
use std::os::unix::fs::FileExt;

use super::harness::{close, needs, with_samples};
use crate::support::{Scratch, noise};

/// Goes before `pleatfs mount`. The daemon's reads then fail while the file `fault` exists.
pub const WITH_FAULTS: &str = "LD_PRELOAD=$PWD/read_faults.so READ_FAULT=$PWD/fault";

impl Scratch {
    pub fn build_read_faults(&self) {
        self.write("read_faults.c", include_str!("read_faults.c"));
        self.sh("cc -shared -fPIC -o read_faults.so read_faults.c");
    }
}

fn with_faults() -> Scratch {
    let scratch = with_samples();
    scratch.build_read_faults();
    scratch.mount("");
    scratch.in_every_layout("cp $S/text f");
    scratch.unmount();
    // With no size in the mark, `stat` has to read the header.
    scratch.sh("find store -type f -exec setfattr -n user.pleatfs -v 1 {} +");
    scratch.sh(&format!("{WITH_FAULTS} pleatfs mount --log log store mnt"));
    scratch
}

#[test]
fn a_read_error_during_a_listing_leaves_no_wrong_size() {
    needs!("cc", "setfattr");
    let scratch = with_faults();
    scratch.sh("touch fault");
    let shown = scratch.in_every_layout("ls -l >/dev/null || true; stat -c %s f || echo unknown");
    scratch.sh("rm fault");
    scratch.in_every_layout("cmp $S/text f; echo appended >> f");
    scratch.remount("");
    scratch.in_every_layout("echo appended | cat $S/text - | cmp - f");
    assert_eq!(shown, ["unknown\n"; 7]);
}

#[test]
fn a_file_whose_header_cannot_be_read_can_be_removed() {
    needs!("cc", "setfattr");
    let scratch = with_faults();
    scratch.sh("touch fault");
    assert_eq!(scratch.in_every_layout("unlink f; ls"), [""; 7]);
}

#[test]
fn writes_that_meet_a_read_error_are_stored_once_it_has_passed() {
    needs!("cc", "setfattr");
    let (scratch, page) = (with_faults(), noise(3, 4096));
    for name in (1..5).map(|n| format!("mnt/algorithm{n}:d/f")) {
        let file = File::options().write(true).open(scratch.path(&name)).unwrap();
        file.write_all_at(&page, 8192).unwrap();
        scratch.write("fault", "");
        assert_eq!(file.sync_all().unwrap_err().raw_os_error(), Some(libc::EIO), "{name}");
        std::fs::remove_file(scratch.path("fault")).unwrap();
        file.write_all_at(&page, 4096).and_then(|()| close(file)).unwrap();
    }
    scratch.remount("");
    let mut expected = scratch.read("text");
    expected[4096..12288].copy_from_slice(&page.repeat(2));
    assert!((1..5).all(|n| scratch.read(&format!("mnt/algorithm{n}:d/f")) == expected));
}
