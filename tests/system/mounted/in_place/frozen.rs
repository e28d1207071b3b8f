//! Directories as a release has left them. Every later one has to open them.
//!
//! Each archive in `tests/frozen` has a directory's parent, with xattrs. Every `text` in them is
//! `seq 20000`, and every `large` is `seq 1500000`.
//!
//! `v0.2-adopted.tar.zst` is of release 0.2.0. `whole` was adopted with `--codec lz4`, got a rule, a
//! user's attribute and a cold file, and was unmounted. In the others, the name gives the command
//! and the call of it that a kill came at.
//!
//! `v0.3-compressed.tar.zst` has the same of `compress` and `uncompress`.
//!
//! In `v0.4-compressed.tar.zst` all is packed. The daemon of `killed` died with its standby, just after a
//! packed file was removed and another renamed.

use super::super::harness::needs;
use crate::support::Scratch;

const CHECK: &str = r#"
    check() {
        seq 20000 | cmp - $1/d/text; printf '\x89PLEAT\r\n' | cmp - $1/look-alike
        [ $1 != whole ] || { seq 1500000 | cmp - whole/large; getfattr --only-values -n user.pleatfs whole/d/text; }
        [ "$(stat -c '%a %Y' $1)" = '750 1000000000' ]
    }
"#;

fn thawed(packed: &[u8]) -> Scratch {
    Scratch::thawed(packed, "parent", "-p --xattrs --no-same-owner")
}

#[test]
fn each_directory_is_mounted_compressed_and_uncompressed() {
    needs!(root, "getfattr");
    for packed in [
        &include_bytes!("../../../frozen/v0.2-adopted.tar.zst")[..],
        &include_bytes!("../../../frozen/v0.3-compressed.tar.zst")[..],
        &include_bytes!("../../../frozen/v0.4-compressed.tar.zst")[..],
    ] {
        let script = format!(
            "{CHECK}\ncd parent; store=$(ls -d .whole.pleatfs 2> /dev/null || true)
             pleatfs check ${{store:-whole}} > /dev/null; pleatfs mount $store whole; check whole
             for name in *; do compress $name; check $name; uncompress $name; check $name; done; ls -A | grep -c pleatfs || true"
        );
        assert_eq!(thawed(packed).run(&script), "mineminemine0\n");
        let script =
            format!("{CHECK}\ncd parent; for name in *; do uncompress $name; check $name; done");
        assert_eq!(thawed(packed).run(&script), "mine");
    }
}
