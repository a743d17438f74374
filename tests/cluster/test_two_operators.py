"""Two releases of the chart that divide a cluster's namespaces between them."""

from testbed import chart
from testbed.hostoperator import start_operator
from tests.support import sketches
from tests.support.rig import Rig, is_job_creation

SCOPING = ("--lease-", "--watch-namespaces")


def start(rig, release):
    """With the account, the roles and the flags that the chart gives that release."""
    deployment = rig.kube.get("deployments", release, chart.NAMESPACE)
    (container,) = deployment["spec"]["template"]["spec"]["containers"]
    flags = [flag for flag in container["args"] if flag.startswith(SCOPING)]
    rig.operators.append(start_operator(rig.plane, *flags, account=release))
    return rig.operators[-1]


def test_each_runs_its_own_namespaces_and_does_without_the_other(lone_rig):
    with Rig.on(lone_rig.plane) as other:
        rigs = {chart.RELEASE: lone_rig, f"{chart.RELEASE}-second": other}
        for release, rig in rigs.items():
            values = {"watchNamespaces": [rig.name], "crds": {"install": rig is lone_rig}}
            chart.install(rig.kube, values | {"replicaCount": 0}, release=release)
        operators = [start(rig, release) for release, rig in rigs.items()]
        for rig in rigs.values():
            rig.add(*sketches.step("job"))
            rig.run("job", 1)
            rig.wait_revision("job", 1)
        assert [it.role() for it in operators] == ["leading", "leading"]
        for rig, operator in zip(rigs.values(), operators, strict=True):
            made = [it for it in operator.writes() if is_job_creation(it)]
            assert [it["objectRef"]["namespace"] for it in made] == [rig.name]
            assert "forbidden" not in operator.process.output()

        operators[0].process.stop()
        lone_rig.request_run("job")
        other.run("job", 2)
        assert list(lone_rig.jobs("job")) == [1]
        start(lone_rig, chart.RELEASE)
        lone_rig.wait_job("job", 2)
