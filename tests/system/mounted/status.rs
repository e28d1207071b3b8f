//! `pleatfs status`, and `pleatfs check` on a live mount.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use rustix::process::Signal;
use serde_json::{Value, json};

use super::harness::{eventually, needs, with_samples};
use crate::support::{Scratch, noise, text};

impl Scratch {
    #[track_caller]
    fn status(&self, code: i32) -> Value {
        self.json(code, "pleatfs status --json mnt")[0].take()
    }

    fn spoil(&self, path: &str, offset: u64) {
        self.sh(&format!(
            "printf XXXX | dd of={path} bs=1 seek={offset} conv=notrunc,fsync status=none"
        ));
    }
}

#[test]
fn it_shows_a_mount_that_is_well_hung_dead_or_missing() {
    needs!();
    let scratch = Scratch::mounted("--codec lz4 -o noatime --cold-after 90m");
    let status = scratch.status(0);
    let log = format!("log={}", scratch.path("log").display());
    assert_eq!(status["options"], json!(["codec=lz4", "cold_after=90m", log, "noatime"]));
    assert_eq!(
        (&status["state"], &status["store"]["path"]),
        (&json!("ok"), &json!(scratch.path("store")))
    );
    assert_eq!(scratch.sh(&format!("cat /proc/{}/comm", status["pid"])), "pleatfs\n");
    // The mounts of other tests may be in any state.
    assert_eq!(scratch.sh("(pleatfs status || true) | grep -c \"^$PWD/mnt: ok\""), "1\n");

    scratch.signal_daemon(Signal::STOP);
    let hung = scratch.command("pleatfs status --json mnt").output().unwrap();
    scratch.kill_daemon();
    assert!(
        hung.status.code() == Some(8) && String::from_utf8_lossy(&hung.stdout).contains("\"hung\"")
    );
    scratch.await_exit();
    let advice = scratch.status(8)["advice"].as_str().unwrap().to_owned();
    scratch.sh(&advice.split('`').skip(1).step_by(2).collect::<Vec<_>>().join("; "));
    assert_eq!(scratch.status(0)["state"], "ok");
    scratch.unmount();
    assert_eq!(scratch.status(8)["state"], "unmounted");
}

#[test]
fn it_shows_unsaved_bytes_and_refused_writes_on_a_full_disk() {
    needs!(root);
    let scratch = Scratch::new();
    scratch.store_on("-t tmpfs -o size=4M tmpfs");
    scratch.mount("");
    let file = File::create_new(scratch.path("mnt/f")).unwrap();
    file.set_len(8 << 20).unwrap();
    #[expect(unsafe_code)]
    // SAFETY: nothing else changes the file.
    unsafe { memmap2::MmapMut::map_mut(&file) }.unwrap().copy_from_slice(&noise(1, 8 << 20));
    assert!(file.sync_all().is_err());
    let status = scratch.status(1);
    assert_eq!((&status["state"], &status["stalled"][0]["path"]), (&json!("stalled"), &json!("f")));
    assert!(
        status["unsaved_bytes"].as_u64().unwrap() > 0 && status["open_for_writing"] == 1,
        "{status}"
    );
    scratch.fails(1, "pleatfs sync mnt", "No space");
    scratch.sh("mount -o remount,size=64M disk; pleatfs sync mnt");
    assert_eq!(scratch.status(0)["unsaved_bytes"], 0);
}

#[test]
fn it_shows_the_work_under_way() {
    needs!();
    let scratch = Scratch::mounted("");
    scratch.write("mnt/f", text(1, 32 << 20));
    let mut convert =
        scratch.command("exec pleatfs convert --codec zstd:19 mnt/f").spawn().unwrap();
    eventually("the work shows", || {
        scratch.status(0)["working"] == json!([{"path": "f", "work": "converting"}])
    });
    convert.kill().and_then(|()| convert.wait()).unwrap();
    scratch.finish();
}

#[test]
fn it_lists_the_damage_that_reads_and_checks_have_met() {
    needs!();
    let scratch = with_samples();
    let long = "n".repeat(200);
    scratch.sh(&format!(
        "for f in sound read header {long}{{10..49}}; do pleatfs put store noise $f; done"
    ));
    scratch.spoil("store/read", 100_000);
    scratch.spoil("store/header", 30);
    (10..50).for_each(|n| scratch.spoil(&format!("store/{long}{n}"), 1000));
    let offline = scratch.sh("pleatfs check --json store | sed s,store/,mnt/, || true");
    scratch.sh("RUST_LOG=off pleatfs mount store mnt; ! cat mnt/read > /dev/null");
    let status = scratch.status(4);
    assert_eq!(status["damaged"], json!([{"path": "read"}]));
    assert!(status["errors"][0]["message"].as_str().unwrap().contains("checksum"), "{status}");
    scratch.exits(4, "pleatfs status --clear mnt");
    // The count of the files meets a damaged header, as `ls -l` would.
    let is_met = || !scratch.command("pleatfs status mnt").output().unwrap().status.success();
    eventually("a count", is_met);
    let status = scratch.status(4);
    assert_eq!(status["damaged"], json!([{"path": "header"}]));
    assert_eq!(status["error_count"], 0);

    assert_eq!(
        String::from_utf8_lossy(&scratch.exits(4, "pleatfs check --json mnt").stdout),
        offline
    );
    assert_eq!(scratch.status(4)["damaged"].as_array().unwrap().len(), 42);
    assert_eq!(scratch.sh("pleatfs check mnt/sound"), "1 file checked: clean\n");
}

#[test]
fn a_live_check_reads_the_disk_and_not_a_cache() {
    needs!(root, "mkfs.ext4", "filefrag");
    let scratch = with_samples();
    scratch.store_on_image("mkfs.ext4 -q -b 4096", "64M");
    scratch.mount("");
    scratch.sh("cp noise mnt/f; pleatfs sync mnt; cmp noise mnt/f; pleatfs check mnt; cat store/f > /dev/null");
    let block: u64 = scratch
        .sh("filefrag -e store/f | awk '$1 == \"0:\" { print $4 + 0 }'")
        .trim()
        .parse()
        .unwrap();
    scratch.spoil("image", block * 4096 + 1000);
    scratch.sh("cmp noise mnt/f");
    let found = scratch.json(4, "pleatfs check --json mnt");
    assert_eq!(found["damaged"][0]["damage"][0]["end"], 65536);
}

#[test]
fn a_live_check_takes_no_change_for_damage() {
    needs!();
    let scratch = Scratch::mounted("--codec lz4");
    let is_over = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let _ends_them = scopeguard::guard((), |()| is_over.store(true, Relaxed));
        for (seed, name) in
            ["f", "algorithm2:f", "algorithm3:f", "algorithm5:f"].into_iter().enumerate()
        {
            let (path, is_over) = (scratch.path("mnt").join(name), &is_over);
            scope.spawn(move || {
                let (file, mut rng) =
                    (File::create(&path).unwrap(), fastrand::Rng::with_seed(seed as u64));
                while !is_over.load(Relaxed) {
                    match rng.u8(..8) {
                        0 => file.set_len(rng.u64(..12 << 20)).unwrap(),
                        1 => std::fs::write(path.with_extension("new"), "x").unwrap(),
                        2 => _ = std::fs::remove_file(path.with_extension("new")),
                        _ => file
                            .write_all_at(&noise(rng.u64(..), 2 << 20), rng.u64(..10 << 20))
                            .unwrap(),
                    }
                    file.sync_data().unwrap();
                }
            });
        }
        scratch.sh("for _ in {1..40}; do pleatfs check mnt; done");
    });
    scratch.finish();
}
