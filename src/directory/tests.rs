//! The steps of `compress` and `uncompress` with no mount, stopped before each call that changes anything.

use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::Command;

use super::config::Config;
use super::reach::Reach;
use super::state::State;
use super::{Nested, moves, uncompress};
use crate::fs::{Action, Criteria};
use crate::store::Access;

/// Set for the process that takes the steps and is killed: the verb, and the directory.
const STEPS: &str = "PLEATFS_TEST_STEPS";
const CHANGES: &str = "?mkdir,mkdirat ?chmod,fchmodat fchownat setxattr fsetxattr removexattr linkat \
    utimensat ?renameat,renameat2 ?unlink,unlinkat ftruncate pwrite64";
const MAKE: &str = r"mkdir -p d/deep; cd d; seq 20000 > log; seq 900 | tee deep/1 > deep/2; ln -s log link
    printf '\211PLEAT\r\n' > look-alike; setfattr -n user.colour -v red .; chmod 555 deep; chmod 751 .
    touch -h -d 2001-02-03 * .; cd ..; cp -a d twin";

fn sh(at: &Path, script: &str) -> String {
    let ran = Command::new("sh").args(["-ec", script]).current_dir(at).output().unwrap();
    assert!(ran.status.success(), "{script}: {}", String::from_utf8_lossy(&ran.stderr));
    String::from_utf8(ran.stdout).unwrap()
}

/// What `compress` and its daemon do between them.
fn compress(directory: &Path) -> anyhow::Result<()> {
    let serve = |nested: &Nested| {
        let _lock = nested.lock(Access::Write)?;
        nested.pool()?.create()?;
        nested.finish_moving_in()?;
        let criteria = Criteria { packs: true, ..Criteria::default() };
        nested.home()?.run(Action::Compress { criteria, all: false }).map(drop)
    };
    match State::of(directory)? {
        State::Unmounted(nested) => serve(&nested),
        State::Interrupted(run) => run.make_ordinary().and_then(|()| compress(directory)),
        _ => moves::move_in(directory, &Config::new(Vec::new()), serve),
    }
}

#[test]
fn a_crash_at_any_step_is_finished_or_undone_by_either_command() {
    if let Ok(steps) = std::env::var(STEPS) {
        return match steps.split_once(' ').map(|(verb, path)| (verb, Path::new(path))).unwrap() {
            ("compress", directory) => compress(directory).unwrap(),
            (_, directory) if matches!(State::of(directory), Ok(State::Ordinary)) => {}
            (_, directory) => drop(uncompress(directory).unwrap()),
        };
    }
    let scratch = tempfile::tempdir().unwrap();
    let (top, test) = (scratch.path(), std::thread::current().name().unwrap().to_owned());
    sh(top, MAKE);
    let run = |verb: &str, (calls, nth): (&str, u32)| {
        let mut command = Command::new("strace");
        command.args(["-fqqo/dev/null", &format!("-etrace={calls}")]);
        command.args((nth > 0).then(|| format!("-einject={calls}:signal=KILL:when={nth}")));
        command.arg(std::env::current_exe().unwrap()).args(["--exact", &test]);
        command.env(STEPS, format!("{verb} {}/d", top.display())).env("XDG_STATE_HOME", top);
        let ran = command.output().expect("this test needs strace");
        let was_killed = ran.status.signal() == Some(libc::SIGKILL);
        assert!(
            was_killed || ran.status.success(),
            "{verb}: {}",
            String::from_utf8_lossy(&ran.stdout)
        );
        was_killed
    };
    let (whole, mut crashes) = (("sync", 0), 0);
    for (verb, calls) in ["compress", "uncompress"]
        .iter()
        .flat_map(|verb| CHANGES.split_whitespace().map(move |it| (*verb, it)))
    {
        for nth in 1.. {
            (verb == "uncompress").then(|| run("compress", whole));
            let was_killed = run(verb, (calls, nth));
            crashes += u32::from(was_killed);
            (crashes % 2 == 0).then(|| run("compress", whole));
            run("uncompress", whole);
            // A look-alike is marked `plain` before the first step. A crash there leaves that mark, which is true.
            let filter = if verb == "compress" { "--filter='-x user.pleatfs'" } else { "" };
            let differences =
                sh(top, &format!("rsync -naHAXci {filter} --modify-window=-1 --delete twin/ d/"));
            assert_eq!(differences, "", "{verb} was killed at {calls} {nth}");
            if !was_killed {
                break;
            }
        }
    }
    sh(top, "chmod -R u+w .");
    assert!(crashes > 50, "{crashes} crashes");
}
