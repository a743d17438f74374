"""A namespace with operators of its own, which a test may kill, pause and configure."""

import json
import secrets
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path

from testbed import chart
from testbed.controlplane import ControlPlane
from testbed.hostoperator import HostOperator, start_operator
from testbed.kube import Object, resource_path
from testbed.state import State
from testbed.system import wait_until
from tests.support import sketches
from tests.support.namespace import Namespace, condition

# The status of a Job is the test's to write. The pods of a Deployment exist, but never start.
CONTROLLERS = "namespace,garbagecollector,serviceaccount,resourcequota,deployment,replicaset"


def shared_plane(state: State) -> ControlPlane:
    """The one that rigs share. Its Connectors must not change: all operators see them."""

    def start() -> tuple[str, int]:
        plane = ControlPlane.prepare(state)
        plane.start([f"--controllers={CONTROLLERS}", "--kube-api-qps=200"])
        chart.install(plane.kube, {"replicaCount": 0})
        plane.kube.apply(sketches.CONNECTOR)
        return str(plane.kube.directory), plane.kube.port

    directory, port = state.once("rig-plane", start)
    return ControlPlane(state, Path(directory), port)


def stamp(job: Object) -> Object:
    """The run that a Job was made for."""
    return json.loads(job["metadata"]["annotations"][sketches.PREFIX + "stamp"])["run"]


def received(write: Object) -> float:
    """When the API server got the request of an audit event."""
    return datetime.fromisoformat(write["requestReceivedTimestamp"]).timestamp()


def is_job_creation(write: Object) -> bool:
    return write["verb"] == "create" and write["objectRef"]["resource"] == "jobs"


@dataclass(frozen=True)
class Rig(Namespace):
    plane: ControlPlane
    operators: list[HostOperator] = field(default_factory=list)

    @classmethod
    def on(cls, plane: ControlPlane) -> "Rig":
        """It holds the Store `main` and the DataSet `source`."""
        rig = cls(plane.kube, Namespace.create(plane.kube).name, None, plane)
        rig.add(sketches.store(), sketches.dataset("source"))
        return rig

    def __enter__(self) -> "Rig":
        return self

    def __exit__(self, *_) -> None:
        for operator in self.operators:
            operator.process.stop()
            # pytest shows this only if the test failed.
            print(operator.identity, operator.process.output()[-6000:])

    def start(self, *flags: str, everywhere: bool = False, **options) -> HostOperator:
        """Start a replica, which serves this namespace alone unless told otherwise."""
        scope = [] if everywhere else [f"--watch-namespaces={self.name}"]
        self.operators.append(start_operator(self.plane, *scope, *flags, **options))
        return self.operators[-1]

    def start_candidate(self, *flags: str) -> HostOperator:
        return self.start(
            f"--lease-namespace={chart.NAMESPACE}", f"--lease-name={self.name}", *flags
        )

    def lease(self) -> Object:
        return (self.kube.get("leases", self.name, chart.NAMESPACE) or {}).get("spec", {})

    def add(self, *objects: Object) -> None:
        for one in objects:
            self.kube.call("POST", resource_path(one["kind"].lower() + "s", self.name), one)

    def edit(self, plural: str, name: str, **spec) -> None:
        self.patch(plural, name, {"spec": spec})

    def announce_data(self, dataset: str = "source") -> None:
        self.patch(
            "datasets", dataset, sketches.annotations({"data-version": secrets.token_hex(4)})
        )

    def wait_observed(self) -> None:
        """Wait until the status of every object describes its present spec."""
        for plural in chart.KINDS:
            wait_until(
                lambda plural=plural: all(condition(one, "Ready") for one in self.items(plural)),
                f"a status on all {plural}",
            )

    def wait_caught_up(self) -> None:
        """Wait until the operator has dealt with a new object, and so with all that was due."""
        marker = f"marker-{secrets.token_hex(3)}"
        self.add(sketches.transform(marker, ["source"], outputs=[]))
        wait_until(lambda: condition(self.get("transforms", marker), "Ready"), marker)

    def wait_waiting(self, transform: str, saying: str) -> str:
        def probe(status: Object) -> str | None:
            return status["waiting"] if saying in status.get("waiting", "") else None

        return self.wait_for("transforms", transform, probe)

    def wait_ended(self, transform: str, number: int) -> Object:
        """The record of the Transform's Job of that number, once it is the last to have ended."""
        self.wait_for(
            "transforms",
            transform,
            lambda status: status.get("lastRun", {}).get("number") == number,
        )
        return self.status("transforms", transform)["lastRun"]

    def wait_revision(self, dataset: str, revision: int) -> None:
        self.wait_for("datasets", dataset, lambda status: status.get("revision") == revision)

    def wait_event(self, about: str, reason: str) -> Object:
        def probe() -> Object | None:
            events = (one for one in self.items("events") if one["reason"] == reason)
            return next((one for one in events if one["involvedObject"]["name"] == about), None)

        return wait_until(probe, f"the Event {reason} about {about}")

    def jobs(self, transform: str) -> dict[int, Object]:
        """By number."""
        jobs = self.items("jobs", f"{sketches.PREFIX}transform={transform}")
        return {stamp(job)["number"]: job for job in jobs}

    def wait_job(self, transform: str, number: int) -> Object:
        return wait_until(lambda: self.jobs(transform).get(number), f"Job {number} of {transform}")

    def finish(self, job: Object, succeeded: bool = True) -> None:
        """Write what the Job controller would."""
        now = datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
        if succeeded:
            types, status = (
                ["SuccessCriteriaMet", "Complete"],
                {"succeeded": 1, "completionTime": now},
            )
        else:
            self.add_failed_pod(job)
            types, status = ["FailureTarget", "Failed"], {"failed": 1}
        conditions = [{"type": one, "status": "True", "lastTransitionTime": now} for one in types]
        status |= {"startTime": now, "conditions": conditions}
        # The operator may have gone by the pod, and pruned the Job already.
        with suppress(LookupError):
            self.patch("jobs", job["metadata"]["name"], {"status": status}, "status")

    def add_pod(self, job: Object, name: str) -> None:
        template = job["spec"]["template"]
        owner = {
            "apiVersion": "batch/v1",
            "kind": "Job",
            "name": job["metadata"]["name"],
            "uid": job["metadata"]["uid"],
        }
        metadata = template["metadata"] | {"name": name, "ownerReferences": [owner]}
        self.add({"kind": "Pod", "metadata": metadata, "spec": template["spec"]})

    def add_failed_pod(self, job: Object) -> None:
        """A failed Job with no pod would look evicted."""
        name = job["metadata"]["name"]
        self.add_pod(job, name)
        main = {"name": "main", "image": "", "imageID": "", "ready": False, "restartCount": 0}
        main["state"] = {"terminated": {"exitCode": 1, "reason": "Error"}}
        self.patch(
            "pods", name, {"status": {"phase": "Failed", "containerStatuses": [main]}}, "status"
        )

    def run(self, transform: str, number: int, succeeded: bool = True) -> Object:
        """Request a run, end its Job, and return its record."""
        self.request_run(transform)
        self.finish(self.wait_job(transform, number), succeeded)
        return self.wait_ended(transform, number)
