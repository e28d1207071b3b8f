//! File handles, as an NFS server takes and uses them.

use super::harness::{needs, with_samples};

/// `take PATH...` keeps a handle of each, and `use PATH...` opens by those.
const PROGRAM: &str = r#"
import ctypes, errno, os, stat, struct, sys
libc = ctypes.CDLL(None, use_errno=True)
for path in sys.argv[2:]:
    kept = path.replace("/", "_") + ".handle"
    if sys.argv[1] == "take":
        handle = ctypes.create_string_buffer(struct.pack("I", 128), 136)
        assert libc.name_to_handle_at(-100, f"mnt/{path}".encode(), handle, ctypes.byref(ctypes.c_int()), 0) == 0
        open(kept, "wb").write(handle.raw)
        continue
    top = os.open("mnt", os.O_RDONLY)
    fd = libc.open_by_handle_at(top, open(kept, "rb").read(), 0)
    if fd < 0:
        print(errno.errorcode[ctypes.get_errno()])
    elif stat.S_ISDIR(os.fstat(fd).st_mode):
        print(os.path.relpath(os.readlink(f"/proc/self/fd/{fd}")), *sorted(os.listdir(fd)))
    else:
        print(os.read(fd, 99).decode().strip())
"#;

#[test]
fn a_handle_follows_its_file_through_remounts_and_never_leads_to_another() {
    needs!(root, "mkfs.ext4", "python3");
    let scratch = with_samples();
    scratch.write("handles.py", PROGRAM);
    scratch.store_on_image("mkfs.ext4 -q", "64M");
    scratch.mount("");
    let (all, use_all) =
        ("a/b a/b/f moved linked reused", "python3 handles.py use a/b a/b/f moved linked reused");
    scratch.sh(&format!("mkdir -p mnt/a/b; for f in a/b/f moved linked reused; do echo $f > mnt/$f; done; python3 handles.py take {all}"));
    scratch.sh("mv mnt/moved mnt/a/b/g; ln mnt/linked mnt/a/second; rm mnt/linked");
    scratch.unmount();
    scratch.sh("old=$(stat -c %i store/reused); touch store/reserves-number; rm store/reused; echo secret > store/other; test $(stat -c %i store/other) = $old");
    scratch.mount("");
    assert_eq!(scratch.sh(use_all), "mnt/a/b f g\na/b/f\nmoved\nlinked\nESTALE\n");

    // The kernel forgets what is below a mount's unused names when the mount is remounted.
    let forget = "pleatfs mount store mnt -o remount,rw";
    scratch.sh(&format!("mv mnt/a mnt/z; rm mnt/z/b/f; echo new > mnt/z/new; python3 handles.py take z/new; {forget}"));
    assert_eq!(
        scratch.sh(&format!("{use_all} z/new")),
        "mnt/z/b g\nESTALE\nmoved\nlinked\nESTALE\nnew\n"
    );
    scratch.finish();
}
