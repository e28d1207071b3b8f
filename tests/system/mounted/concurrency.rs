//! Many threads at once.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;

use super::harness::needs;
use crate::support::{LAYOUT_COUNT, Scratch, text};

const THREADS: u64 = 8;

fn in_parallel(work: impl Fn(u64) + Sync) {
    std::thread::scope(|scope| {
        let work = &work;
        (0..THREADS).for_each(|thread| _ = scope.spawn(move || work(thread)));
    });
}

#[test]
fn threads_share_one_file_while_it_is_converted() {
    needs!();
    const STRIPE: u64 = 3001;
    for options in ["--cache 256k", "--cache 0"] {
        let scratch = Scratch::mounted(options);
        for n in 0..LAYOUT_COUNT {
            let name = format!("mnt/algorithm{n}:f");
            scratch.write(&name, "");
            in_parallel(|thread| {
                let file =
                    File::options().read(true).write(true).open(scratch.path(&name)).unwrap();
                for (round, stripe) in (thread..160).step_by(THREADS as usize).enumerate() {
                    let (data, mut back) = (text(stripe, STRIPE as usize), [0; STRIPE as usize]);
                    file.write_all_at(&data, stripe * STRIPE).unwrap();
                    match (thread, round % 5) {
                        (0, 0) => {
                            _ = scratch.sh(&format!(
                                "pleatfs convert --block-size {}k {name}",
                                4 << (round / 5)
                            ))
                        }
                        (_, 1) => file.sync_data().unwrap(),
                        _ => {}
                    }
                    file.read_exact_at(&mut back, stripe * STRIPE).unwrap();
                    assert!(back[..] == data, "{name}, stripe {stripe}");
                }
            });
            let expected: Vec<u8> =
                (0..160).flat_map(|stripe| text(stripe, STRIPE as usize)).collect();
            assert!(scratch.read(&name) == expected, "{name} with {options}");
        }
        scratch.finish_after_remount("");
    }
}

#[test]
fn no_append_is_lost() {
    needs!();
    let scratch = Scratch::mounted("");
    for name in (0..LAYOUT_COUNT).map(|n| format!("mnt/algorithm{n}:f")) {
        in_parallel(|thread| {
            for line in 0..50 {
                let file = File::options().append(true).create(true).open(scratch.path(&name));
                file.unwrap().write_all(format!("{thread} {line}\n").as_bytes()).unwrap();
            }
        });
        assert_eq!(scratch.sh(&format!("sort -u {name} | wc -l")), "400\n");
    }
    scratch.finish_after_remount("");
}

#[test]
fn a_file_replaced_by_rename_is_always_whole() {
    needs!();
    let scratch = Scratch::new();
    scratch.sh("ulimit -n 160; pleatfs mount --log log store mnt");
    let shared = |n: usize| scratch.path(format!("mnt/algorithm{n}:shared"));
    let content = |seed: u8| [vec![seed], text(seed.into(), 300 * usize::from(seed))].concat();
    (0..LAYOUT_COUNT).for_each(|n| fs::write(shared(n), content(0)).unwrap());
    in_parallel(|thread| {
        let mut rng = fastrand::Rng::with_seed(thread);
        for round in 0..100 {
            let [made, moved] =
                ["made", "moved"].map(|name| scratch.path(format!("mnt/{name}{thread}")));
            fs::create_dir(&made).unwrap();
            fs::write(made.join("f"), content(rng.u8(..))).unwrap();
            fs::rename(&made, &moved).unwrap();
            fs::hard_link(moved.join("f"), scratch.path(format!("mnt/{thread}.{round}"))).unwrap();
            fs::rename(moved.join("f"), shared(rng.usize(..LAYOUT_COUNT))).unwrap();
            fs::remove_dir(&moved).unwrap();
            let found = fs::read(shared(rng.usize(..LAYOUT_COUNT))).unwrap();
            assert!(found == content(found[0]));
            if round % 3 != 0 {
                fs::remove_file(scratch.path(format!("mnt/{thread}.{round}"))).unwrap();
            }
            assert!(fs::read_dir(scratch.path("mnt")).unwrap().count() >= 6);
        }
    });
    scratch.finish_after_remount("");
}
