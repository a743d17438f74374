"""`lint`: what it reports, and where."""

import os
import pty
import subprocess

import pytest

from testbed.paths import ROOT, program
from testbed.system import environment
from tests.support.cli import FORMAT_EXAMPLES, dk, problems, refusal, write
from tests.support.objects import datakit
from tests.support.workloads import catalog, job

PII = [{"name": "email", "type": "string", "pii": True}]
MISTAKES = """\
apiVersion: datakit.infoblox.dev/v1alpha1
kind: Transform
metadata:
  name: My_Job
spec:
  runtime: generic-pyton
  inputs:
    - dataset: raw
      version: ">=one"
  outputs: clean
  timout: 5m
  replicas: 500
  trigger:
    policy: schedule
    schedule:
      cron: "61 * * * *"
"""


def dataset(name="people", **spec):
    return datakit("DataSet", name, store="db", table="people", **spec)


def test_every_problem_comes_at_once_with_its_line(tmp_path):
    (tmp_path / "dk.yaml").write_text(MISTAKES)
    assert [(found["line"], found["field"]) for found in problems(tmp_path)] == [
        (4, "metadata.name"),
        (6, "spec.runtime"),
        (9, "spec.inputs[0].version"),
        (10, "spec.outputs"),
        (11, "spec.timout"),
        (12, "spec.replicas"),
        (16, "spec.trigger.schedule.cron"),
    ]
    text = refusal("lint", cwd=tmp_path)
    assert './dk.yaml:11:3: error: Transform "My_Job": spec.timout: unknown field;' in text
    assert 'did you mean "timeout"?\n   11 |   timout: 5m\n      |   ^\n' in text
    assert 'did you mean "generic-python"?' in text
    assert text.endswith("1 manifest: 7 errors, 0 warnings\n")


def test_strict_promotes_all_warnings_but_missing_references(tmp_path):
    leaked = [{"name": "email", "type": "string", "from": "people.email"}]
    file = write(
        tmp_path / "all.yaml",
        dataset(classification="confidential", schema=PII),
        datakit("DataSet", "copy", store="elsewhere", table="copy", schema=leaked),
        datakit("Store", "db", connector="pg", connection={"url": "pg://me:hunter2@host/db"}),
    )
    assert {found["severity"] for found in problems(file)} == {"warning"}
    assert [(found["field"], found["severity"]) for found in problems(file, "--strict")] == [
        ("spec.classification", "error"),
        ("spec.classification", "error"),
        ("spec.store", "warning"),
        ("spec.schema[0].pii", "error"),
        ("spec.connector", "warning"),
        ("spec.connection.url", "error"),
    ]
    assert "warning[E026]" in dk("lint", file).stdout
    assert "hunter2" not in dk("lint", file).stdout + dk("lint", file, "-ojson").stdout


def test_copies_of_an_object_must_agree(tmp_path):
    write(tmp_path / "a.yaml", *catalog())
    write(tmp_path / "b.yaml", *catalog())
    assert problems(tmp_path) == []
    write(tmp_path / "c.yaml", datakit("DataSet", "raw", store="db", table="other"))
    assert "defined differently at ./a.yaml:" in refusal("lint", cwd=tmp_path)


def test_a_policy_requires_labels_and_limits_values(tmp_path):
    manifest = job()
    manifest["metadata"]["labels"] = {"example.com/tier": "golf"}
    package = write(tmp_path / "dk.yaml", *catalog(), manifest)
    allowed = {"metadata.labels.example.com/tier": ["gold"], "spec.inputs.dataset": ["clean"]}
    rule = {"kinds": ["Transform"], "requiredLabels": ["team"], "allowedValues": allowed}
    policy = write(tmp_path / "policy.yaml", {"rules": [rule]})
    assert [(one["field"], one["message"]) for one in problems(package, "--policy", policy)] == [
        ("metadata.labels", 'the policy requires the label "team"; add it'),
        (
            "metadata.labels.example.com/tier",
            'the policy allows gold, not "golf"; did you mean "gold"?',
        ),
        ("spec.inputs[0].dataset", 'the policy allows clean, not "raw"'),
    ]
    write(policy, {"rules": [{"allowedValues": {"spec.runtmie": ["dbt"]}}]})
    assert "has the field spec.runtmie" in refusal("lint", package, "--policy", policy)


def test_the_examples_have_only_the_formats_own_warning():
    assert {found["code"] for found in problems(ROOT / "examples")} <= {"E026"}


@pytest.mark.parametrize("example", sorted(FORMAT_EXAMPLES.iterdir()), ids=lambda path: path.name)
def test_no_shape_of_manifest_has_an_error(example):
    assert ": 0 errors" in dk("lint", example).stdout


def test_colour_is_for_terminals(tmp_path):
    (tmp_path / "dk.yaml").write_text(MISTAKES)
    ours, theirs = pty.openpty()
    command = [program("kubectl-dk"), "lint", tmp_path]
    subprocess.run(command, stdout=theirs, env=environment({"TERM": "xterm", "NO_COLOR": ""}))
    assert b"\x1b[31merror" in os.read(ours, 4096)
    os.close(ours)
    os.close(theirs)
    assert "\x1b" not in refusal("lint", tmp_path)
