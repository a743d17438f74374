"""One Transform, as a test drives it and waits on it."""

import secrets
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

from testbed.kube import Object
from testbed.system import wait_until
from tests.support.namespace import Namespace

T = TypeVar("T")


@dataclass(frozen=True)
class Transform:
    namespace: Namespace
    name: str

    @property
    def status(self) -> Object:
        return self.namespace.status("transforms", self.name)

    def wait(self, probe: Callable[[Object], T | None]) -> T:
        return self.namespace.wait_for("transforms", self.name, probe)

    def wait_condition(self, kind: str, status: str = "True", saying: str = "") -> Object:
        return self.namespace.wait_condition("transforms", self.name, kind, status, saying)

    def wait_saying(self, words: str) -> str:
        """Wait for `words` in the line that `kubectl get` shows."""
        return self.wait(lambda status: words in status.get("summary", "") and status["summary"])

    def edit(self, **spec) -> None:
        """Merge into the spec, and wait until the operator has seen that."""
        edited = self.namespace.patch("transforms", self.name, {"spec": spec})
        self.wait(lambda status: status["observedGeneration"] >= edited["metadata"]["generation"])

    def settle(self) -> Object:
        """The status after an edit that starts nothing. Any Job that was due before is in it."""
        self.edit(description=secrets.token_hex(4))
        return self.status

    def request(self) -> str:
        return self.namespace.request_run(self.name)

    def ended(self, **fields) -> Object:
        """Wait for the end of an attempt that has these fields. A restart is not an end."""

        def matches(run: Object) -> bool:
            return run["reason"] != "Restarted" and fields.items() <= run.items()

        return self.wait(lambda status: next(filter(matches, status.get("history", [])), None))

    def succeeded(self, **fields) -> Object:
        run = self.ended(**fields)
        assert run["phase"] == "Succeeded", run
        return run

    def run(self) -> Object:
        """Ask for a run, and see it succeed."""
        return self.succeeded(request=self.request())

    def start(self) -> Object:
        """Ask for a run, and wait until its main container is running."""
        return self.running(self.request())

    def running(self, request: str) -> Object:
        def matches(run: Object) -> bool:
            return run.get("request") == request and run["phase"] == "Running"

        return self.wait(lambda status: next(filter(matches, status.get("active", [])), None))

    def children(self, plural: str) -> list[Object]:
        return self.namespace.items(plural, f"datakit.infoblox.dev/transform={self.name}")

    def pod(self, run: Object) -> Object:
        [pod] = self.namespace.items("pods", f"datakit.infoblox.dev/workload={run['job']}")
        return pod

    def log(self, run: Object) -> str:
        return self.namespace.log(self.pod(run)["metadata"]["name"], "main")

    def held(self, number: int) -> Object:
        """The pod of the Job of that number, once its script `HELD` is waiting."""

        def matches(run: Object) -> bool:
            return run["number"] == number and run["phase"] == "Running"

        run = self.wait(lambda status: next(filter(matches, status.get("active", [])), None))
        self.wait_printed(pod := self.pod(run), "up\n")
        return pod

    def release(self, number: int) -> Object:
        """Let that script go, and see it succeed."""
        self.namespace.touch(self.held(number), "/tmp/go")
        return self.succeeded(number=number)

    def wait_printed(self, pod: Object, words: str) -> None:
        name = pod["metadata"]["name"]
        wait_until(lambda: words in self.namespace.log(name, "main"), f"{name} to print {words}")
