"""A label or annotation that is removed from a manifest goes from the object."""

import pytest

from testbed.kube import resource_path
from testbed.system import wait_until
from tests.support import sketches

MARKS = {"labels": {"old": "x", "kept": "x"}, "annotations": {"old": "x"}}


def marked(manifest, marks):
    return manifest | {"metadata": manifest["metadata"] | marks}


@pytest.mark.parametrize("is_harmed", [False, True], ids=["fresh", "harmed"])
def test_what_a_manifest_drops_is_dropped(rig, is_harmed):
    manifests = {"stores": sketches.store("it"), "transforms": sketches.transform("it", outputs=[])}
    rig.apply(*(marked(one, MARKS) for one in manifests.values()))
    for plural in manifests if is_harmed else ():
        # As the first release wrote a status.
        found = rig.get(plural, "it")
        identity = {key: found["metadata"][key] for key in ("name", "uid", "resourceVersion")}
        body = {key: found[key] for key in ("apiVersion", "kind")} | {"metadata": identity}
        path = resource_path(plural, rig.name, "it", "status?fieldManager=datakit-operator")
        rig.kube.call("PUT", path, body | {"status": {"observedGeneration": 1}})
    rig.start()
    rig.wait_observed()
    rig.run("it", 1)

    def is_owned(plural):
        managers = rig.get(plural, "it")["metadata"]["managedFields"]
        [applier] = [one["fieldsV1"] for one in managers if one["operation"] == "Apply"]
        return "f:old" in applier.get("f:metadata", {}).get("f:labels", {})

    wait_until(lambda: all(map(is_owned, manifests)), "the labels to have their owner")
    rig.apply(*(marked(one, {"labels": {"kept": "x"}}) for one in manifests.values()))
    left = [rig.get(plural, "it")["metadata"] for plural in manifests]
    assert [one["labels"] for one in left] == [{"kept": "x"}] * 2
    assert [list(one.get("annotations", {})) for one in left] == [
        [],
        [sketches.PREFIX + "run-requested"],
    ]
