//! The jobs of `info`, `check`, `compact`, `convert` and `estimate`: mounted and not, and for whom.

use serde_json::Value;

use super::harness::{AS_NOBODY, needs, with_samples};
use crate::support::{Scratch, noise, text};

/// A compressed directory with packs, waste, links, a prefix, a rule, an exclusion, plain files and damage.
const MAKE: &str = r#"
    mkdir -p d/small d/kept d/algorithm3:own d/ruled; cd d
    for n in $(seq 12); do seq $n 3000 | tee small/$n > kept/$n; done
    cp ../text ../noise .; cp ../text algorithm3:own; cp ../text ruled; cp ../text harmed; ln text small/link; cd ..
    pleatfs compress --no-autostart --no-pack --exclude kept d; pleatfs set --codec lz4 d/ruled
    dd if=noise of=d/algorithm3:own/text bs=4k count=9 seek=3 conv=notrunc; pleatfs unmount d
    printf XXXX | dd of=d/.pleatfs/store/harmed bs=1 seek=1000 conv=notrunc
"#;

#[test]
fn each_job_gives_the_same_mounted_and_unmounted() {
    needs!(root);
    let jobs = [
        "info d d/small d/text d/noise",
        "check d",
        "check d/ruled",
        "estimate d",
        "convert --dry-run --codec zstd:9 d/ruled d/noise",
        "compact d/algorithm3:own",
        "convert --pack d/small d/kept",
        "convert --algorithm 2 d/small/1 d/small/link",
        "convert --cold d/algorithm3:own d/ruled",
        "convert --block-size 8K d",
        "compact d",
        "convert --plain d/small",
        "info d d/kept",
    ];
    let [unmounted, mounted] = ["", "pleatfs mount d"].map(|mount| {
        let scratch = with_samples();
        scratch.sh(&format!("{MAKE}{mount}"));
        jobs.map(|job| {
            let ran = scratch.command(&format!("pleatfs {job} --json")).output().unwrap();
            let printed: Value = serde_json::from_slice(&ran.stdout).expect(job);
            (ran.status.code(), printed, String::from_utf8(ran.stderr).unwrap())
        })
    });
    for ((job, unmounted), mounted) in jobs.iter().zip(&unmounted).zip(&mounted) {
        assert_eq!(unmounted, mounted, "{job}");
    }
    assert_eq!(unmounted[1].1["damaged"][0]["path"], "d/harmed");
    // The stored `--exclude` keeps files out of packs.
    assert_eq!([0, 1].map(|at| &unmounted[12].1[at]["packed_files"]), [0, 0]);
    assert!(unmounted[6].1["changed"].as_u64() >= Some(12));
}

#[test]
fn an_unmounted_pack_follows_the_stored_exclusions() {
    needs!(root);
    let scratch = with_samples();
    scratch.sh(&format!("{MAKE}pleatfs convert --pack d/small d/kept"));
    assert_eq!(["d/small", "d/kept"].map(|it| scratch.info(it)["packed_files"].take()), [12, 0]);
}

#[test]
fn commands_see_a_prefix_that_was_stripped() {
    needs!();
    let scratch = with_samples();
    scratch.mount("--strip-prefix");
    scratch.sh("mkdir mnt/algorithm2:d; cp text mnt/d/old; pleatfs convert --cold mnt");
    scratch.unmount();
    scratch.sh("pleatfs put store text d/new; pleatfs convert --cold store");
    assert_eq!(
        ["store/d/old", "store/d/new"].map(|it| scratch.info(it)["algorithm"].take()),
        [2, 2]
    );
}

#[test]
fn convert_leaves_plain_files_outside_a_store_as_they_are() {
    let scratch = Scratch::new();
    for name in ["home/1", "home/2", "home/d/3"] {
        scratch.write(name, text(1, 100_000));
    }
    scratch.sh("cp -a home twin; pleatfs put home/store home/1; cp home/2 home/store; pleatfs convert --dry-run home");
    for what in ["home", "home/d", "home/1", "--pack home", "--cold home"] {
        scratch.fails(1, &format!("pleatfs convert {what}"), "`pleatfs compress DIR`");
        scratch.sh("diff -r -x store twin home");
    }
    scratch.sh("pleatfs convert home/store/2");
    assert_eq!(scratch.info("home/store/2")["algorithm"], 6);
    scratch.sh("pleatfs convert --plain home/store");
    scratch.fails(1, "pleatfs convert home/store", "is not a store");
}

