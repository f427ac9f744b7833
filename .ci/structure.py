#!/usr/bin/env python3
"""Checks the structure of the workspace's crates, and exits 1 with a line for each fault.

- No modules with the same parent import each other in a circle, at any depth.
- No crate has more than 20 top-level modules.
- No two types have the same name.
- `core` reads no file, socket or clock, and starts no thread.

It reads the source as text and leaves out tests. Give it the workspace's folder, if that is not this one.
"""

import re
import sys
from collections import defaultdict
from collections.abc import Iterator
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

MAX_TOP_LEVEL_MODULES = 20

# The public API has its own, smaller version of these types, and cannot rename them. One internal type
# may share each name.
PUBLIC_NAMES = {"Content", "Error", "Index", "IndexBuilder", "Item", "Match"}

IMPURE = re.compile(r"\bstd::(fs|net|thread|process|env)\b|\b(Instant|SystemTime)\b")

# A crate's name and then the names of modules, and perhaps of an item in the last.
RustPath = tuple[str, ...]


def code_of(file: Path) -> str:
    """The file without its inline tests, comments and strings."""
    text = re.split(r"^#\[cfg\(test\)\]\nmod \w+ \{", file.read_text(), flags=re.MULTILINE)[0]
    literal = r"""//[^\n]*|\bb?r(#*)".*?"\1|"(?:\\.|[^"\\])*"|'(?:\\.[^']*|[^'\\])'"""
    return re.sub(literal, "", text, flags=re.DOTALL)


def modules_of(source: Path) -> dict[RustPath, str]:
    """The code of each module of the crate in `source`."""
    modules = {}
    for file in sorted(source.rglob("*.rs")):
        names = file.relative_to(source).with_suffix("").parts
        if "tests" not in names:
            is_root = names[-1] == "mod" or names in [("lib",), ("main",)]
            modules[(source.parent.name, *(names[:-1] if is_root else names))] = code_of(file)
    return modules


def written_paths(code: str) -> Iterator[list[str]]:
    """Each path in `code` that starts with `crate`, `super` or `self`, with its braces multiplied out."""
    for start in re.finditer(r"(?<![\w:])(?:crate|super|self)(?:::\w+)*(::\{[^;]*\};)?", code):
        prefixes: list[list[str]] = []
        path: list[str] = []
        for token in re.findall(r"\w+|[{},]", re.sub(r" as \w+", "", start[0])) + [","]:
            if token == "{":
                prefixes.append(path.copy())
            elif token in ",}":
                if len(path) > (len(prefixes[-1]) if prefixes else 1):
                    yield path
                if token == "}":
                    prefixes.pop()
                path = prefixes[-1].copy() if prefixes else []
            else:
                path.append(token)


def absolute(path: list[str], module: RustPath) -> RustPath:
    """`path` as it is written in `module`, from the crate's root."""
    for name in path:
        if name == "crate":
            module = module[:1]
        elif name == "super":
            module = module[:-1]
        elif name != "self":
            module = (*module, name)
    return module


def imports(modules: dict[RustPath, str]) -> Iterator[tuple[RustPath, RustPath]]:
    """Each module with each module that it uses. A name that a parent passes on leads to its definition."""
    used = {}
    for module, code in modules.items():
        for child in (other[-1] for other in modules if other[:-1] == module):
            code = re.sub(rf"(?<![\w:{{])(?<!, ){child}::", f"self::{child}::", code)
        used[module] = [absolute(path, module) for path in written_paths(code)]
    passed_on = {
        (*module, path[-1]): path
        for module, paths in used.items()
        for path in paths
        if path[: len(module)] == module and len(path) > len(module) + 1
    }
    for module, paths in used.items():
        for path in paths:
            while path not in modules:
                path = passed_on.get(path, path[:-1])
            yield module, path


def circles(modules: dict[RustPath, str]) -> Iterator[str]:
    """One circle for each parent whose children have any."""
    by_parent: dict[RustPath, dict[str, set[str]]] = defaultdict(lambda: defaultdict(set))
    for user, used in imports(modules):
        for depth, (own, other) in enumerate(zip(user, used, strict=False)):
            if own != other:
                by_parent[user[:depth]][own].add(other)
                break
    for parent, graph in by_parent.items():
        try:
            TopologicalSorter(graph).prepare()
        except CycleError as error:
            yield f"{'::'.join(parent)} has an import circle: {' -> '.join(reversed(error.args[1]))}"


def repeated_names(modules: dict[RustPath, str]) -> Iterator[str]:
    """The names that more than one module gives to a type of its own."""
    homes = defaultdict(list)
    for module, code in modules.items():
        for name in re.findall(r"^(?:pub\S* )?(?:struct|enum|trait|type) (\w+)", code, flags=re.MULTILINE):
            homes[name].append("::".join(module))
    for name, places in sorted(homes.items()):
        if len(places) > (2 if name in PUBLIC_NAMES else 1):
            yield f"{len(places)} types are named {name}: in {', '.join(places)}"


def faults(workspace: Path) -> Iterator[str]:
    everything: dict[RustPath, str] = {}
    for source in sorted(workspace.glob("*/src")):
        modules = modules_of(source)
        everything |= modules
        yield from circles(modules)
        if (count := sum(len(module) == 2 for module in modules)) > MAX_TOP_LEVEL_MODULES:
            yield f"{source.parent.name} has {count} top-level modules; group some of them"
    yield from repeated_names(everything)
    for module, code in everything.items():
        if module[0] == "core" and (found := IMPURE.search(code)):
            yield f"{'::'.join(module)} uses {found[0]}, and core must do no I/O and read no clock"


if __name__ == "__main__":
    found = "\n".join(faults(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent.parent))
    sys.exit(found or None)
