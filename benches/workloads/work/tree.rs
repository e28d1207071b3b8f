//! Many small files, and the programs that people use on them.

use std::fs::{self, File};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};

use super::logs::{append_once, check_content};
use crate::inputs::{files_below, len_of};
use crate::programs::{command, output_of};
use crate::scratch::Scratch;
use crate::trial::Trial;

const LINE: &[u8] = b"one more line\n";
const CLONE_STEPS: [&str; 9] = [
    "clone",
    "clone:list",
    "clone:list-again",
    "clone:find",
    "clone:status",
    "clone:first-grep",
    "clone:grep",
    "clone:read-only-grep",
    "clone:remove",
];
const PACKED_CLONE_STEPS: [&str; 9] = [
    "packed",
    "packed:list",
    "packed:list-again",
    "packed:find",
    "packed:status",
    "packed:first-grep",
    "packed:grep",
    "packed:read-only-grep",
    "packed:remove",
];

pub struct Tree {
    tar: PathBuf,
    /// The tar unpacked, to compare with.
    plain: PathBuf,
    /// The names of its regular files.
    files: Vec<PathBuf>,
    /// A git repository with the whole tree in one commit, if a clone is wanted.
    repository: PathBuf,
}

/// A git command that ignores the user's and the system's configuration.
fn git(arguments: &str) -> Command {
    let mut git = command!("git -c user.name=bench -c user.email= -c gc.auto=0");
    git.env("GIT_CONFIG_GLOBAL", "/dev/null").env("GIT_CONFIG_NOSYSTEM", "1");
    git.args(arguments.split(' '));
    git
}

impl Tree {
    pub fn prepare(scratch: &Scratch, tar: PathBuf, with_repository: bool) -> Result<Self> {
        let (plain, repository) = (scratch.join("tree"), scratch.join("tree.git"));
        let mut tree = Self { tar, plain, files: Vec::new(), repository };
        tree.unpack(&tree.plain)?;
        for file in files_below(&tree.plain)? {
            tree.files.push(file.strip_prefix(&tree.plain)?.into());
        }
        let steps = ["init -q", "add -Af", "commit -qm tree", "repack -qad --window=0"];
        for step in steps.into_iter().filter(|_| with_repository) {
            let mut git = git(step);
            output_of(git.env("GIT_DIR", &tree.repository).env("GIT_WORK_TREE", &tree.plain))?;
        }
        Ok(tree)
    }

    fn unpack(&self, into: &Path) -> Result<()> {
        fs::create_dir_all(into)?;
        run!("tar -xf", self.tar, "-C", into).map(drop)
    }

    fn compare(&self, trial: &mut Trial, name: &str) -> Result<()> {
        let diff =
            |top: &Path| run!("diff -rq --no-dereference -x .git", self.plain, top.join(name));
        if trial.is_first { trial.untimed(diff).map(drop) } else { Ok(()) }
    }

    /// Unpacks the tree, and runs whichever of the steps `tree-read` and `append-each` are wanted.
    pub fn life(&self, trial: &mut Trial) -> Result<()> {
        trial.change("untar", |top| self.unpack(&top.join("tree")))?;
        self.compare(trial, "tree")?;
        if trial.wants(&["tree-read"]) {
            trial.read("tree-read", read_all)?;
        }
        if trial.wants(&["append-each"]) {
            self.append_to_each(trial)?;
        }
        Ok(())
    }

    fn append_to_each(&self, trial: &mut Trial) -> Result<()> {
        let path = |top: &Path, file: &Path| top.join("tree").join(file);
        trial.change("append-each", |top| {
            self.files.iter().try_for_each(|file| append_once(&path(top, file), LINE))
        })?;
        let check = |top: &Path| {
            self.files.iter().try_for_each(|file| {
                check_content(&path(top, file), &[&fs::read(self.plain.join(file))?, LINE].concat())
            })
        };
        if trial.is_first { trial.untimed(check) } else { Ok(()) }
    }

