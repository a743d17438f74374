"""The commands that need no cluster, apart from `lint`."""

import json

import pytest
import yaml

from testbed.paths import ROOT, program
from testbed.system import run
from tests.support.cli import dk, problems, refusal, rendered, write
from tests.support.workloads import catalog, job

PACKAGE = ROOT / "examples/pg-to-s3"


def test_render_orders_kinds_and_moves_the_version():
    objects = rendered(PACKAGE)
    kinds = list(dict.fromkeys(one["kind"] for one in objects))
    assert kinds == ["Connector", "Store", "DataSet", "DataSetGroup", "Transform"]
    assert "version" not in objects[-1]["metadata"]
    assert objects[-1]["metadata"]["annotations"] == {"datakit.infoblox.dev/version": "0.1.0"}
    once = dk("render", PACKAGE).stdout
    assert dk("render", "-", stdin=once).stdout == once
    assert json.loads(dk("render", PACKAGE, "-ojson").stdout)["items"] == objects


def test_render_fills_in_a_namespace_only_when_given_one(tmp_path):
    write(tmp_path / "dk.yaml", *catalog()[:2])
    for flags, expected in (([], None), (["-n", "team"], "team")):
        namespaces = [one["metadata"].get("namespace") for one in rendered(tmp_path, *flags)]
        assert namespaces == [None, expected]


def test_plan_shows_the_chain_and_the_job():
    text = dk("plan", PACKAGE).stdout
    assert "├─ input users (table public.users)\n│  └─ store warehouse\n" in text
    (plan,) = json.loads(dk("plan", PACKAGE, "-o", "json").stdout)
    assert [link["connector"] for link in plan["outputs"]] == ["s3", "s3"]
    (job,) = plan["workloads"]
    assert job["kind"] == "Job" and "initContainers" not in job["spec"]["template"]["spec"]
    _, plan = json.loads(dk("plan", PACKAGE, ROOT / "examples/plugin-to-s3", "-o", "json").stdout)
    (job,) = plan["workloads"]
    images = [one["image"] for one in job["spec"]["template"]["spec"]["initContainers"]]
    assert plan["inputs"][0]["plugin"] in images


def test_plan_gives_a_stream_a_deployment(tmp_path):
    stream = job(mode="streaming", replicas=3, image="${REGISTRY}/job:1")
    write(tmp_path / "dk.yaml", *catalog(), stream)
    (plan,) = json.loads(dk("plan", tmp_path, "-ojson", "--registry", "r.example.com").stdout)
    (deployment,) = plan["workloads"]
    assert (deployment["kind"], deployment["spec"]["replicas"]) == ("Deployment", 3)
    assert deployment["spec"]["template"]["spec"]["containers"][0]["image"] == "r.example.com/job:1"


def test_plan_names_the_broken_link(tmp_path):
    write(tmp_path / "dk.yaml", *catalog()[1:], job())
    assert 'input "raw" -> store "db": no connector has the provider' in refusal("plan", tmp_path)


def test_graph_in_each_notation(tmp_path):
    awkward = job("after", inputs=[{"dataset": "clean"}], outputs=[{"dataset": 'a"]<b>\\'}])
    write(tmp_path / "dk.yaml", *catalog(), job(), awkward)
    assert dk("graph", tmp_path).stdout.splitlines() == [
        "raw -> [job] -> clean",
        'clean -> [after] -> a"]<b>\\ (missing)',
    ]
    mermaid = dk("graph", tmp_path, "-o", "mermaid").stdout
    assert 'n0[("a#34;#93;#60;b#62;#92; (missing)")]' in mermaid
    assert mermaid.count(" --> ") == 4
    assert r'n0 [label="a\"]<b>\\ (missing)"' in dk("graph", tmp_path, "-o", "dot").stdout
    edges = json.loads(dk("graph", tmp_path, "-o", "json").stdout)["edges"]
    assert {"from": "dataset/default/raw", "to": "transform/default/job"} in edges


@pytest.mark.parametrize("runtime", ["cloudquery", "generic-go", "generic-python", "dbt"])
def test_init_writes_a_package_that_lints_clean_and_plans(tmp_path, runtime):
    name = "n" * 63
    dk("init", name, "--runtime", runtime, "-n", "team", cwd=tmp_path)
    assert problems(tmp_path / name, "--strict") == []
    (plan,) = yaml.safe_load(dk("plan", tmp_path, "-o", "yaml").stdout)
    assert (plan["namespace"], plan["name"], plan["runtime"]) == ("team", name, runtime)
    assert "is not empty" in refusal("init", name, cwd=tmp_path)


def test_init_refuses_a_bad_name(tmp_path):
    assert "E004" in refusal("init", "../Up", cwd=tmp_path)


def test_schedule_prints_slots_in_utc():
    flags = ["--timezone", "America/New_York", "--after", "2026-03-07T00:00:00Z", "--count", "3"]
    assert dk("schedule", "30 2 * * *", *flags).stdout.split() == [
        "2026-03-07T07:30:00Z",
        "2026-03-08T07:00:00Z",
        "2026-03-09T06:30:00Z",
    ]
    assert len(dk("schedule", "@daily").stdout.split()) == 5
    assert "never fires" in refusal("schedule", "0 0 30 2 *")
    assert "is not a time" in refusal("schedule", "@daily", "--after", "tomorrow")


def test_a_closed_pipe_is_no_crash():
    done = run(["sh", "-c", '"$0" schedule @hourly --count 99999 | head -1', program("kubectl-dk")])
    assert (len(done.stdout.split()), done.stderr) == (1, "")


def test_completion_for_a_shell_and_for_kubectl(tmp_path):
    assert "backfill" in run(["bash", "-nv"], stdin=dk("completion", "bash").stdout).stderr
    helper = tmp_path / "kubectl_complete-dk"
    helper.symlink_to(program("kubectl-dk"))
    assert run([helper, "su"]).stdout.split() == ["suspend", ":4"]
    assert run([helper, "graph", "-o", "m"]).stdout.split() == ["mermaid", ":4"]
    assert run([helper, "lint", "--str"]).stdout.split() == ["--strict", ":4"]


def test_a_cluster_command_without_a_cluster_says_so():
    assert "cannot find a cluster" in refusal("status")
