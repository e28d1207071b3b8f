//! A scratch directory with a store and a mount point, and running things in it.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Output, Stdio};

pub const BINARY: &str = env!("CARGO_BIN_EXE_pleatfs");

pub const MIB: usize = 1 << 20;
pub const PAGE: usize = 4096;

/// They are numbered from 0.
pub const LAYOUT_COUNT: usize = 7;

/// Every way to begin a name.
pub const PREFIXES: [&str; 9] = [
    "",
    "algorithm0:",
    "algorithm1:",
    "algorithm2:",
    "algorithm3:",
    "algorithm4:",
    "algorithm4:128:",
    "algorithm5:",
    "algorithm6:",
];

/// `as_store DIR` marks a directory as a store, as its first mount would, so that `convert` takes its plain files.
const AS_STORE: &str = r#"() { setfattr -n user.pleatfs.store "$1"; }"#;

/// `await_tick` returns once the clock that stamps files is 25 ms on: past its own tick, and the daemon's leeway.
const AWAIT_TICK: &str = r#"() {
    python3 -c 'import time; now = lambda: time.clock_gettime(5); end = time.time() + 0.025
while now() < end: time.sleep(0.002)'
}"#;

/// `kill_with_standby PID` kills a daemon so that none takes over.
const KILL_WITH_STANDBY: &str =
    "() { set -- $1 $(pgrep -P $1 -f ^pleatfs-standby); kill -STOP $1; kill -KILL ${2-} $1; }";

/// Ends the test unless `$condition` holds: loudly, and under `CI=true` as a failure.
macro_rules! require {
    ($condition:expr, $what:expr) => {
        if !$condition {
            return $crate::support::skip($what);
        }
    };
}
pub(crate) use require;

#[expect(clippy::explicit_write, reason = "the test harness would swallow eprintln!")]
pub fn skip(what: &str) {
    assert!(std::env::var("CI").as_deref() != Ok("true"), "this test needs {what}");
    writeln!(
        std::io::stderr(),
        "SKIPPED {}: it needs {what}",
        std::thread::current().name().unwrap_or("a test")
    )
    .unwrap();
}

/// The part of a long output that says why it ended.
fn end_of(output: &[u8]) -> String {
    String::from_utf8_lossy(&output[output.len().saturating_sub(16_000)..]).into_owned()
}

pub fn can_mount() -> bool {
    File::options().read(true).write(true).open("/dev/fuse").is_ok() && has_program("fusermount3")
}

pub fn is_root() -> bool {
    rustix::process::geteuid().is_root()
}

pub fn has_program(name: &str) -> bool {
    std::env::split_paths(&std::env::var_os("PATH").unwrap_or_default())
        .any(|directory| directory.join(name).is_file())
}

/// Compressible bytes that depend on `seed` alone.
pub fn text(seed: u64, len: usize) -> Vec<u8> {
    let mut rng = fastrand::Rng::with_seed(seed);
    let mut bytes = Vec::new();
    while bytes.len() < len {
        let level = ["info", "warning", "debug"][rng.usize(..3)];
        writeln!(
            bytes,
            "{level}: request {} from worker {} was served from the cache",
            rng.u16(..),
            rng.u8(..16)
        )
        .unwrap();
    }
    bytes.truncate(len);
    bytes
}

pub fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// A temporary directory. Its `store` is mounted at its `mnt` on request, and the daemon logs to
/// its `log`. Dropping it unmounts whatever is mounted in it.
pub struct Scratch(tempfile::TempDir, File);

impl Scratch {
    pub fn new() -> Self {
        let directory = tempfile::Builder::new().prefix("pleatfs-test-").tempdir().unwrap();
        fs::set_permissions(directory.path(), fs::Permissions::from_mode(0o755)).unwrap();
        let running = File::open(BINARY).unwrap();
        running.lock_shared().unwrap();
        Self(directory, running)
    }

    /// For a test that affects the whole machine. It waits until no other has a scratch directory.
    pub fn alone() -> Self {
        let scratch = Self::new();
        scratch.1.lock().unwrap();
        scratch
    }

    /// Unpacks an archive of `tests/frozen` into `directory`, with these `options` of tar.
    pub fn thawed(archive: &[u8], directory: &str, options: &str) -> Self {
        let scratch = Self::new();
        scratch.write("frozen.tar", zstd::decode_all(archive).unwrap());
        scratch.sh(&format!("mkdir -p {directory}; tar -x {options} -f frozen.tar -C {directory}"));
        scratch
    }

    pub fn mounted(options: &str) -> Self {
        let scratch = Self::new();
        scratch.mount(options);
        scratch
    }

