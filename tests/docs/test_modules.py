"""No two modules import each other. A module and those inside it count as one."""

import re
from collections.abc import Iterator
from pathlib import Path

import pytest

from testbed.paths import ROOT

CRATES = [ROOT / "src", *sorted(ROOT.glob("connectors/*/src"))]
ITEM = re.compile(r"^pub\S* (?:async )?(?:struct|enum|trait|type|fn|const|static) (\w+)", re.M)

Module = tuple[str, ...]


def sources(crate: Path) -> dict[Module, str]:
    """Without comments and tests."""
    found = {}
    for file in crate.rglob("*.rs"):
        parts = file.relative_to(crate).with_suffix("").parts
        if parts[0] != "bin" and parts[-1] != "tests":
            text = file.read_text().partition("#[cfg(test)]\nmod tests {")[0]
            found[parts[:-1] if parts[-1] in ("mod", "lib") else parts] = re.sub("//.*", "", text)
    return found


def paths(text: str) -> Iterator[list[str]]:
    for tree in re.findall(r"^ *(?:pub\S* )?use ([^;]+);", text, re.M):
        enclosing, path = [[]], []
        for token in re.findall(r"\w+|[{},]", f"{tree},"):
            if token == "{":
                enclosing.append(path)
            elif token in ",}":
                yield path
                if token == "}":
                    enclosing.pop()
                path = enclosing[-1]
            else:
                path = [*path, token]
    yield from (path.split("::") for path in re.findall(r"\b(?:crate|super)(?:::\w+)+", text))


def imports(modules: dict[Module, str]) -> set[tuple[Module, Module]]:
    """Each importer and what it imports, cut to where their paths part."""
    items = {module: set(ITEM.findall(text)) for module, text in modules.items()}
    found = set()
    for module, text in modules.items():
        for path in (it for it in paths(text) if it[:1] in (["crate"], ["super"])):
            ups = path.count("super")
            whole = (*module[: len(module) - ups], *path[ups:]) if ups else tuple(path[1:])
            target = max((it for it in modules if whole[: len(it)] == it), key=len)
            # A name that the module only passes on belongs to the one inside it that has it.
            name = set(whole[len(target) :][:1])
            inside = [it for it in modules if it[: len(target)] == target and name & items[it]]
            target = min(inside, key=len, default=target)
            steps = enumerate(zip(module, target, strict=False), 1)
            if depth := next((depth for depth, (a, b) in steps if a != b), None):
                found.add((module[:depth], target[:depth]))
    return found


def mutual(modules):
    found = imports(modules)
    return sorted((a, b) for a, b in found if a < b and (b, a) in found)


@pytest.mark.parametrize("crate", CRATES, ids=lambda crate: str(crate.relative_to(ROOT)))
def test_no_two_modules_import_each_other(crate):
    assert mutual(sources(crate)) == []


def test_a_pair_is_found_through_a_re_export():
    modules = {
        (): "pub use self::a::A;",
        ("a",): "use crate::{b::{self, B}};\npub struct A;",
        ("b",): "use super::A;\npub struct B;",
    }
    assert mutual(modules) == [(("a",), ("b",))]
