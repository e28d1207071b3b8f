//! The commands, flags, exit codes and JSON of earlier releases, on which scripts rely. A test here loses
//! or changes a case only with an upgrade step in CHANGELOG.md.

use serde_json::{Value, json};

use super::flip_byte;
use crate::support::{Scratch, can_mount, require, text};

const LAYOUT: &str = "--algorithm 4:128 --codec zstd:5 --block-size 8K --dedup";

/// Fails unless `found` has every key of `released`, with a value of the same type. An array's first
/// element stands for all.
#[track_caller]
fn assert_has(found: &Value, released: &Value) {
    match (found, released) {
        (Value::Object(found), Value::Object(released)) => {
            for (key, value) in released {
                assert_has(
                    found.get(key).unwrap_or_else(|| panic!("no {key} in {found:?}")),
                    value,
                );
            }
        }
        (Value::Array(found), Value::Array(released)) => {
            assert_eq!(found.is_empty(), released.is_empty(), "{found:?}");
            found.iter().for_each(|element| assert_has(element, &released[0]));
        }
        _ => assert_eq!(
            std::mem::discriminant(found),
            std::mem::discriminant(released),
            "{found} is not like {released}"
        ),
    }
}

fn with_a_file() -> Scratch {
    let scratch = Scratch::new();
    scratch.write("file", text(1, 300_000));
    scratch.sh("pleatfs put store file; pleatfs new-disk image; pleatfs put image file");
    scratch
}

#[test]
fn every_command_takes_its_flags() {
    with_a_file().sh(&format!(
        "pleatfs --version | grep '^pleatfs '; pleatfs -V; pleatfs --help; pleatfs -h; pleatfs help put
        pleatfs new-disk --size 4M --force image; pleatfs new-disk -f image
        for place in store image; do
            pleatfs put {LAYOUT} $place file d/a; pleatfs put --force $place file d/a
            pleatfs put -f $place - d/a < file
            pleatfs ls $place; pleatfs ls --json $place d
            pleatfs info --map --json $place file; pleatfs compact --json $place
            pleatfs convert {LAYOUT} --dry-run --json $place; pleatfs convert --no-dedup $place
            pleatfs check --repair --json $place
            pleatfs get --force $place d/a out; cmp file out
            pleatfs get --raw -f $place d/a out; pleatfs decode out - | cmp file
            pleatfs truncate $place d/a 1K; pleatfs get $place d/a - | cmp - <(head -c 1024 file)
            pleatfs rm $place d/a; pleatfs rm --recursive $place d
            pleatfs put $place file d/a; pleatfs rm -r $place d
        done
        pleatfs encode {LAYOUT} --force file out; pleatfs encode -f - out < file
        pleatfs decode --force out back; pleatfs decode -f - back < out; cmp file back
        pleatfs convert --plain store; cmp file store/file
        pleatfs man > page; pleatfs man pages; test -s page -a -s pages/pleatfs.1
        for shell in bash elvish fish powershell zsh; do pleatfs completions $shell > script; done"
    ));
}

#[test]
fn mount_takes_its_options_in_both_spellings() {
    require!(can_mount(), "FUSE");
    let scratch = with_a_file();
    let mut ways = vec![
        format!("mount {LAYOUT} --cache 1M --strip-prefix --no-polling --log log store mnt"),
        "mount --read-only --nosuid --nodev --noexec --noatime --sync --dirsync store mnt".into(),
        "store mnt -o algorithm=2,codec=lz4,block_size=16K,dedup,cache=0,strip_prefix,no-polling,log=log".into(),
        "mount store mnt -o ro,rw,nosuid,suid,nodev,dev,noexec,exec,noatime,atime,sync,async,dirsync".into(),
        "store mnt -o defaults,auto,noauto,user,nouser,users,owner,group,nofail,_netdev,comment=a,x-a=b".into(),
        "store mnt -o default_permissions,relatime,norelatime,strictatime,nostrictatime,diratime,nodiratime".into(),
        "store mnt -o lazytime,nolazytime,iversion,noiversion,silent,loud,nonempty".into(),
    ];
    if crate::support::is_root() {
        ways.extend(["mount --allow-other store mnt".into(), "store mnt -o allow_other".into()]);
    }
    for way in ways {
        scratch.sh(&format!("pleatfs {way}; cmp file mnt/file; pleatfs unmount mnt"));
    }
    for flag in ["--foreground", "-f"] {
        scratch.sh(&format!(
            "pleatfs mount {flag} store mnt & timeout 60 sh -c 'until test -e mnt/file; do sleep 0.01; done'
            getfattr --only-values -n system.pleatfs.written mnt | grep -x '[0-9]\\+'
            pleatfs umount mnt; wait $!"
        ));
    }
}

#[test]
fn the_exit_codes_stay() {
    let scratch = with_a_file();
    for (code, script) in [
        (0, "pleatfs check store"),
        (1, "pleatfs put store file"),
        (1, "pleatfs get store missing"),
        (1, "pleatfs info store missing"),
        (1, "pleatfs decode file out"),
        (1, "pleatfs unmount store"),
        (2, "pleatfs put --codec none-such store file"),
        (2, "pleatfs convert --plain --dedup store"),
        (2, "pleatfs check"),
        (2, "pleatfs mount -o none-such store mnt"),
        (8, "pleatfs check missing"),
        (141, "pleatfs get store file - | true"),
    ] {
        scratch.exits(code, script);
    }
    flip_byte(&scratch, "store/file", 1000);
    for (code, flag) in [(4, ""), (1, "--repair"), (0, "")] {
        scratch.exits(code, &format!("pleatfs check {flag} store"));
    }
}

