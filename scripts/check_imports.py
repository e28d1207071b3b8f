#!/usr/bin/env python3
"""Fails if folders under src/ or benches/ import each other in a circle, at any depth.

A `use` that only passes an item on is no import: whoever takes the item from there imports the file
that defines it.
"""

import re
import sys
from collections.abc import Iterator
from graphlib import CycleError, TopologicalSorter
from os.path import commonprefix
from pathlib import Path

Name = tuple[str, ...]

PROJECT = Path(__file__).resolve().parent.parent
USE = re.compile(r"\buse ([^;<]+);")


def branches(tree: str) -> Iterator[str]:
    """The paths in `a::{b, c::{d, e}}`."""
    group = re.search(r"([\w:]*)\{([^{}]*)\}", tree)
    if group is None:
        yield from (path.split(" as ")[0].strip() for path in tree.split(",") if path.strip())
        return
    paths = ",".join(group[1] + path for path in branches(group[2]))
    yield from branches(tree[: group.start()] + paths + tree[group.end() :])


class Crate:
    """The modules of one crate, and the names that each mentions."""

    def __init__(self, source: Path, root: str) -> None:
        self.files: dict[Name, Path] = {}
        for file in source.rglob("*.rs"):
            parts = file.relative_to(source).with_suffix("").parts
            if (parts[-1] != "main" and "tests" not in parts) or parts == (root,):
                self.files[parts[:-1] if parts[-1] in ("mod", root) else parts] = file
        self.bound: dict[Name, dict[str, Name]] = {module: {} for module in self.files}
        self.used: dict[Name, list[Name]] = {module: [] for module in self.files}
        for module in self.files:
            self.read(module)

    def read(self, module: Name) -> None:
        text = self.files[module].read_text().split("#[cfg(test)]\nmod tests {")[0]
        text = re.sub(r"//.*|pub\(in [\w:]+\)", "", text)
        code = USE.sub("", text)
        for tree in USE.findall(text):
            for name in filter(None, (self.absolute(module, path) for path in branches(tree))):
                self.bound[module][name[-1]] = name
        for name in self.bound[module].values():
            if re.search(rf"(?<![.\w])(?<!::)(?<!mod ){name[-1]}\b(?!:[^:])", code):
                self.used[module].append(name)
        paths = (self.absolute(module, path) for path in re.findall(r"\b\w+(?:::\w+)+", code))
        self.used[module].extend(filter(None, paths))

    def absolute(self, module: Name, path: str) -> Name:
        """Empty for a path that leads out of the crate."""
        first, *rest = path.removesuffix("::self").split("::")
        if first == "super":
            return self.absolute(module[:-1], "::".join(["self", *rest]))
        if first == "self":
            return self.absolute(module, "::".join(rest)) if rest[:1] == ["super"] else (*module, *rest)
        if first == "crate":
            return tuple(rest)
        return (*module, first, *rest) if (*module, first) in self.files else ()

    def home(self, name: Name) -> Name:
        """The module that defines `name`."""
        length = max(length for length in range(len(name) + 1) if name[:length] in self.files)
        source = self.bound[name[:length]].get(name[length]) if length < len(name) else None
        return name[:length] if source in (None, name[: length + 1]) else self.home(source or ())

    def imports(self) -> set[tuple[Name, Name]]:
        pairs = {(module, self.home(name)) for module, names in self.used.items() for name in names}
        return {(user, home) for user, home in pairs if user != home}


def circle(crate: Crate) -> list[Path]:
    """Folders with one parent, of which each imports the next and the last is the first. Empty if there are none."""
    graph: TopologicalSorter[Path] = TopologicalSorter()
    for user, home in sorted(crate.imports()):
        depth = len(commonprefix([user, home])) + 1
        one, other = crate.files[user[:depth]], crate.files[home[:depth]]
        if min(len(user), len(home)) >= depth and one.name == other.name == "mod.rs":
            graph.add(other.parent, one.parent)
    try:
        graph.prepare()
    except CycleError as error:
        return list(error.args[1])
    return []


def main() -> int:
    crates = [("src", "lib"), ("benches/workloads", "main")]
    circles = list(filter(None, (circle(Crate(PROJECT / source, root)) for source, root in crates)))
    for folders in circles:
        print(" imports ".join(str(folder.relative_to(PROJECT)) for folder in folders), file=sys.stderr)
    return 1 if circles else 0


if __name__ == "__main__":
    sys.exit(main())