    /// Unpacks the tree, has pleatfs pack it, and reads it.
    pub fn packed(&self, trial: &mut Trial, [step, read]: [&'static str; 2]) -> Result<()> {
        let packs = trial.subject().is_pleatfs();
        trial.change(step, |top| {
            self.unpack(&top.join("tree"))?;
            if packs { run!("pleatfs convert --pack --cold", top).map(drop) } else { Ok(()) }
        })?;
        self.compare(trial, "tree")?;
        trial.read(read, read_all)
    }

    /// The size of a squashfs image of the tree.
    pub fn squashed(&self) -> Result<u64> {
        let image = self.plain.with_extension("squashfs");
        run!("mksquashfs", self.plain, image, "-noappend", "-comp", "zstd", "-b", "1M")?;
        len_of(&image)
    }

    /// The size of a restic repository with the tree.
    pub fn backed_up(&self) -> Result<u64> {
        let repository = self.plain.with_extension("restic");
        for words in [&["init".as_ref()][..], &["backup".as_ref(), self.plain.as_os_str()]] {
            let mut restic = command("restic --quiet --no-cache --repo", &[repository.as_ref()]);
            output_of(restic.args(words).env("RESTIC_PASSWORD", "none"))?;
        }
        files_below(&repository)?.iter().map(|file| len_of(&repository.join(file))).sum()
    }

    /// Links, moves and gives away every file of the tree: as it was written, and packed.
    pub fn move_about(&self, trial: &mut Trial) -> Result<()> {
        const MOVES: &str = "cp -al tree links; chown -R 1 tree
            cd tree; for dir in */*/; do mkdir -p ../moved/$dir; mv -t ../moved/$dir $dir*; done";
        for (step, packs) in [("unpacked", false), ("packed files", true)] {
            trial.start_over()?;
            trial.untimed(|top| self.unpack(&top.join("tree")))?;
            if packs {
                trial.untimed(|top| run!("pleatfs convert --pack --cold", top))?;
            }
            trial.change(step, |top| {
                output_of(Command::new("sh").args(["-ec", MOVES]).current_dir(top))
            })?;
        }
        Ok(())
    }

    /// Compresses the plain tree in place, and makes it plain again.
    pub fn compress_in_place(&self, trial: &mut Trial) -> Result<()> {
        trial.start_over()?;
        trial.untimed(|top| self.unpack(&top.join("tree")))?;
        let run = |words: &str, top: &Path| {
            output_of(command(words, &[top.join("tree").as_ref()]).env("XDG_STATE_HOME", top))
        };
        trial.measure("compress", true, read_all, |top| {
            run("pleatfs compress --no-autostart", top).and_then(|_| run("pleatfs unmount", top))
        })?;
        trial.change("uncompress", |top| run("pleatfs uncompress", top))?;
        self.compare(trial, "tree")
    }

    /// Clones the tree, has pleatfs pack the clone if `is_packed`, and runs everyday commands in it.
    pub fn work_in_clone(&self, trial: &mut Trial, is_packed: bool) -> Result<()> {
        let [clone, list, list_again, find, status, first_grep, grep, read_only_grep, remove] =
            if is_packed { PACKED_CLONE_STEPS } else { CLONE_STEPS };
        trial.change(clone, |top| {
            output_of(git("clone -q --no-hardlinks").arg(&self.repository).arg(top.join("clone")))
        })?;
        if is_packed && trial.subject().is_pleatfs() {
            trial.untimed(|top| run!("pleatfs convert --pack", top))?;
        }
        self.compare(trial, "clone")?;
        let ls = |top: &Path| self.list(&top.join("clone"));
        if trial.wants(&[list]) {
            trial.read(list, ls)?;
        }
        again(trial, list_again, ls)?;
        again(trial, find, |top| run!("find", top, "-size", "+100k").map(drop))?;
        again(trial, status, |top| {
            let changes = output_of(git("status --short").current_dir(top.join("clone")))?;
            ensure!(changes.is_empty(), "git finds changes: {changes}");
            Ok(())
        })?;
        let search = |top: &Path| run!("grep -rc --exclude-dir=.git MODULE_LICENSE", top).map(drop);
        if trial.wants(&[first_grep]) {
            trial.read(first_grep, search)?;
        }
        again(trial, grep, search)?;
        trial.read_only(|trial| again(trial, read_only_grep, search))?;
        if trial.wants(&[remove]) {
            trial.change(remove, |top| run!("rm -r", top.join("clone")))?;
        }
        Ok(())
    }

    fn list(&self, copy: &Path) -> Result<()> {
        let listed = run!("ls -lR", copy)?.lines().filter(|line| line.starts_with('-')).count();
        let is_hidden = |file: &&PathBuf| file.iter().any(|part| part.as_bytes().starts_with(b"."));
        let hidden = self.files.iter().filter(is_hidden).count();
        ensure!(listed + hidden == self.files.len(), "ls listed {listed} files");
        Ok(())
    }

    pub fn unpack_four_at_once(&self, trial: &mut Trial) -> Result<()> {
        trial.change("four", |top| {
            std::thread::scope(|scope| {
                let unpack = |name| scope.spawn(move || self.unpack(&top.join(name)));
                let mut threads = ["1", "2", "3", "4"].map(unpack).into_iter();
                threads.try_for_each(|thread| thread.join().ok().context("a thread failed")?)
            })
        })?;
        self.compare(trial, "4")
    }

    /// The commands that need no mount, on a tree that is in the cache.
    pub fn compress_offline(&self, trial: &mut Trial) -> Result<()> {
        trial.untimed(|top| self.unpack(&top.join("tree")))?;
        let put = |top: &Path| run!("pleatfs put", top.join("store"), top.join("tree"));
        let warm_up = |top: &Path| read_all(&top.join("tree"));
        trial.measure("put", true, warm_up, put)?;
        trial.untimed(|top| run!("setfattr -n user.pleatfs.store", top.join("tree")))?;
        trial.measure("convert", true, warm_up, |top| run!("pleatfs convert", top.join("tree")))?;
        if trial.is_first {
            trial.untimed(|top| run!("pleatfs get", top.join("tree"), ".", top.join("back")))?;
        }
        self.compare(trial, "back")
    }
}

/// Measures the second of two runs of `work`, if it is wanted.
fn again(trial: &mut Trial, step: &'static str, work: impl Fn(&Path) -> Result<()>) -> Result<()> {
    if trial.wants(&[step]) { trial.measure(step, false, &work, &work) } else { Ok(()) }
}

fn read_all(top: &Path) -> Result<()> {
    // Given /dev/null as its archive, tar would not read the files.
    let mut tar = command!("tar -cf - -C", top, ".").stdout(Stdio::piped()).spawn()?;
    io::copy(
        &mut tar.stdout.take().context("tar has no output")?,
        &mut File::create("/dev/null")?,
    )?;
    ensure!(tar.wait()?.success(), "tar failed");
    Ok(())
}
