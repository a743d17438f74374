"""Packages in a real OCI registry, and what would break their readers."""

import secrets

import pytest
import yaml

from testbed.paths import ROOT, tool
from testbed.system import run
from tests.support.cli import dk, problems, refusal, rendered, write
from tests.support.guides import Guide
from tests.support.objects import datakit
from tests.support.registry import PASSWORD, USER, archive
from tests.support.workloads import job

ID, NOTE = {"name": "id", "type": "bigint", "required": True}, {"name": "note", "type": "string"}


@pytest.fixture
def repository(registry):
    return f"127.0.0.1:{registry.port}/{secrets.token_hex(4)}/users"


def dataset(version="1.0.0", name="users", schema=(ID, NOTE)):
    made = datakit("DataSet", name, store="db", table=name, schema=list(schema))
    made["metadata"] |= {"version": version} if version else {}
    return made


@pytest.fixture
def publish(repository, tmp_path):
    def command(*objects, flags=(), how=dk):
        return how("publish", write(tmp_path / "dk.yaml", *objects), "--to", repository, *flags)

    return command


def test_flux_pulls_what_render_prints(publish, repository, tmp_path):
    assert publish(dataset("1.0.0+b5")).stdout == f"oci://{repository}:1.0.0_b5 published\n"
    reference, pulled = f"oci://{repository}:1.0.0_b5", tmp_path / "pulled"
    pulled.mkdir()
    run([tool("flux"), "pull", "artifact", reference, "-o", pulled, f"--creds={USER}:{PASSWORD}"])
    (file,) = pulled.iterdir()
    assert (
        [yaml.safe_load(file.read_text())] == rendered(tmp_path / "dk.yaml") == rendered(reference)
    )


def test_a_version_is_never_overwritten(publish, registry, repository):
    publish(dataset())
    assert publish(dataset()).stdout.endswith(" unchanged\n")
    assert "published already" in publish(dataset(schema=[ID]), how=refusal)
    assert rendered(f"oci://{repository}:1.0.0")[0]["spec"]["schema"] == [ID, NOTE]
    registry.push(repository.partition("/")[2], "2.0.0", archive({"main.go": "package main"}))
    assert "published already" in publish(dataset("2.0.0"), how=refusal)


@pytest.mark.parametrize(
    ("objects", "flags", "message"),
    [
        ([dataset(None)], [], "set metadata.version"),
        ([dataset(), dataset("2.0.0", "other")], [], "1.0.0 and 2.0.0; give --tag"),
        ([dataset()], ["--tag=1.0.1"], "the manifests say 1.0.0"),
        ([dataset(None)], ["--tag=latest"], "not a semantic version"),
        ([dataset(schema=[{"name": "id"}])], [], "type"),
        (
            [dataset(), datakit("Store", "db", connector="c", secrets={"password": "hunter2"})],
            [],
            "this credential is written out",
        ),
    ],
)
def test_what_cannot_be_published(publish, repository, objects, flags, message):
    error = publish(*objects, flags=flags, how=refusal)
    assert message in error and "hunter2" not in error
    assert "no such repository or tag" in refusal("render", f"oci://{repository}:1.0.0")


def test_without_a_login_it_says_how_to_get_one(publish, monkeypatch, tmp_path):
    monkeypatch.setenv("DOCKER_CONFIG", str(tmp_path))
    assert "run docker login" in publish(dataset(), how=refusal)


def test_a_package_carries_the_datasets_that_it_reads_and_offers_its_own(
    publish, repository, tmp_path
):
    publish(dataset())
    reader = job(inputs=[{"dataset": f"{repository}:1.0.0"}])
    second = write(tmp_path / "second/dk.yaml", reader, dataset(name="totals"))
    dk("publish", second, "--to", f"{repository}-report")
    names = [it["metadata"]["name"] for it in rendered(f"oci://{repository}-report:1.0.0")]
    assert names[:2] == ["totals", "users"]
    third = write(tmp_path / "third.yaml", job(inputs=[{"dataset": f"{repository}-report:1.0.0"}]))
    assert rendered(third, "--pull")[0]["metadata"]["name"] == "totals"


@pytest.mark.parametrize(
    ("after", "change"),
    [
        (dataset(schema=[ID]), 'the column "note" is removed'),
        (dataset(schema=[ID | {"type": "int"}, NOTE]), "is narrowed from bigint to int"),
        (dataset(schema=[ID | {"type": "string"}, NOTE]), "changes from bigint to string"),
        (dataset(schema=[ID | {"required": False}, NOTE]), '"id" is no longer required'),
        (dataset(name="other"), "the DataSet is removed"),
        (dataset(schema=[NOTE | {"type": "text"}, ID, {"name": "new", "type": "date"}]), None),
    ],
)
def test_lint_names_what_would_break_a_reader(publish, repository, tmp_path, after, change):
    publish(dataset())
    for version, severity in [("1.1.0", "error"), ("2.0.0", "warning")]:
        file = write(
            tmp_path / "dk.yaml", after | {"metadata": after["metadata"] | {"version": version}}
        )
        found = problems(file, "--against", f"{repository}:1.0.0")
        breaking = [
            (it["severity"], change in it["message"]) for it in found if "breaks" in it["message"]
        ]
        assert breaking == ([(severity, True)] if change else [])


def test_the_next_version_prunes_what_it_lacks(namespace, publish, repository):
    publish(dataset(), dataset(name="old"))
    publish(dataset("2.0.0"))
    namespace.kubectl("dk", "apply", f"oci://{repository}:1.0.0", "--prune")
    assert (
        "/old pruned"
        in namespace.kubectl("dk", "apply", f"oci://{repository}:2.0.0", "--prune").stdout
    )


def test_the_guide(namespace, repository, tmp_path):
    config = tmp_path / "kubeconfig"
    config.write_text(namespace.kube.kubectl("config", "view", "--flatten").stdout)
    env = {"KUBECONFIG": str(config), "PATH": namespace.kube.env["PATH"]}
    run(["kubectl", "config", "set-context", "--current", f"--namespace={namespace.name}"], env=env)
    guide = Guide(ROOT / "docs/guides/publishing.md")
    printed = guide.follow(tmp_path, {"KUBECONFIG": str(config), "REPOSITORY": repository})
    assert " published\n" in printed and "0 errors" in printed and "/users created" in printed
