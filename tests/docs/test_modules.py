"""Imports go one way, and only connectors name a connector."""

import re
from collections.abc import Iterator
from graphlib import CycleError, TopologicalSorter
from pathlib import Path
from subprocess import check_output

import pytest

from testbed.paths import ROOT

CRATES = sorted([*ROOT.glob("crates/*/src"), *ROOT.glob("connectors/*/src")])
ITEM = re.compile(r"^pub\S* (?:async )?(?:struct|enum|trait|type|fn|const|static) (\w+)", re.M)

Module = tuple[str, ...]


def sources(crate: Path) -> dict[Module, str]:
    """Without comments and tests."""
    found = {}
    for file in crate.rglob("*.rs"):
        parts = file.relative_to(crate).with_suffix("").parts
        if "tests" not in parts:
            text = re.split(r"#\[cfg\(test\)\]\n(?:pub )?mod tests \{", file.read_text())[0]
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
    """Each importer and what it imports. A module and those inside it count as one."""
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


def circle(modules):
    """The modules of one circle of imports, if there is any."""
    order = TopologicalSorter()
    for importer, imported in sorted(imports(modules)):
        order.add(importer, imported)
    try:
        order.prepare()
    except CycleError as error:
        return {"::".join(module) for module in error.args[1]}
    return set()


@pytest.mark.parametrize("crate", CRATES, ids=lambda crate: str(crate.relative_to(ROOT)))
def test_imports_make_no_circle(crate):
    assert circle(sources(crate)) == set()


def test_a_pair_is_found_through_a_re_export():
    modules = {
        (): "pub use self::a::A;",
        ("a",): "use crate::{b::{self, B}};\npub struct A;",
        ("b",): "use super::A;\npub struct B;",
    }
    assert circle(modules) == {"a", "b"}


@pytest.mark.parametrize("length", [3, 5, 40])
def test_a_circle_of_any_length_is_found(length):
    modules = {(f"m{n}",): f"use crate::m{(n + 1) % length}::X;" for n in range(length)}
    assert circle({(): "", **modules}) == {name for (name,) in modules}
    assert circle({(): "", **modules, ("m0",): ""}) == set()


def test_only_the_registry_and_the_tables_of_other_peoples_settings_name_a_connector():
    # The last names its dialect of SQL.
    allowed = ("runner/registry", "runner/dbt", "api/connection", "engine/published", "sql/syntax")
    name = re.compile(r'postgres|mysql|kafka|azblob|\bdelta\b|"(s3|gcs)"', re.I)
    found = [
        "/".join((crate.parent.name, *module))
        for crate in ROOT.glob("crates/*/src")
        for module, text in sources(crate).items()
        if name.search(text)
    ]
    assert [it for it in found if not it.startswith(allowed)] == []
    assert "runner/registry" in found


@pytest.mark.parametrize(
    ("crate", "unwanted"),
    [
        ("planner", "arrow|kube-client|tokio"),
        ("controller", "arrow|datakit-connector"),
        ("engine", "kube-client|postgres|rdkafka|object_store"),
    ],
)
def test_a_crate_and_its_tests_build_without(crate, unwanted):
    command = ["cargo", "tree", "--locked", "--offline", "--prefix=none", f"-pdatakit-{crate}"]
    names = {it.split()[0] for it in check_output(command, cwd=ROOT, text=True).splitlines()}
    assert "datakit-spec" in names
    assert [name for name in names if re.search(unwanted, name)] == []
