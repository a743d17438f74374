"""Manifests as people save them, and files that must be refused."""

import json
import resource

import pytest
import yaml

from tests.support.cli import dk, problems, refusal, rendered, write
from tests.support.workloads import catalog, job

HEAD = "apiVersion: datakit.infoblox.dev/v1alpha1\n"
STORE = (
    HEAD
    + """\
kind: Store
metadata:
  name: db
spec:
  connector: postgres
  description: Café
  connection:
    port: 5432
"""
)
MERGED = (
    "x-base: &base {connector: postgres, description: Other}\n"
    + HEAD
    + """\
kind: Store
metadata: {name: db, labels: }
spec: {<<: *base, description: Café, connection: {port: 5432}}
"""
)
OBJECT = yaml.safe_load(STORE)
EXPORTED = OBJECT | {"metadata": {"name": "db", "uid": "1", "generation": 2}, "status": {"a": 1}}
BOMB = STORE + "".join(
    f"x-{n}: &a{n} [{', '.join([f'*a{n - 1}' if n else 'text'] * 9)}]\n" for n in range(12)
)


@pytest.mark.parametrize(
    "saved",
    [
        pytest.param(STORE.encode("utf-8-sig"), id="bom"),
        pytest.param(STORE.replace("\n", "\r\n").encode(), id="crlf"),
        pytest.param(STORE.replace("\n", "\r\n").encode("utf-16"), id="utf-16"),
        pytest.param(("\ufeff" + STORE).encode("utf-16-be"), id="utf-16-be"),
        pytest.param(f"---\n# note\n---\n{STORE}---\n...\n".encode(), id="empty-documents"),
        pytest.param(MERGED.encode(), id="merge-keys"),
        pytest.param(yaml.dump({"kind": "List", "items": [EXPORTED]}).encode(), id="list"),
        pytest.param(json.dumps(OBJECT, indent="\t").encode(), id="json"),
    ],
)
def test_any_way_of_saving_gives_the_same_object(tmp_path, saved):
    (tmp_path / "saved.yaml").write_bytes(saved)
    assert rendered(tmp_path) == [OBJECT]


@pytest.mark.parametrize(
    ("saved", "cause"),
    [
        (STORE.encode("cp1252"), "line 7 is not UTF-8"),
        (STORE.encode("utf-16-be"), "UTF-16 with no byte-order mark; save it as UTF-8"),
        (STORE.replace("    port", "\tport").encode(), "saved.yaml:9:"),
        ((STORE + STORE).encode(), "put --- between two manifests"),
        (STORE.replace("db\n", "db\n  version: 1.10\n").encode(), '"1.10" is not a semantic'),
        (STORE.replace("v1alpha1", "v1").encode(), "is not one of datakit.infoblox.dev/v1alpha1"),
        (f"```yaml\n{STORE}```\n".encode(), "Markdown fence"),
        (STORE.replace("kind: ", "kind:\xa0").encode(), "no-break space"),
        (STORE.replace("Store", "store").encode(), 'did you mean "Store"?'),
    ],
    ids=[
        "code-page",
        "utf-16-unmarked",
        "tab",
        "no-separator",
        "short-version",
        "api-version",
        "fence",
        "nbsp",
        "kind",
    ],
)
def test_what_cannot_be_read_names_its_cause(tmp_path, saved, cause):
    (tmp_path / "saved.yaml").write_bytes(saved)
    assert cause in refusal("lint", tmp_path)
    assert cause in refusal("render", tmp_path)


def test_unquoted_text_keeps_its_digits(tmp_path):
    text = STORE.replace("db\n", "db\n  labels: {release: 1.10, live: true}\n")
    (tmp_path / "dk.yaml").write_text(text + "    pin: 007\n  connectorVersion: 1.10\n")
    (store,) = rendered(tmp_path)
    assert store["metadata"]["labels"] == {"release": "1.10", "live": "true"}
    assert store["spec"]["connectorVersion"] == "1.10"
    assert store["spec"]["connection"] == {"port": 5432, "pin": "007"}


def test_other_files_are_passed_over(tmp_path):
    write(tmp_path / "deep/down/all.yml", *catalog(), {"apiVersion": "v1", "kind": "Secret"})
    write(tmp_path / "vpn.yaml", {"apiVersion": "example.com/v1", "kind": "Connector"})
    write(tmp_path / ".git/old.yaml", job("Broken"))
    (tmp_path / "chart.yaml").write_bytes(b"{{- if .Values.caf\xe9 }}\n: [")
    (tmp_path / "deep/loop").symlink_to(tmp_path)
    assert dk("lint", tmp_path).stdout == "4 manifests: 0 errors, 0 warnings\n"


def test_finding_nothing_is_an_error(tmp_path):
    assert "no DataKit manifests in" in refusal("render", tmp_path)
    assert "cannot read" in refusal("lint", tmp_path / "absent")


def cpu_seconds(action) -> float:
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    action()
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


@pytest.mark.parametrize(
    ("text", "size", "cause"),
    [
        (BOMB, len(BOMB) + 1, "aliases expand"),
        (STORE, 4 << 30, "over the limit of 16 MiB"),
        (HEAD + "a: " + "[" * 100_000, None, "nest"),
    ],
    ids=["alias-bomb", "huge", "deep"],
)
def test_a_runaway_file_is_refused_at_once(tmp_path, text, size, cause):
    with (tmp_path / "dk.yaml").open("w") as file:
        file.write(text)
        file.truncate(size)
    said = []
    assert cpu_seconds(lambda: said.append(refusal("lint", tmp_path))) < 1
    assert cause in said[0]


def test_thousands_of_problems_are_all_reported(tmp_path):
    jobs = [job(f"job-{n}", inputs=[{"dataset": f"gone-{n}"}]) for n in range(2000)]
    (tmp_path / "all.json").write_text(json.dumps([*catalog(), *jobs], indent=1))
    assert len(problems(tmp_path)) == 2000
