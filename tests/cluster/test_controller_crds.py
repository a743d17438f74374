"""The five kinds, as kubectl and GitOps tools meet them."""

import json
import re

import pytest
import yaml

from testbed import chart, examples
from testbed.paths import ROOT
from tests.support.objects import datakit
from tests.support.sketches import daily, dataset, step, transform

CRDS = sorted(ROOT.glob("crds/*.yaml"))


@pytest.mark.parametrize("file", CRDS, ids=lambda file: file.stem)
def test_a_crd_fits_client_side_apply_and_is_stored_as_written(rig, file):
    crd = yaml.safe_load(file.read_text())
    # Client-side apply keeps a copy in an annotation, and this is the limit for those.
    assert len(json.dumps(crd)) < 262_144
    [version] = crd["spec"]["versions"]
    assert crd["spec"]["names"]["categories"]
    assert crd["spec"]["names"]["shortNames"]
    assert version["additionalPrinterColumns"]

    # Argo CD shows as drift whatever the server drops, such as an empty list.
    path = f"/apis/apiextensions.k8s.io/v1/customresourcedefinitions/{crd['metadata']['name']}"
    stored = rig.kube.call("GET", path)["spec"]
    assert stored["versions"] == [version]
    assert crd["spec"]["names"].items() <= stored["names"].items()


def test_applied_objects_show_no_drift_once_the_operator_has_seen_them(rig):
    applied = []
    for package in examples.PACKAGES:
        for one in examples.manifests(ROOT / "examples" / package).values():
            one["metadata"] = {"name": one["metadata"]["name"], "labels": {"app": package}}
            applied += [one] if one["kind"] != "Connector" else []
    applied += [*step("batch", trigger=daily(), retry={}), *step("stream", mode="streaming")]
    rig.apply(*applied)
    rig.start()
    rig.run("batch", 1)
    rig.wait_observed()

    for one in applied:
        live = rig.get(one["kind"].lower() + "s", one["metadata"]["name"])
        assert live["spec"] == one["spec"]
        assert live["metadata"].get("labels") == one["metadata"].get("labels")
        assert live["metadata"]["generation"] == 1
        assert "finalizers" not in live["metadata"]
        ours = [it for it in live["metadata"]["managedFields"] if chart.RELEASE in it["manager"]]
        assert [it.get("subresource") for it in ours] == ["status"]


def test_metadata_version_is_recovered_from_what_kubectl_last_applied(rig):
    def apply(version, *flags):
        versioned = dataset("users")
        versioned["metadata"]["version"] = version
        return rig.kubectl("apply", *flags, "-f-", stdin=json.dumps(versioned), check=False)

    assert 'unknown field "metadata.version"' in apply("1.4.0").stderr
    assert apply("1.4.0", "--validate=warn").returncode == 0
    rig.add(transform("reader", inputs=[{"dataset": "users", "version": "^2.0.0"}], outputs=[]))
    rig.start()
    rig.wait_condition("transforms", "reader", status="False", saying="1.4.0")
    assert apply("2.1.0", "--validate=warn").returncode == 0
    rig.wait_condition("transforms", "reader")


def table(text):
    """The rows that kubectl printed, by name. Columns are at least three spaces apart."""
    header, *lines = text.splitlines()
    columns = [(found[0], found.start()) for found in re.finditer(r"\S+( \S+)*", header)]
    ends = [start for _, start in columns[1:]] + [None]
    spans = [(name, slice(start, end)) for (name, start), end in zip(columns, ends, strict=True)]
    rows = [{name: line[span].strip() for name, span in spans} for line in lines]
    return {row["NAME"].replace(".datakit.infoblox.dev", ""): row for row in rows}


def test_kubectl_get_says_whether_it_is_fine_when_it_ran_and_when_it_will(rig):
    leap_day = {"policy": "schedule", "schedule": {"cron": "7 3 29 2 *"}}
    group = datakit("DataSetGroup", "half", store="main", datasets=["copy", "missing"])
    rig.add(*step("copy", trigger=leap_day), *step("broken", ["missing"]), group)
    rig.edit("datasets", "copy", freshness="1h")
    rig.start()
    rig.run("copy", 1)
    rig.wait_revision("copy", 1)
    rig.wait_observed()

    tables = rig.kubectl("get", "datakit").stdout.split("\n\n")
    rows = {name: row for text in tables for name, row in table(text).items()}
    age = r"\d+[sm].*"
    expected = {
        "connector/sketch": {"READY": "True", "PROVIDER": "sketch"},
        "store/main": {"READY": "True", "CONNECTOR": "sketch"},
        "dataset/copy": {"STORE": "main", "REVISION": "1", "UPDATED": age, "FRESH": "True"},
        "datasetgroup/half": {"READY": "False", "MEMBERS": "1/2", "STATUS": ".*missing.*"},
        "transform/broken": {"READY": "False", "RESULT": "", "STATUS": '.*"missing".*'},
        "transform/copy": {
            "READY": "True",
            "RESULT": "Succeeded",
            "LAST RUN": age,
            "NEXT RUN": r"\d{4}-02-29T03:07:00Z",
            "STATUS": "waiting for the next slot.*",
        },
    }
    for name, cells in expected.items():
        for column, pattern in cells.items():
            assert re.fullmatch(pattern, rows[name][column]), (column, rows[name])


@pytest.mark.parametrize(
    ("field", "says"),
    [
        ("connector.spec.provider", "a Store's `connector` refers to"),
        ("store.spec.maxConcurrentRuns", "queue"),
        ("dataset.status.revision", "when the data changes"),
        ("datasetgroup.status.members", "members"),
        ("dkt.spec.trigger.schedule.cron", "Five fields"),
    ],
)
def test_kubectl_explains_a_field(rig, field, says):
    assert (
        says in " ".join(rig.kube.kubectl("explain", field).stdout.split()).split("DESCRIPTION")[1]
    )
