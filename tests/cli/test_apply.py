"""`apply`, and `render` piped to kubectl."""

import json

import yaml

from testbed.paths import ROOT
from tests.support.cli import FORMAT_EXAMPLES, dk, refusal, rendered, write
from tests.support.objects import datakit
from tests.support.registry import archive
from tests.support.workloads import catalog, job

SOURCE = "datakit.infoblox.dev/source"


def shared(name):
    dataset = datakit("DataSet", name, store="db", table=name)
    dataset["metadata"] |= {"version": "1.2.0", "namespace": "publisher"}
    return yaml.safe_dump(dataset)


def test_every_shape_of_manifest_passes_the_api_server(namespace):
    kube = namespace.kube
    kube.apply({"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": "analytics"}})
    files = sorted(FORMAT_EXAMPLES.rglob("*.yaml"))
    manifests = "---\n".join(dk("render", file).stdout for file in files)
    done = kube.kubectl("apply", "--dry-run=server", "-f-", stdin=manifests)
    assert done.stdout.count("(server dry run)") == len(files) == 20


def test_kubectl_reads_rendered_text_as_the_same_text(namespace, tmp_path):
    words = ["no", "y", "on", "1.10", "0644", "1e3", "0x1F", "1_000", "12:30", "2026-01-01", "~"]
    words += ["<<", "=", ".inf", " padded ", "two\nlines\n", "long " * 40, "é\u2028\x85"]
    connection = {"words": words, "keys": dict.fromkeys(words[:11], 1)}
    file = tmp_path / "store.json"
    file.write_text(json.dumps(datakit("Store", "db", connector="c", connection=connection)))
    command = ["apply", "--dry-run=server", "-ojson", "-f-"]
    done = namespace.kubectl(*command, stdin=dk("render", file).stdout)
    assert json.loads(done.stdout)["spec"]["connection"] == connection


def test_a_second_apply_changes_nothing(namespace, tmp_path):
    manifest = job(resources={"cpu": 0.5, "memory": "1Gi"})
    manifest["metadata"]["version"] = "1.0.0"
    file = write(tmp_path / "dk.yaml", manifest, *catalog(namespace.name))

    def apply(*flags):
        done = namespace.kubectl("dk", "apply", file, "-ojson", *flags)
        return [one["result"] for one in json.loads(done.stdout)]

    def stored():
        return [namespace.items(plural) for plural in ("stores", "datasets", "transforms")]

    assert apply("--dry-run") == ["created"] * 5
    assert stored() == [[], [], []]
    assert apply("--wait") == ["created"] * 5
    before = stored()
    assert apply() == ["unchanged"] * 5
    assert stored() == before
    write(file, job(timeout="1h"))
    said = namespace.kubectl("dk", "apply", file).stdout
    assert said == "transform.datakit.infoblox.dev/job configured\n"
    assert "resources" not in namespace.get("transforms", "job")["spec"]
    assert "Job" in namespace.kubectl("dk", "plan", file, "--cluster").stdout


def test_an_invalid_package_applies_nothing(namespace, tmp_path):
    write(tmp_path / "dk.yaml", *catalog(namespace.name), job(timout="1h"))
    done = namespace.kubectl("dk", "apply", tmp_path, check=False)
    assert done.returncode == 1
    assert 'spec.timout: unknown field; did you mean "timeout"?' in done.stderr
    assert namespace.items("stores") == []
    elsewhere = namespace.kubectl("dk", "apply", FORMAT_EXAMPLES / "store-bucket.yaml", check=False)
    assert f'is not in namespace "{namespace.name}"' in elsewhere.stderr


def test_wait_says_what_is_not_ready(namespace, tmp_path):
    file = write(tmp_path / "dk.yaml", job())
    namespace.kubectl("dk", "apply", file)
    namespace.wait_condition("transforms", "job", status="False")
    done = namespace.kubectl("dk", "apply", file, "--wait", "--timeout=3s", check=False)
    assert done.returncode == 1
    assert 'is not Ready: input "raw": not found' in done.stderr


def test_a_field_of_another_tool_is_taken_only_by_force(namespace, tmp_path):
    namespace.apply(job(timeout="1h"))
    file = write(tmp_path / "dk.yaml", job(timeout="2h"))
    assert "--force-conflicts" in namespace.kubectl("dk", "apply", file, check=False).stderr
    namespace.kubectl("dk", "apply", file, "--force-conflicts")
    assert namespace.get("transforms", "job")["spec"]["timeout"] == "2h"


