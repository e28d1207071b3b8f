#!/usr/bin/env python3
"""Fails if two files under src/ or benches/ import each other or are neighbours whose names differ by
one letter, or if a folder of src/ imports one above it.

The order of the folders is that of the first table in docs/design.md. A `use` that only passes an
item on is no import: whoever takes the item from there imports the file that defines it.
"""

import re
import sys
from collections.abc import Iterator
from itertools import combinations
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
            if parts[-1] not in ("main", "tests") or parts == (root,):
                self.files[parts[:-1] if parts[-1] in ("mod", root) else parts] = file
        for path, name in re.findall(r'#\[path = "(.+)"\]\nmod (\w+);', self.files[()].read_text()):
            self.files[(name,)] = (source / path).resolve()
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


def faults(crate: Crate, layers: list[str]) -> Iterator[str]:
    imports = crate.imports()
    for user, home in sorted(imports):
        one, other = (crate.files[module].relative_to(PROJECT) for module in (user, home))
        if user < home and (home, user) in imports:
            yield f"{one} and {other} import each other"
        ranks = [layers.index(module[0]) for module in (user, home) if module and module[0] in layers]
        if len(ranks) == 2 and ranks[1] < ranks[0]:
            yield f"{one} imports {other}, which is in a layer above it"


def differ_by_a_letter(one: str, other: str) -> bool:
    """Whether one letter is replaced, added or left out."""
    start = len(commonprefix([one, other]))
    return any(one[start + a :] == other[start + b :] for a, b in ((1, 1), (1, 0), (0, 1)))


def look_alikes(top: Path) -> Iterator[str]:
    for folder in sorted({file.parent for file in top.rglob("*.rs")}):
        for one, other in combinations(sorted({entry.stem for entry in folder.iterdir()}), 2):
            if differ_by_a_letter(one, other):
                yield f"{one} and {other} in {folder.relative_to(PROJECT)} differ by one letter"


def main() -> int:
    table = (PROJECT / "docs/design.md").read_text().split("\n## ")[1]
    layers = re.findall(r"^\| `(\w+)` \|", table, re.MULTILINE)
    found = list(faults(Crate(PROJECT / "src", "lib"), layers)) if layers else ["docs/design.md lists no layers"]
    found += faults(Crate(PROJECT / "benches/workloads", "main"), [])
    found += faults(Crate(PROJECT / "benches/common", "mod"), [])
    found += [*look_alikes(PROJECT / "src"), *look_alikes(PROJECT / "benches")]
    for fault in found:
        print(fault, file=sys.stderr)
    return 1 if found else 0


if __name__ == "__main__":
    sys.exit(main())