    pub fn path(&self, relative: impl AsRef<Path>) -> PathBuf {
        self.0.path().join(relative)
    }

    pub fn write(&self, relative: &str, bytes: impl AsRef<[u8]>) {
        fs::create_dir_all(self.path(relative).parent().unwrap()).unwrap();
        fs::write(self.path(relative), bytes).unwrap();
    }

    pub fn read(&self, relative: &str) -> Vec<u8> {
        fs::read(self.path(relative)).unwrap_or_else(|error| panic!("{relative}: {error}"))
    }

    /// A bash script to run here, with `pleatfs` on its PATH, that stops at the first failure.
    pub fn command(&self, script: &str) -> Command {
        let path = format!(
            "{}:{}",
            Path::new(BINARY).parent().unwrap().display(),
            std::env::var("PATH").unwrap()
        );
        let mut command = Command::new("bash");
        command
            .args(["-euo", "pipefail", "-c", script])
            .current_dir(self.0.path())
            .stdin(Stdio::null());
        command.env("PATH", path).env("LC_ALL", "C").env_remove("RUST_LOG");
        command.env("BASH_FUNC_as_store%%", AS_STORE).env("BASH_FUNC_await_tick%%", AWAIT_TICK);
        command.env("BASH_FUNC_kill_with_standby%%", KILL_WITH_STANDBY);
        command
            .env("XDG_STATE_HOME", self.path("state"))
            .env("XDG_CONFIG_HOME", self.path("config"));
        command
    }

    /// Runs a script that must exit with `code`.
    #[track_caller]
    pub fn exits(&self, code: i32, script: &str) -> Output {
        let output = self.command(script).output().unwrap();
        let [out, err] = [&output.stdout, &output.stderr].map(|bytes| end_of(bytes));
        assert_eq!(
            output.status.code(),
            Some(code),
            "{script}\n--- stdout\n{out}\n--- stderr\n{err}\n--- log\n{}",
            end_of(self.log().as_bytes())
        );
        output
    }

    /// Runs a script that must succeed, and returns what it printed.
    #[track_caller]
    pub fn sh(&self, script: &str) -> String {
        String::from_utf8_lossy(&self.exits(0, script).stdout).into()
    }

    /// Runs a script that must exit with `code` and give `reason` on standard error.
    #[track_caller]
    pub fn fails(&self, code: i32, script: &str, reason: &str) {
        let said = String::from_utf8_lossy(&self.exits(code, script).stderr).into_owned();
        assert!(said.contains(reason), "{script}\nshould say {reason:?}, but said: {said}");
    }

    /// What `pleatfs info --json` says of one path.
    #[track_caller]
    pub fn info(&self, relative: &str) -> serde_json::Value {
        serde_json::from_str::<serde_json::Value>(
            &self.sh(&format!("pleatfs info --json '{relative}'")),
        )
        .unwrap()[0]
            .take()
    }

    /// What a script prints as JSON, before it exits with `code`.
    #[track_caller]
    pub fn json(&self, code: i32, script: &str) -> serde_json::Value {
        serde_json::from_slice(&self.exits(code, script).stdout).unwrap()
    }

    #[track_caller]
    pub fn mount(&self, options: &str) {
        self.sh(&format!("pleatfs mount --log log {options} store mnt"));
    }

    #[track_caller]
    pub fn unmount(&self) {
        self.sh("pleatfs unmount mnt");
    }

    /// Empties the kernel's cache too, which would otherwise hide faults.
    #[track_caller]
    pub fn remount(&self, options: &str) {
        self.unmount();
        self.mount(options);
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.path("log")).unwrap_or_default()).into()
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        let mounts = fs::read_to_string("/proc/self/mounts").unwrap_or_default();
        let targets = mounts.lines().rev().filter_map(|line| line.split(' ').nth(1));
        for target in targets.filter(|target| Path::new(target).starts_with(self.0.path())) {
            let target = &target.replace(r"\040", " ");
            let ways: [&[&str]; 3] =
                [&[BINARY, "unmount"], &["fusermount3", "-uz"], &["umount", "-l"]];
            ways.iter().any(|way| {
                Command::new(way[0])
                    .args(&way[1..])
                    .arg(target)
                    .output()
                    .is_ok_and(|ran| ran.status.success())
            });
        }
        // A compressed directory is closed while it is not mounted, even to root.
        if fs::remove_dir_all(self.0.path()).is_err() {
            _ = self.command("chattr -R -ia . || true; chmod -R u+rwx .").output();
        }
    }
}
