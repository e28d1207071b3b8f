//! The examples in the docs, run as they are written.

use crate::support::{Scratch, can_mount, has_program, is_root, require, text};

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
    require!(can_mount() && has_program("rsync"), "FUSE and rsync");
    for page in [
        include_str!("../../../README.md"),
        include_str!("../../../docs/guide.md"),
        include_str!("../../../docs/reference.md"),
        include_str!("../../../docs/images.md"),
    ] {
        let (scratch, script) = (Scratch::new(), examples(page));
        assert!(script.contains("pleatfs "));
        scratch.sh(&format!("export HOME=$PWD\n{WITHOUT_UNITS}\n{script}"));
    }
}

/// The cooler changes a backing file, and leaves its length and time.
#[test]
fn the_backup_recipes_give_a_whole_backup_beside_background_work() {
    require!(can_mount() && has_program("rsync"), "FUSE and rsync");
    let page = include_str!("../../../docs/guide.md");
    let recipes = examples(page.split("## Backups").nth(1).unwrap().split("\n## ").next().unwrap());
    let scratch = Scratch::new();
    scratch.write("log", text(1, 40 << 20));
    // The mirror starts as a first pass would be if the file had changed under it.
    scratch.sh(&format!(
        r#"export HOME=$PWD; {WITHOUT_UNITS}
        mkdir pleatfs-demo; cp log pleatfs-demo; pleatfs compress --cold-after 1s pleatfs-demo
        mirror=pleatfs-demo.mirror; pleatfs freeze pleatfs-demo -- sh -c 'cp -a "$PLEATFS_STORE" $0' $mirror
        touch -r $mirror/log time; dd if=log of=$mirror/log seek=4 bs=4k count=1 conv=notrunc; touch -r time $mirror/log
        {recipes}
        for copy in pleatfs-demo.copy $mirror; do pleatfs get $copy log - | cmp - log; done
        cmp pleatfs-demo.restored/log log"#
    ));
}

#[test]
fn the_backup_recipes_restore_read_only_files_and_directories_without_root() {
    require!(is_root() && can_mount() && has_program("rsync"), "root, FUSE and rsync");
    let page = include_str!("../../../docs/guide.md");
    let recipes = examples(page.split("## Backups").nth(1).unwrap().split("\n## ").next().unwrap());
    let scratch = Scratch::new();
    scratch.write("log", text(1, 1 << 20));
    let script = format!(
        r#"{WITHOUT_UNITS}
        trap 'for d in pleatfs-demo{{,.restored}}; do pleatfs unmount $d || true; done' EXIT
        mkdir -p twin/closed; cd twin; printf '\x89PLEAT\r\n alike' > alike
        for d in . closed; do cp ../log $d; for n in 1 2 3; do seq $n 3000 > $d/$n; done; done
        setfattr -n user.colour -v red log; setfacl -m u:7:r log; chmod 444 log 1 alike closed/*; chmod 555 closed; cd ..
        cp -a twin pleatfs-demo; pleatfs compress pleatfs-demo
        {recipes}
        rsync -naHAXci --delete twin/ pleatfs-demo.restored > differences
        pleatfs get pleatfs-demo.mirror . out; diff -r twin out >> differences"#
    );
    scratch.sh(&scratch.unprivileged("", &script));
    assert_eq!(scratch.sh("cat differences"), "");
}
