"""A control plane with no node and no Job controller, and the contenders to start on it."""

import json
import re
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from http.client import HTTPResponse

from bench import objects
from testbed.controlplane import ControlPlane
from testbed.hostoperator import HostOperator
from testbed.kube import Object, resource_path
from testbed.paths import ROOT, TARGET, program
from testbed.process import Process
from testbed.state import State
from testbed.system import free_port, run, wait_until

CLIENT = TARGET / "bench-client"
TUNED = ["--concurrent-cron-job-syncs=32", "--kube-api-qps=100000", "--kube-api-burst=100000"]
LONG_WAIT = 900


@dataclass
class Sightings:
    """When a watch first showed each Job, and when it showed a change to one."""

    added: dict[str, float] = field(default_factory=dict)
    modified: dict[str, float] = field(default_factory=dict)

    def has(self, count: int) -> bool:
        return len(self.added) >= count


class Stage:
    def __init__(self, state: State) -> None:
        run(
            ["go", "build", "-trimpath", "-o", CLIENT, "."],
            cwd=ROOT / "bench/client",
            env={"CGO_ENABLED": "0"},
        )
        self.state, self.plane = state, ControlPlane.prepare(state)
        self.kube = self.plane.kube
        self.plane.start()
        self.controllers().stop()
        self.kube.kubectl("apply", "--server-side", "-f", ROOT / "crds")
        self.kube.kubectl("wait", "--for=condition=Established", "crd", "--all")
        self.kube.apply(objects.connector())

    def controllers(self) -> Process:
        return self.state.process(self.plane.process_name("controllers"))

    def start_cron_controller(self, flags: list[str]) -> Process:
        """The controller manager, running nothing else."""
        only = "--controllers=cronjob-controller"
        component = self.plane.component("kube-controller-manager")
        self.plane.spawn("controllers", [*component, only, *flags])
        return self.controllers()

    def start_operator(self, *flags: str) -> HostOperator:
        """As the administrator, like its peers, so that no one is audited or queued apart."""
        port = free_port()
        name = f"operator-{port}"
        argv = [str(program("datakit-operator")), f"--http-address=127.0.0.1:{port}", *flags]
        self.state.spawn(name, argv, env={"KUBECONFIG": str(self.kube.kubeconfig)})
        operator = HostOperator(self.plane, name, port, "")
        operator.wait_listening()
        return operator

    def create(self, namespace: str, made: list[Object], workers: int = 32) -> Object:
        """Post objects with the bare client; gives when it `began`, and each one's `seconds`."""
        metadata = {"name": namespace}
        self.kube.apply({"apiVersion": "v1", "kind": "Namespace", "metadata": metadata})
        lines = (
            f"/apis/{one['apiVersion']}/namespaces/{namespace}/{one['kind'].lower()}s "
            + json.dumps(one)
            for one in made
        )
        argv = [str(CLIENT), str(self.kube.directory), str(self.kube.port), str(workers)]
        return json.loads(run(argv, stdin="\n".join(lines), timeout=LONG_WAIT).stdout)

    def pod_template(self) -> Object:
        """The pod that the operator gives each of the benchmarks' Transforms."""
        directory = self.state.directory("plan")
        listed = [objects.connector(), *objects.pipelines(range(1), "@daily")]
        (directory / "dk.yaml").write_text("\n---\n".join(map(json.dumps, listed)))
        plans = json.loads(run([program("kubectl-dk"), "plan", directory, "-o", "json"]).stdout)
        return plans[0]["workloads"][0]["spec"]["template"]

    def requests(self, verbs: str, resources: str) -> int:
        """How many such requests the API server has had, by its own count."""
        pattern = rf'apiserver_request_total.*resource="{resources}.*verb="(?:{verbs})".* (\d+)'
        return sum(map(int, re.findall(pattern, self.kube.request("GET", "/metrics")[1])))

    @contextmanager
    def watching_jobs(self, namespace: str) -> Iterator[Sightings]:
        seen, done = Sightings(), threading.Event()
        accept = "application/json;as=PartialObjectMetadata;g=meta.k8s.io;v=v1"

        def watch(version: str) -> HTTPResponse:
            connection = self.kube.connect(timeout=LONG_WAIT)
            path = resource_path("jobs", namespace) + f"?watch=true&resourceVersion={version}"
            connection.request("GET", path, headers={"Accept": accept})
            response = connection.getresponse()
            if response.status != 200:
                raise RuntimeError(f"the watch of Jobs answered {response.status}")
            return response

        def read(lines: HTTPResponse) -> None:
            last = b'{"object": {"metadata": {"resourceVersion": "0"}}}'
            while not done.is_set():
                if line := lines.readline():
                    when, name = time.time(), line.partition(b'"name":"')[2].partition(b'"')[0]
                    times = seen.added if line.startswith(b'{"type":"ADDED"') else seen.modified
                    times.setdefault(name.decode(), when)
                    last = line
                elif not done.is_set():
                    # The API server ends a watch that falls behind.
                    lines = watch(json.loads(last)["object"]["metadata"]["resourceVersion"])

        threading.Thread(target=read, args=[watch("0")], daemon=True).start()
        yield seen
        done.set()


def metric(operator: HostOperator, prefix: str) -> float:
    lines = operator.get("/metrics")[1].splitlines()
    return sum(float(line.split()[-1]) for line in lines if line.startswith(f"datakit_{prefix}"))


def wait_for_rest(operator: HostOperator) -> None:
    """Until it has listed everything, and made no request for a second."""
    wait_until(lambda: operator.role() == "leading", "the operator to list", LONG_WAIT)
    before = -1.0
    while (now := metric(operator, "api_requests_total")) != before:
        before = now
        time.sleep(1)
