//! pgbench at scale 20, with 4 clients. The server listens on a Unix socket of its own only.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use rustix::process::{Pid, Signal};

use crate::inputs::files_below;
use crate::metric::Metric;
use crate::programs::output_of;
use crate::scratch::Scratch;
use crate::trial::Trial;

pub struct Postgres {
    programs: PathBuf,
    sockets: PathBuf,
}

impl Postgres {
    pub fn prepare(scratch: &Scratch) -> Result<Self> {
        let versions = fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
        let programs = versions.map(|version| version.path().join("bin")).max();
        let programs = programs
            .filter(|programs| programs.join("pgbench").exists())
            .context("PostgreSQL is not installed; --only can leave pgbench out")?;
        run!("install -d -m 700 -o postgres", scratch.join("sockets"))?;
        Ok(Self { programs, sockets: scratch.join("sockets") })
    }

    /// A command for a PostgreSQL program, which is signalled to quit if this process dies.
    fn program(&self, name: &str, arguments: &str) -> Command {
        let mut command = command!(
            "setpriv --reuid postgres --regid postgres --clear-groups --pdeathsig QUIT",
            self.programs.join(name)
        );
        command.args(arguments.split(' ')).current_dir(&self.sockets).env("PGHOST", &self.sockets);
        command.env("PGPORT", "5432").env("PGDATABASE", "postgres");
        command
    }

    fn pgbench(&self, top: &Path, arguments: &str) -> Result<()> {
        let mut server = self.program("postgres", "-c listen_addresses= -c shared_buffers=32MB");
        server.arg("-k").arg(&self.sockets).arg("-D").arg(top.join("cluster"));
        let mut server = server.stderr(Stdio::null()).spawn()?;
        while output_of(&mut self.program("pg_isready", "--quiet")).is_err() {
            ensure!(server.try_wait()?.is_none(), "PostgreSQL did not start");
            std::thread::sleep(Duration::from_millis(20));
        }
        let ran = output_of(self.program("pgbench", arguments).stderr(Stdio::null()));
        rustix::process::kill_process(Pid::from_child(&server), Signal::INT)?;
        ensure!(server.wait()?.success(), "PostgreSQL failed");
        ran.map(drop)
    }

    pub fn run(&self, trial: &mut Trial) -> Result<()> {
        trial.untimed(|top| {
            let cluster = top.join("cluster");
            run!("install -d -m 700 -o postgres", cluster)?;
            output_of(self.program("initdb", "--auth=trust --no-instructions").arg(cluster))?;
            self.pgbench(top, "--initialize --scale 20 --quiet")
        })?;
        trial.change("pgbench", |top| self.pgbench(top, "-n -c 4 -t 5000 --log"))?;
        let mut slowest = 0;
        for log in files_below(&self.sockets)? {
            for line in fs::read_to_string(&log)?.lines() {
                slowest = slowest.max(line.split(' ').nth(2).unwrap_or_default().parse()?);
            }
            fs::remove_file(log)?;
        }
        trial.note("pgbench", Metric::Slowest, Duration::from_micros(slowest).as_secs_f64());
        Ok(())
    }
}
