"""The chart, as rendered and as a real API server understands it."""

import json

import pytest
import yaml

from testbed import chart
from testbed.paths import ROOT, tool
from testbed.system import CommandError, run

OPENSHIFT = "--api-versions=security.openshift.io/v1"
EVERY_OPTION = {
    "watchNamespaces": ["default", "kube-public"],
    "image": {"digest": "sha256:" + "0" * 64},
    "imagePullSecrets": [{"name": "pull"}],
    "registry": "example.test",
    "fileKeyRef": False,
    "workloadDefaults": {"labels": {"a": "b"}, "env": [{"name": "A", "value": "$(B)"}]},
    "enforceGovernance": True,
    "lineage": {"endpoint": "http://lineage.example.test", "apiKeySecret": {"name": "lineage"}},
    "networkPolicy": {"enabled": True, "metricsFrom": [{"podSelector": {}}], "egress": [{}]},
    "podLabels": {"team": "data"},
    "podAnnotations": {"note": "x"},
    "priorityClassName": "system-cluster-critical",
    "nodeSelector": {"pool": "system"},
    "tolerations": [{"operator": "Exists"}],
}


def render(values, kind, *flags):
    argv = [tool("helm"), "template", chart.RELEASE, chart.CHART, "--values=-", *flags]
    documents = yaml.safe_load_all(run(argv, stdin=json.dumps(values)).stdout)
    return [one for one in documents if one and one["kind"].endswith(kind)]


@pytest.mark.parametrize("values", [{}, EVERY_OPTION])
def test_no_role_reaches_secrets(values):
    rules = [rule for role in render(values, "Role") for rule in role["rules"]]
    core = {name for rule in rules if "" in rule["apiGroups"] for name in rule["resources"]}
    assert core == {"pods", "pods/log", "events", "nodes"}
    assert "*" not in json.dumps(rules)


def test_the_crds_are_the_generated_ones_and_outlive_the_release():
    crds = render({}, "CustomResourceDefinition")
    generated = [yaml.safe_load(file.read_text()) for file in ROOT.glob("crds/*.yaml")]
    assert len(crds) == len(chart.KINDS)
    for crd in crds:
        assert crd["spec"] in [one["spec"] for one in generated]
        assert crd["metadata"]["annotations"]["helm.sh/resource-policy"] == "keep"
    assert render({"crds": {"install": False}}, "CustomResourceDefinition") == []


def test_a_misspelt_value_is_refused():
    with pytest.raises(CommandError, match="watchNamespace"):
        render({"watchNamespace": ["a"]}, "Deployment")


@pytest.mark.parametrize(
    ("values", "flags", "is_fixed"),
    [({}, [], True), ({}, [OPENSHIFT], False), ({"fixedUserIds": True}, [OPENSHIFT], True)],
)
def test_the_chart_names_no_user_on_openshift(values, flags, is_fixed):
    [deployment] = render(values, "Deployment", *flags)
    pod = deployment["spec"]["template"]["spec"]
    assert ("65532" in json.dumps(pod)) == is_fixed
    assert f"--fixed-user-ids={json.dumps(is_fixed)}" in pod["containers"][0]["args"]


def test_a_proxy_with_a_login_is_refused():
    with pytest.raises(CommandError, match="from a Secret"):
        render({"workloadDefaults": {"proxy": {"httpProxy": "http://u:p@proxy"}}}, "Deployment")


def test_an_upgrade_to_named_namespaces_narrows_what_the_operator_may_do(control_plane):
    kube = control_plane.kube

    def may(*action):
        asked = kube.kubectl("auth", "can-i", *action, "--as", chart.OPERATOR_USER, check=False)
        return asked.stdout.strip() == "yes"

    assert may("create", "jobs", "-n", "kube-system")
    assert not may("get", "secrets", "-n", chart.NAMESPACE)
    chart.install(kube, EVERY_OPTION)
    assert may("create", "jobs", "-n", "default")
    assert may("watch", "connectors")
    assert not may("create", "jobs", "-n", "kube-system")

    template = kube.get("deployments", chart.RELEASE, chart.NAMESPACE)["spec"]["template"]
    pod = json.dumps({"apiVersion": "v1", "kind": "Pod", **template, "metadata": {"name": "p"}})
    created = kube.kubectl("create", "--dry-run=server", "-n", chart.NAMESPACE, "-f-", stdin=pod)
    assert "pod/p created" in created.stdout


def test_the_audit_log_holds_the_operators_writes_and_nobody_elses(control_plane):
    kube = control_plane.kube
    token = kube.kubectl("create", "token", chart.RELEASE, "-n", chart.NAMESPACE).stdout.strip()
    as_operator = f"--kubeconfig={kube.write_kubeconfig('operator', token)}"
    kube.kubectl("create", "job", "theirs", "--image=example.test/busybox:1")
    kube.kubectl("create", "job", "ours", "--image=example.test/busybox:1", as_operator)
    kube.kubectl("get", "jobs", as_operator)
    writes = kube.writes(chart.OPERATOR_USER)
    assert [(one["verb"], one["objectRef"]["name"]) for one in writes] == [("create", "ours")]
