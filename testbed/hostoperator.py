"""The operator as a process on this host, under the chart's RBAC."""

import base64
import json
import os
import signal
from collections.abc import Mapping
from dataclasses import dataclass
from http.client import HTTPConnection
from pathlib import Path

from testbed.chart import NAMESPACE, RELEASE, REPOSITORY
from testbed.controlplane import ControlPlane
from testbed.kube import Object, resource_path
from testbed.paths import program
from testbed.process import Process
from testbed.system import free_port, listening


@dataclass
class HostOperator:
    plane: ControlPlane
    identity: str
    port: int
    # Replicas share an account, so the audit log tells them apart by their tokens.
    token_id: str

    @property
    def process(self) -> Process:
        return self.plane.state.process(self.identity)

    def signal(self, number: signal.Signals) -> None:
        os.kill(self.process.pid, number)

    def restart(self) -> None:
        """SIGKILL it if it runs, and start it again under the same identity."""
        self.plane.state.restart(self.identity)
        self.wait_listening()

    def wait_listening(self) -> None:
        self.plane.state.wait_ready(self.identity, lambda: listening(self.port))

    def get(self, path: str) -> tuple[int, str]:
        connection = HTTPConnection("127.0.0.1", self.port, timeout=60)
        try:
            connection.request("GET", path)
            response = connection.getresponse()
            return response.status, response.read().decode()
        finally:
            connection.close()

    def role(self) -> str:
        """One of "starting", "leading" and "standing by"."""
        return self.get("/readyz")[1].strip()

    def log(self) -> list[Object]:
        return [json.loads(line) for line in self.process.output().split("\n")[:-1]]

    def writes(self) -> list[Object]:
        """The audit events of the writes that this replica has tried, apart from the lease's."""
        lines = (self.plane.kube.directory / "audit.log").read_text().split("\n")[:-1]
        ours = (json.loads(line) for line in lines if self.token_id in line)
        return [event for event in ours if event["objectRef"]["resource"] != "leases"]

    def heap_kib(self) -> int:
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return int(status.partition("RssAnon:")[2].split()[0])


def start_operator(
    plane: ControlPlane,
    *flags: str,
    account: str = RELEASE,
    server: str = "",
    host: str = "127.0.0.1",
    env: Mapping[str, str] | None = None,
) -> HostOperator:
    """Start one replica. The chart must be installed: it holds the account and its roles.

    `server` is the URL of a proxy to reach the API server through.
    """
    port = free_port()
    name = f"operator-{port}"
    path = resource_path("serviceaccounts", NAMESPACE, account, "token")
    token = plane.kube.call("POST", path, {"spec": {"expirationSeconds": 86400}})["status"]["token"]
    claims = json.loads(base64.urlsafe_b64decode(token.split(".")[1] + "=="))
    kubeconfig = plane.kube.write_kubeconfig(name, token)
    if server:
        config = json.loads(kubeconfig.read_text())
        config["clusters"][0]["cluster"]["server"] = server
        kubeconfig.write_text(json.dumps(config))
    variables = {
        "KUBECONFIG": str(kubeconfig),
        "POD_NAME": name,
        "DK_RUNNER_IMAGE": f"{REPOSITORY}:host",
        "DK_HTTP_ADDRESS": f"{host}:{port}",
    }
    plane.state.spawn(name, [program("datakit-operator"), *flags], env={**variables, **(env or {})})
    operator = HostOperator(plane, name, port, claims["jti"])
    operator.wait_listening()
    return operator
