"""Installing the Helm chart, and the operator that it runs."""

import json
from dataclasses import dataclass
from pathlib import Path

from image.oci import Image
from testbed import catalog
from testbed.cluster import Cluster
from testbed.kube import Kube, Object, resource_path
from testbed.paths import ROOT, tool
from testbed.system import run, wait_until

CHART = ROOT / "charts/datakit-operator"
RELEASE, NAMESPACE = "datakit-operator", "datakit-system"
REPOSITORY = "example.test/datakit-operator"
OPERATOR_USER = f"system:serviceaccount:{NAMESPACE}:{RELEASE}"
KINDS = ("connectors", "stores", "datasets", "datasetgroups", "transforms")


def restricted_namespace(name: str) -> Object:
    labels = {"pod-security.kubernetes.io/enforce": "restricted"}
    return {"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": name, "labels": labels}}


def install(kube: Kube, values: Object, chart: Path = CHART, release: str = RELEASE) -> None:
    """Install or upgrade, and wait until the five kinds are served."""
    kube.apply(restricted_namespace(NAMESPACE))
    upgrade = ["upgrade", "--install", release, str(chart), f"--namespace={NAMESPACE}"]
    run(
        [tool("helm"), *upgrade, "--reset-values", "--values=-"],
        stdin=json.dumps(values),
        env=kube.env,
    )
    wait_until(lambda: all(kube.serves(resource_path(kind, None)) for kind in KINDS), "the CRDs")


@dataclass(frozen=True)
class Operator:
    """The operator as the chart runs it: pods under their own RBAC."""

    cluster: Cluster

    def deploy(
        self, values: Object | None = None, image: Image | None = None, chart: Path = CHART
    ) -> None:
        """Pack the binaries as they are now, and roll them out."""
        image = image or catalog.operator(self.cluster.state)
        tag = image.layers[-1].name[:12]
        self.cluster.load(f"{REPOSITORY}:{tag}", image)
        ours = {"image": {"repository": REPOSITORY, "tag": tag}, "registry": "example.test"}
        install(self.cluster.kube, ours | (values or {}), chart)
        try:
            wait_until(self.rolled_out, "the operator's pods to be ready")
        except TimeoutError as error:
            describe = self.cluster.kube.kubectl("describe", "pods", "-n", NAMESPACE)
            error.add_note(describe.stdout + self.log())
            raise

    def rolled_out(self) -> bool:
        deployment = self.cluster.kube.call("GET", resource_path("deployments", NAMESPACE, RELEASE))
        status, wanted = deployment["status"], deployment["spec"]["replicas"]
        counts = [
            status.get(count, 0) for count in ("replicas", "updatedReplicas", "readyReplicas")
        ]
        # A Deployment does not count a pod that is stopping, which may still be the leader.
        counts.append(len(self.pods()))
        is_current = status.get("observedGeneration") == deployment["metadata"]["generation"]
        return is_current and set(counts) == {wanted}

    def pods(self) -> list[Object]:
        return self.cluster.kube.items("pods", NAMESPACE, f"app.kubernetes.io/instance={RELEASE}")

    def leader(self) -> Object | None:
        lease = self.cluster.kube.get("leases", RELEASE, NAMESPACE)
        holder = lease and lease["spec"].get("holderIdentity")
        return self.cluster.kube.get("pods", holder, NAMESPACE) if holder else None

    def log(self) -> str:
        paths = [
            resource_path("pods", NAMESPACE, p["metadata"]["name"], "log") for p in self.pods()
        ]
        return "".join(self.cluster.kube.request("GET", path)[1] for path in paths)

    def metrics(self, pod: Object) -> str:
        path = resource_path("pods", NAMESPACE, f"{pod['metadata']['name']}:8080", "proxy/metrics")
        return self.cluster.kube.request("GET", path)[1]

    def writes(self) -> list[Object]:
        return self.cluster.kube.writes(OPERATOR_USER)