#[test]
fn the_json_keeps_its_keys_and_their_types() {
    let scratch = with_a_file();
    let totals = json!({"logical_size": 0, "stored_size": 0, "fragments": 0, "waste": 0});
    let group = json!({"layout": "", "codec": "", "files": 0});
    let file = json!({
        "layout": "", "algorithm": 0, "codec": "", "block_size": 0, "forced_space": 0,
        "dedup": false, "chunks": 0, "map": "",
    });
    let tree = json!({"files": 0, "groups": [group]});
    let usage = json!({"used": 0, "capacity": 0});
    for (path, kind, shapes) in [
        ("store/file", "file", vec![&file]),
        ("store", "directory", vec![&tree]),
        ("image", "image", vec![&tree, &usage]),
    ] {
        let found = &scratch.json(0, &format!("pleatfs info --json --map {path}"))[0];
        assert_eq!((&found["path"], &found["type"]), (&path.into(), &kind.into()));
        shapes.into_iter().chain([&totals]).for_each(|shape| assert_has(found, shape));
    }
    assert_has(&scratch.info("store")["groups"][0], &totals);

    let entry = json!({"path": "", "type": "", "logical_size": 0, "stored_size": 0});
    let listing = json!({"entries": [entry], "files": 0, "logical_size": 0, "stored_size": 0});
    let [of_store, of_image] =
        ["store", "image"].map(|path| scratch.json(0, &format!("pleatfs ls --json {path}")));
    assert_has(&of_store, &listing);
    assert_has(&of_store, &json!({"used": null, "capacity": null}));
    [listing, usage].iter().for_each(|shape| assert_has(&of_image, shape));

    let tally = json!({"files": 0, "changed": 0, "failed": 0, "disk_before": 0, "disk_after": 0, "dry_run": false});
    for command in ["compact", "convert --codec lz4"] {
        assert_has(&scratch.json(0, &format!("pleatfs {command} --json store")), &tally);
    }

    flip_byte(&scratch, "store/file", 1000);
    let damage = json!({"start": 0, "end": 0, "reason": ""});
    for (code, flag, original) in [(4, "", json!(null)), (1, "--repair", json!({"path": ""}))] {
        let finding =
            json!({"path": "", "repaired": false, "original": original, "damage": [damage]});
        assert_has(
            &scratch.json(code, &format!("pleatfs check {flag} --json store")),
            &json!({"checked": 0, "damaged": [finding], "errors": []}),
        );
    }

    let odd = scratch.json(0, r"pleatfs put odd file $'\xff'; pleatfs ls --json odd");
    assert_eq!(odd["entries"][0]["path_hex"], "ff");
}

#[test]
fn the_commands_of_0_2_keep_their_flags_codes_and_keys() {
    require!(can_mount(), "FUSE");
    let scratch = with_a_file();
    scratch.sh("mkdir mnt; cp file mnt");
    let compressed = json!({
        "path": "", "store": {"path": ""}, "files": 0, "changed": 0, "skipped": 0, "failed": 0,
        "logical_size": 0, "stored_size": 0, "boot": {"kind": "", "text": ""},
    });
    let rule =
        json!({"algorithm": 0, "forced_space": 0, "codec": "", "block_size": 0, "dedup": true});
    let status = json!([{
        "path": "", "store": {"path": ""}, "state": "", "advice": null, "pid": 0, "version": "",
        "options": [""], "frozen": false, "unsaved_bytes": 0, "open_for_writing": 0,
        "waiting": 0, "error_count": 0, "stalled": [], "errors": [], "damaged": [],
    }]);
    let left = json!({"path": "", "files": 0, "changed": 0, "disk_before": 0, "disk_after": 0});
    for (command, shape) in [
        (
            format!(
                "compress --no-autostart --json {LAYOUT} --cold-after 7d --refresh 5 -o noatime"
            ),
            compressed,
        ),
        (format!("set --json {LAYOUT}"), json!({"path": "", "rule": rule})),
        ("set --json --clear".into(), json!({"path": "", "rule": null})),
        ("status --json --clear".into(), status),
    ] {
        assert_has(&scratch.json(0, &format!("pleatfs {command} mnt")), &shape);
    }
    scratch.sh("pleatfs sync mnt; pleatfs convert --cold --older-than 0s mnt; pleatfs check mnt");
    scratch.exits(7, r#"pleatfs freeze mnt -- sh -c '[ -f "$PLEATFS_STORE/file" ] && exit 7'"#);
    scratch.exits(8, "pleatfs unmount mnt; pleatfs status mnt");
    scratch.sh("pleatfs mount mnt");
    assert_has(&scratch.json(0, "pleatfs uncompress --json mnt"), &left);
    scratch.exits(1, "pleatfs uncompress mnt");
}
