"""One round of crash-test.sh: verify what the last round left, then write until a crash.

crash_workload.py MOUNT STATE SEED verify
crash_workload.py MOUNT STATE SEED kill|cut COMMAND...

Meanwhile $PLEATFS cools, compacts and recodes the files that have no prefix, and packs small ones.
"""

import json
import os
import pickle
import random
import sqlite3
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path

PAGE = 4096
# Maintenance takes a file of this size in several steps.
BULK = 9_000_000
MAINTENANCE = [["convert", "--cold"], ["compact"], ["convert", "--codec=lz4"], ["convert", "--codec=zstd"]]


@dataclass
class Round:
    """What the writers of one round share."""

    mount: Path
    seed: str
    cuts_power: bool
    crashing: threading.Event = field(default_factory=threading.Event)

    def believes_syncs(self) -> bool:
        """Whether a sync that has just returned counts. One that races with a shutdown may not."""
        return not (self.cuts_power and self.crashing.is_set())


def payload(rng: random.Random) -> bytes:
    """Bytes of any size and compressibility, so that chunks grow and shrink."""
    size = rng.randint(1, rng.choice([100, 5000, 70_000, 200_000]))
    period = rng.choice([10, 1000, size])
    return (rng.randbytes(period) * (size // period + 1))[:size]


@dataclass
class DataFile:
    """A file under appends, overwrites and truncations."""

    name: str
    smallest: int = 1
    # How far its size varies.
    spread: int = 600_000
    # Its content when last acknowledged, and after each change since.
    versions: list[bytes] = field(default_factory=list)
    acknowledged: int = 0

    def verify(self, mount: Path) -> None:
        """Check each page, and make what was found the new baseline."""
        path = mount / self.name
        if not self.versions:
            self.versions = [b"".join(b"%9d\n" % line for line in range(self.smallest // 10 + 1))]
            path.write_bytes(self.versions[0])
        found = path.read_bytes()
        sizes = [len(version) for version in self.versions]
        if not min(sizes) <= len(found) <= max(sizes):
            sys.exit(f"{self.name} has {len(found)} bytes, and was given {sizes}")
        for at in range(0, len(found), PAGE):
            page = found[at : at + PAGE]
            allowed = (old[at : at + len(page)].ljust(len(page), b"\0") for old in self.versions)
            if page not in allowed:
                sys.exit(f"{self.name} has wrong bytes in the page at {at}")
        sync(path)
        self.versions = [found]

    def change(self, descriptor: int, rng: random.Random) -> None:
        """Make one change, to the model first."""
        old, data = self.versions[-1], payload(rng)[: self.spread]
        if len(old) > self.smallest + self.spread or rng.random() < 0.05:
            size = self.smallest + rng.randrange(self.spread)
            self.versions.append(old[:size].ljust(size, b"\0"))
            os.ftruncate(descriptor, size)
            return
        at = rng.choice([len(old), rng.randint(0, len(old))])
        self.versions.append(old[:at] + data + old[at + len(data) :])
        while data:
            count = os.pwrite(descriptor, data, at)
            at, data = at + count, data[count:]

    def acknowledge(self) -> None:
        """From now on nothing older than the last change will do."""
        self.versions = self.versions[-1:]
        self.acknowledged += 1

    def edit(self, now: Round, rng: random.Random) -> None:
        """Open it, make some changes, and close it."""
        with (now.mount / self.name).open("r+b", buffering=0) as file:
            for _ in range(rng.randint(1, 8)):
                self.change(file.fileno(), rng)
                if rng.random() < 0.5:
                    rng.choice([os.fsync, os.fdatasync])(file.fileno())
                    if now.believes_syncs():
                        self.acknowledge()
        if not now.cuts_power:
            self.acknowledge()

    def write(self, now: Round) -> None:
        """Write until an error."""
        rng = random.Random(now.seed + self.name)
        while True:
            self.edit(now, rng)


@dataclass
class SmallFiles:
    """A directory whose files are renamed, leave their pack by a change, and are packed again."""

    name: str
    files: list[DataFile]
    acknowledged: int = 0

    def verify(self, mount: Path) -> None:
        """Check each file, under either of its names, and start the round with a pack."""
        (mount / self.name).mkdir(exist_ok=True)
        for file in self.files:
            path, renamed = mount / file.name, mount / f"{file.name}~"
            if renamed.exists():
                if path.exists():
                    sys.exit(f"{file.name} has both of its names")
                renamed.rename(path)
            file.verify(mount)
        sync(mount / self.name)
        pleatfs("convert", "--pack", mount / self.name)
        if not json.loads(pleatfs("info", "--json", mount / self.name))[0]["packed_files"]:
            sys.exit(f"nothing in {self.name} is packed")

    def write(self, now: Round) -> None:
        """Unpack and pack until an error."""
        rng = random.Random(now.seed + self.name)
        while True:
            changed, moved = rng.sample(self.files, 2)
            changed.edit(now, rng)
            (now.mount / moved.name).rename(now.mount / f"{moved.name}~").rename(now.mount / moved.name)
            pleatfs("convert", "--pack", now.mount / self.name)
            self.acknowledged += 1


@dataclass
class Database:
    """A database whose every transaction counts itself and rewrites a row."""

    name: str
    acknowledged: int = 0

    def connect(self, mount: Path) -> sqlite3.Connection:
        """Open it with no shared memory, whose loss with the daemon would be a SIGBUS."""
        database = sqlite3.connect(mount / self.name)
        database.executescript("PRAGMA locking_mode = EXCLUSIVE; PRAGMA synchronous = EXTRA")
        return database

    def verify(self, mount: Path) -> None:
        """Check its structure, and that it has every acknowledged transaction, each whole."""
        with closing(self.connect(mount)) as database:
            database.executescript(
                "CREATE TABLE IF NOT EXISTS rows (id INTEGER PRIMARY KEY, commits, body)"
            )
            (verdict,) = database.execute("PRAGMA integrity_check").fetchone()
            (commits,) = database.execute("SELECT total(commits) FROM rows").fetchone()
        if verdict != "ok" or commits < 2 * self.acknowledged or commits % 2:
            sys.exit(f"{self.name}: {verdict}, {commits / 2} of {self.acknowledged} transactions")
        self.acknowledged = int(commits) // 2
        # SQLite leaves a journal that it had not synced, and `check` would name it if it is torn.
        (mount / f"{self.name}-journal").unlink(missing_ok=True)

    def write(self, now: Round) -> None:
        """Commit until an error."""
        rng = random.Random(now.seed + self.name)
        with closing(self.connect(now.mount)) as database:
            database.execute(f"PRAGMA journal_mode = {rng.choice(['WAL', 'DELETE'])}")
            while True:
                with database:
                    database.executemany(
                        "INSERT INTO rows VALUES (?, 1, ?) ON CONFLICT (id)"
                        " DO UPDATE SET commits = commits + 1, body = excluded.body",
                        [(rng.randrange(100), payload(rng)[:6000]) for _ in range(2)],
                    )
                self.acknowledged += now.believes_syncs()


@dataclass
class Maintenance:
    """Live commands that rewrite files under their writers."""

    targets: list[str]
    name: str = "maintenance"
    acknowledged: int = 0

    def verify(self, mount: Path) -> None:
        """Have the daemon check all that the last round's commands may have touched."""
        pleatfs("check", mount)

    def write(self, now: Round) -> None:
        """Run them until an error."""
        rng = random.Random(now.seed + self.name)
        while not now.crashing.is_set():
            pleatfs(*rng.choice(MAINTENANCE), now.mount / rng.choice(self.targets))
            self.acknowledged += 1


Subject = DataFile | SmallFiles | Database | Maintenance


def pleatfs(*arguments: str | Path) -> str:
    """Run a command, and return its output."""
    ran = subprocess.run([os.environ["PLEATFS"], *arguments], capture_output=True, text=True, check=False)
    if ran.returncode != 0:
        raise OSError(f"{arguments}: {ran.stdout}{ran.stderr}")
    return ran.stdout


def sync(path: Path) -> None:
    """Sync a file or a directory."""
    descriptor = os.open(path, os.O_RDONLY)
    os.fsync(descriptor)
    os.close(descriptor)


def write_until_crash(subject: Subject, now: Round) -> None:
    """Write, and let only the crash excuse an error."""
    try:
        subject.write(now)
    except (OSError, sqlite3.Error):
        if not now.crashing.is_set():
            raise


def main() -> None:
    """Run the round that the arguments describe."""
    mount, state = Path(sys.argv[1]), Path(sys.argv[2])
    seed, action, *crash = sys.argv[3:]
    prefixes = ["", *(f"algorithm{n}:" for n in range(7))]
    subjects: list[Subject] = [DataFile(f"{prefix}data") for prefix in prefixes]
    subjects += [Database(f"{prefix}db") for prefix in prefixes]
    for name, spread in [("small", 20_000), ("tiny", 2000)]:
        subjects.append(SmallFiles(name, [DataFile(f"{name}/{n}", 1000, spread) for n in range(12)]))
    subjects += [DataFile("large", BULK), Maintenance(["data", "db", "large", "large"])]
    if state.exists():
        subjects = pickle.loads(state.read_bytes())
    for subject in subjects:
        try:
            subject.verify(mount)
        except (OSError, sqlite3.Error) as error:
            sys.exit(f"{subject.name}: {error}")
    sync(mount)
    if action == "verify":
        print("acknowledged:", ", ".join(f"{s.name} {s.acknowledged}" for s in subjects))
        return

    now = Round(mount, seed, cuts_power=action == "cut")
    with ThreadPoolExecutor(len(subjects)) as pool:
        writers = [pool.submit(write_until_crash, subject, now) for subject in subjects]
        time.sleep(random.Random(seed).uniform(0.1, 1.2))
        now.crashing.set()
        if subprocess.run(crash, check=False).returncode != 0:
            # Without the crash the writers would never end.
            os._exit(1)
    for writer in writers:
        writer.result()
    state.write_bytes(pickle.dumps(subjects))


if __name__ == "__main__":
    main()
