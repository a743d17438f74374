"""The files under integrations/ and schemas/, each read by the real tool where that can be had."""

import hashlib
import json
import re
import shutil

import jsonschema
import pytest
import yaml

from testbed.paths import ROOT, tool
from testbed.system import run
from tests.support import sketches
from tests.support.cli import FORMAT_EXAMPLES, on_path
from tests.support.objects import datakit
from tests.support.workloads import catalog, job

INTEGRATIONS = ROOT / "integrations"


def load(name):
    return yaml.safe_load((INTEGRATIONS / name).read_text())


def lua(value) -> str:
    if isinstance(value, dict):
        return "{" + ",".join(f"[{lua(key)}]={lua(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "{" + ",".join(map(lua, value)) + "}"
    return "nil" if value is None else json.dumps(value, ensure_ascii=False)


def verdicts(item) -> tuple[str, str]:
    """What kstatus and Argo CD make of an object. Argo CD withholds most of Lua's library."""
    key = f"resource.customizations.health.datakit.infoblox.dev_{item['kind']}"
    script = load("argocd/health.yaml")["data"][key]
    sandbox = f"{{obj = {lua(item)}, ipairs = ipairs}}"
    program = f"print(setfenv(function()\n{script}\nend, {sandbox})().status)"
    kstatus = run([tool("kstatus")], stdin=json.dumps(item))
    return kstatus.stdout.strip(), run(["lua5.1", "-"], stdin=program).stdout.strip()


def test_kstatus_and_argo_cd_read_real_statuses(namespace):
    namespace.apply(
        *catalog(namespace.name),
        datakit("DataSetGroup", "both", store="db", datasets=["raw", "clean"]),
        job("fine"),
        job("paused", suspend=True),
        job("early", inputs=[{"dataset": "later"}]),
        job("wrong", trigger={"policy": "schedule", "schedule": {"cron": "61 * * * *"}}),
        job("down", "exit 1", mode="streaming", serviceAccountName="absent"),
    )
    healthy, progressing = ("Current", "Healthy"), ("InProgress", "Progressing")
    for plural, name, ready, expected in [
        ("connectors", namespace.name, "True", healthy),
        ("stores", "db", "True", healthy),
        ("datasets", "raw", "True", healthy),
        ("datasetgroups", "both", "True", healthy),
        ("transforms", "fine", "True", healthy),
        # Argo CD would hold later sync waves behind one that it called Suspended.
        ("transforms", "paused", "True", healthy),
        ("transforms", "early", "False", progressing),
        ("transforms", "wrong", "False", ("Failed", "Degraded")),
        ("transforms", "down", "True", progressing),
    ]:
        namespace.wait_condition(plural, name, status=ready)
        assert verdicts(namespace.get(plural, name)) == expected, name

    # A dry run gives the object as it is before the operator has seen the write.
    for unseen in (job("new"), job("fine", timeout="1h")):
        command = ["apply", "--server-side", "--dry-run=server", "-ojson", "-f-"]
        answer = namespace.kubectl(*command, stdin=json.dumps(unseen)).stdout
        assert verdicts(json.loads(answer)) == progressing


def test_what_the_cli_asks_for_outlasts_flux(rig):
    rig.start()
    manifest = json.dumps(sketches.transform("job", outputs=[], trigger=sketches.daily()))

    def reconcile():
        """Flux takes over the fields of every manager whose name starts with kubectl."""
        if found := rig.get("transforms", "job"):
            managers = found["metadata"]["managedFields"]
            [flux] = [one for one in managers if one["manager"] == "kustomize-controller"]
            for one in [one for one in managers if one["manager"].startswith("kubectl")]:
                managers.remove(one)
                merge(flux["fieldsV1"], one["fieldsV1"])
            rig.patch("transforms", "job", {"metadata": {"managedFields": managers}})
        flags = ["--server-side", "--force-conflicts", "--field-manager=kustomize-controller"]
        rig.kubectl("apply", *flags, "-f-", stdin=manifest)

    reconcile()
    rig.wait_condition("transforms", "job")
    rig.kubectl("dk", "backfill", "job", "--from", "2025-01-01", "--to", "2025-01-03")
    rig.kubectl("dk", "suspend", "job")
    rig.kubectl("annotate", "transform", "job", "by=kubectl")
    reconcile()
    after = rig.get("transforms", "job")
    assert after["spec"]["suspend"] is True
    assert list(after["metadata"]["annotations"]) == [sketches.PREFIX + "backfill-requested"]


def merge(into, fields):
    for name, inner in fields.items():
        merge(into.setdefault(name, {}), inner)


def test_flux_can_render_the_chart_and_apply_our_example():
    assert [file for file in (ROOT / "charts").rglob("*") if file.is_symlink()] == []
    *_, kustomization = yaml.safe_load_all((INTEGRATIONS / "flux/pipelines.yaml").read_text())
    assert kustomization["spec"]["targetNamespace"]


def kustomize(directory):
    # kubectl's build of kustomize has no flag for exec functions.
    command = [tool("kustomize"), "build", "--enable-alpha-plugins", "--enable-exec", directory]
    return run(command, env=on_path(), check=False)


def test_kustomize_runs_the_function(tmp_path):
    directory = shutil.copytree(INTEGRATIONS / "kustomize", tmp_path / "overlay")
    other = "apiVersion: v1\nkind: Other\nmetadata: {name: o}\nspec: {mode: 0644, text: '1.10'}\n"
    events = directory / "events.yaml"
    events.write_text(f"{events.read_text()}---\n{other}")
    done = kustomize(directory)
    built = {one["kind"]: one for one in yaml.safe_load_all(done.stdout)}
    assert built.keys() == {"DataSet", "Other"}, done.stderr
    assert built["DataSet"]["metadata"] == {
        "name": "events",
        "namespace": "staging",
        "annotations": {"datakit.infoblox.dev/version": "1.2.0"},
    }
    assert built["Other"]["spec"] == {"mode": 0o644, "text": "1.10"}

    events.write_text(events.read_text().replace("table:", "tabel:"))
    failed = kustomize(directory)
    assert failed.returncode == 1
    assert 'did you mean "table"?' in failed.stderr


def test_the_argo_cd_plugin_finds_and_renders_a_package():
    config_map, package = load("argocd/plugin.yaml"), ROOT / "examples/pg-to-s3"
    plugin = yaml.safe_load(config_map["data"]["plugin.yaml"])["spec"]
    assert list(package.glob(plugin["discover"]["fileName"]))
    printed = run(plugin["generate"]["command"], cwd=package, env=on_path()).stdout
    assert len(list(yaml.safe_load_all(printed))) == len(list(package.rglob("*.yaml")))
    volumes = load("argocd/repo-server.yaml")["spec"]["template"]["spec"]["volumes"]
    assert volumes[0]["configMap"]["name"] == config_map["metadata"]["name"]


def test_generated_files_are_current(tmp_path):
    run([INTEGRATIONS / "generate", tmp_path], env=on_path())
    fresh = [file for file in tmp_path.rglob("*") if file.is_file()]
    committed = {file: ROOT / file.relative_to(tmp_path) for file in fresh}
    stale = [ours for file, ours in committed.items() if ours.read_text() != file.read_text()]
    assert (len(fresh), stale) == (6, []), "run make generated"


def test_the_one_file_install_passes_the_api_server(cluster, operator):
    flags = ["--server-side", "--force-conflicts", "--dry-run=server"]
    done = cluster.kube.kubectl("apply", *flags, "-f", INTEGRATIONS / "install.yaml")
    assert done.stdout.count("customresourcedefinition") == 5
    assert "deployment.apps/datakit-operator" in done.stdout


def test_editor_schemas_admit_the_examples_and_mark_mistakes():
    def check(manifest):
        schema = json.loads((ROOT / f"schemas/{manifest['kind'].lower()}.json").read_text())
        jsonschema.Draft7Validator(schema).validate(manifest)

    for file in FORMAT_EXAMPLES.rglob("*.yaml"):
        check(yaml.safe_load(file.read_text()))
    with pytest.raises(jsonschema.ValidationError, match="timout"):
        check(job(timout="1h"))


def test_the_renovate_preset_finds_plugin_images():
    (manager,) = json.loads((INTEGRATIONS / "renovate/datakit.json").read_text())["customManagers"]
    assert re.search(manager["managerFilePatterns"][0][1:-1], "pkg/connector/postgres.yaml")
    pattern = re.compile(manager["matchStrings"][0].replace("(?<", "(?P<"))
    text = (FORMAT_EXAMPLES / "connector-with-tools.yaml").read_text()
    digest = "sha256:" + "0" * 64
    text += f'plugin: {{source: "r.example.com:5000/a/b:1.0@{digest}"}}\nsource: a/b:${{VERSION}}\n'
    assert pattern.findall(text) == [
        ("example.test/plugins/pg-reader", "v4.1.0", ""),
        ("example.test/plugins/pg-writer", "v9.0.3", ""),
        ("r.example.com:5000/a/b", "1.0", digest),
    ]


def test_the_krew_manifest_describes_each_archive(tmp_path):
    archive = tmp_path / "kubectl-dk-darwin-arm64.tar.gz"
    archive.write_bytes(b"release")
    printed = run([INTEGRATIONS / "krew/manifest", "1.2.3", "https://example.com/v1/", archive])
    spec = yaml.safe_load(printed.stdout)["spec"]
    assert spec["version"] == "v1.2.3"
    assert spec["platforms"] == [
        {
            "selector": {"matchLabels": {"os": "darwin", "arch": "arm64"}},
            "uri": f"https://example.com/v1/{archive.name}",
            "sha256": hashlib.sha256(b"release").hexdigest(),
            "bin": "kubectl-dk",
        }
    ]
