//! The examples in the docs, run as they are written.

use crate::support::{Scratch, can_mount, require};

/// A test must not install a unit on the machine that runs it.
const WITHOUT_UNITS: &str = r#"pleatfs() {
    if [ "$1" = compress ]; then set -- "$@" --no-autostart; fi
    command pleatfs "$@"
}"#;

/// The blocks of a page that are fenced as `sh`. Those that install or need root are `console`.
fn examples(page: &str) -> String {
    page.split("```sh\n").skip(1).map(|block| block.split("```").next().unwrap()).collect()
}

#[test]
fn the_examples_run() {
    require!(can_mount(), "FUSE");
    for page in [
        include_str!("../../../README.md"),
        include_str!("../../../docs/usage.md"),
        include_str!("../../../docs/directories.md"),
        include_str!("../../../docs/images.md"),
    ] {
        let (scratch, script) = (Scratch::new(), examples(page));
        assert!(script.contains("pleatfs "));
        scratch.sh(&format!("export HOME=$PWD\n{WITHOUT_UNITS}\n{script}"));
    }
}