#[test]
fn another_user_gets_of_a_job_only_what_the_modes_and_acls_allow() {
    needs!(root, "setpriv", "setfacl");
    let scratch = with_samples();
    scratch.mount("--allow-other");
    let script = format!(
        r#"cd mnt; mkdir closed listed granted; for f in open shared secret denied {{closed,listed,granted}}/name; do cp ../text $f; done
        chmod 700 closed granted; chmod 744 listed; chmod 600 secret shared
        setfacl -m u:65534:rx granted; setfacl -m u:65534:rw shared; setfacl -m u:65534:- denied; cd ..
        user() {{ {AS_NOBODY} pleatfs "$@" 2> said || true; }}
        user info --json mnt | grep '^    "files"'; cut -d: -f2 said | xargs
        user convert --json --codec lz4 mnt | grep changed; pleatfs info mnt/shared | grep -c lz4
        user check --json mnt | grep checked; user convert --pack mnt > /dev/null; grep -c 'only root' said"#
    );
    let mount = "pleatfs mount --allow-other store mnt";
    scratch.unmount();
    assert_eq!(
        scratch.sh(&scratch.isolated(&format!("{mount}; {script}"))),
        "    \"files\": 3,\nmnt/closed mnt/denied mnt/listed mnt/secret\n  \"changed\": 1,\n1\n  \"checked\": 0,\n1\n"
    );
}

#[test]
fn a_job_waits_out_a_freeze_and_counts_each_file_once() {
    needs!();
    let scratch = Scratch::mounted("");
    (0..40).for_each(|n| scratch.write(&format!("mnt/{n}"), text(n, 9000)));
    let script = "mkfifo frozen; pleatfs freeze mnt -- sh -c 'echo > frozen; cat frozen' & cat frozen > /dev/null
        pleatfs convert --json --pack mnt > said & pleatfs info mnt > /dev/null; ls -A store | wc -l >&2
        test $(ls -A store | wc -l) = 40; : > frozen; wait; cat said";
    let said = scratch.json(0, script);
    assert_eq!([&said["files"], &said["changed"], &said["failed"]], [40, 40, 0]);
    scratch.finish();
}

#[test]
fn the_calls_of_a_walk_grow_with_the_entries_at_any_depth() {
    needs!("strace");
    let scratch = Scratch::new();
    let calls = |depth: usize| {
        let make = format!(
            "import os\nfor _ in range({depth}): os.mkdir('d'); open('z', 'w').write('x'); os.chdir('d')"
        );
        scratch.sh(&format!("mkdir {depth}; cd {depth}; python3 -c \"{make}\""));
        // The top is then the best directory at either depth. An estimate walks any other once more.
        scratch.write(&format!("{depth}/large"), text(1, 4 << 20));
        let commands = [
            format!("estimate {depth}"),
            format!("put store{depth} {depth}"),
            format!("check store{depth}"),
            format!("compress --no-autostart {depth}"),
            format!("uncompress {depth}"),
        ];
        commands.map(|command| {
            let script =
                format!("strace -qq -o trace -e trace=openat pleatfs {command} >&2; wc -l < trace");
            scratch.sh(&script).trim().parse::<usize>().unwrap()
        })
    };
    let (shallow, deep) = (calls(100), calls(400));
    assert!(shallow.iter().zip(deep).all(|(few, many)| many < 5 * few), "{shallow:?} {deep:?}");
}

#[test]
fn get_gives_a_packed_file_whole_wherever_its_store_lies() {
    needs!();
    let scratch = Scratch::mounted("");
    (0..9).for_each(|n| scratch.write(&format!("d/{n}"), text(n, 9000)));
    scratch.write("d/large", [text(9, 400_000), noise(1, 100_000)].concat());
    scratch.sh(
        r#"cp -a d twin; pleatfs compress --no-autostart d
        pleatfs freeze d -- sh -c 'cp -aT --sparse=always "$PLEATFS_STORE" mnt/copy'; pleatfs unmount d
        for name in 3 large; do
            pleatfs get mnt/copy $name - | cmp - twin/$name
            for store in d mnt/copy; do pleatfs get --raw $store $name - | pleatfs decode - - | cmp - twin/$name; done
        done
        printf XXXX | dd of=mnt/copy/large bs=1 seek=1000 conv=notrunc; pleatfs check mnt"#,
    );
    scratch.exits(4, "pleatfs check mnt/copy");
}

#[test]
fn get_and_put_keep_xattrs_and_acls_and_an_image_widens_no_access() {
    needs!("setfacl", "rsync");
    let scratch = with_samples();
    let script = "mkdir -p tree/d open; cp text tree/d/f; cp text tree/bare; chmod 600 tree/d/f
        setfacl -m u:7:rw tree/d/f; setfacl -m u:8:rx -dm u:9:r tree/d; setfacl -dm u:5:rwx open
        setfattr -n user.tag -v 1 tree/d tree/d/f; setfattr -n user.pleatfs -v mine tree/d/f; chmod a-w tree/bare
        same() { rsync -naAXci tree/ $1/; }
        pleatfs put store tree; pleatfs set --dedup store/tree/d > /dev/null; pleatfs get store tree open/out; same open/out
        pleatfs mount store mnt; same mnt/tree; pleatfs get mnt tree live; same live
        pleatfs new-disk image; pleatfs put image tree; pleatfs get image tree/d/f narrow; stat -c %a narrow";
    assert_eq!(scratch.sh(script), "600\n");
}