def test_a_dataset_is_pulled_for_its_reference(namespace, registry, tmp_path):
    files = {f"dataset/{name}.yaml": shared(name) for name in ("orders", "users")}
    reference, _ = registry.push("team/users", "1.2.0", archive(files))
    manifest = job(inputs=[{"dataset": reference, "version": "^1.0.0"}])
    file = write(tmp_path / "dk.yaml", *catalog(namespace.name), manifest)
    namespace.apply(datakit("DataSet", "users", store="db", table="mine"))
    assert "was not pulled" in namespace.kubectl("dk", "apply", file, check=False).stderr
    namespace.delete("datasets", "users")
    namespace.kubectl("dk", "apply", file, "--wait")
    assert namespace.get("datasets", "users")["metadata"]["annotations"][SOURCE] == reference
    assert namespace.get("datasets", "orders") is None


def test_render_pulls_by_digest_and_explains_failures(registry, tmp_path, monkeypatch):
    def using(reference):
        return write(tmp_path / "dk.yaml", job(inputs=[{"dataset": reference}])), "--pull"

    by_tag, by_digest = registry.push("team/bare", "1", shared("events").encode())
    annotations = {SOURCE: by_digest, "datakit.infoblox.dev/version": "1.2.0"}
    metadata = rendered(*using(by_digest))[0]["metadata"]
    assert metadata == {"name": "events", "annotations": annotations}
    assert "no such repository or tag" in refusal("render", *using(by_tag + "0"))
    empty, _ = registry.push("team/empty", "1", archive({"README.md": "nothing"}))
    assert "holds no DataSet" in refusal("render", *using(empty))
    wide, _ = registry.push("team/wide", "1", shared("events").encode("utf-16-le"))
    assert "no byte-order mark" in refusal("render", *using(wide))
    for variable in ("DOCKER_CONFIG", "HOME", "XDG_RUNTIME_DIR", "REGISTRY_AUTH_FILE"):
        monkeypatch.setenv(variable, str(tmp_path))
    assert "run docker login" in refusal("render", *using(by_tag))


def test_manifests_may_come_from_standard_input(namespace):
    package = ROOT / "examples/pg-to-s3"
    objects = [one for one in rendered(package) if one["kind"] != "Connector"]
    for one in objects:
        del one["metadata"]["namespace"]
    done = namespace.kubectl("dk", "apply", "-", "--dry-run", stdin=yaml.safe_dump_all(objects))
    assert done.stdout.count("created (dry run)") == len(objects)


def test_prune_deletes_what_left_the_package_and_nothing_else(namespace, tmp_path):
    ours, theirs = tmp_path / "ours/package", tmp_path / "theirs/package"
    spare = [datakit("DataSet", name, store="db", table=name) for name in ("unused", "lent")]
    write(ours / "dk.yaml", job("old"), *spare, *catalog(namespace.name))
    write(theirs / "dk.yaml", job("other", inputs=[{"dataset": "lent"}]))
    for package in (ours, theirs):
        namespace.kubectl("dk", "apply", package)

    def names(plural):
        return sorted(one["metadata"]["name"] for one in namespace.items(plural))

    def pruned(*flags, path=ours):
        done = namespace.kubectl("dk", "apply", path, "--prune", "-ojson", *flags)
        return [it["name"] for it in json.loads(done.stdout) if it["result"] == "pruned"]

    write(ours / "dk.yaml", job("new"), *catalog(namespace.name))
    assert pruned("--dry-run") == ["old", "unused"] and "old" in names("transforms")
    assert pruned() == ["old", "unused"]
    assert (names("transforms"), names("datasets")) == (["new", "other"], ["clean", "lent", "raw"])
    assert pruned(path=write(ours / "more.yaml", job("more"))) == []
    done = namespace.kubectl(
        "dk", "apply", "-", "--prune", stdin=dk("render", ours).stdout, check=False
    )
    assert "give --package" in done.stderr


def test_a_store_keeps_its_connector_on_a_tie(namespace):
    def connector(name):
        spec = {"provider": namespace.name, "type": "plain", "capabilities": ["source"]}
        return datakit("Connector", f"{name}-{namespace.name}", **spec)

    namespace.apply(connector("b"), datakit("Store", "db", connector=namespace.name, connection={}))
    namespace.wait_condition("stores", "db")
    namespace.apply(connector("a"))
    namespace.wait_condition("stores", "db", saying="has the same version")
    assert namespace.status("stores", "db")["connector"] == f"b-{namespace.name}"
