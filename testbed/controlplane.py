"""etcd, the API server and the controller manager. By themselves they need no root."""

import json
from collections.abc import Sequence
from pathlib import Path

from testbed.certificates import issue
from testbed.kube import AUDIT_POLICY, Kube
from testbed.paths import kubernetes_minor, tool
from testbed.state import State
from testbed.system import free_port

SERVICE_RANGE, API_SERVICE = "10.201.0.0/24", "10.201.0.1"


def flags(options: dict[str, object]) -> list[str]:
    return [f"--{name}={value}" for name, value in options.items()]


class ControlPlane:
    def __init__(self, state: State, directory: Path, port: int) -> None:
        self.state = state
        self.kube = Kube(directory, port)

    @classmethod
    def prepare(cls, state: State) -> "ControlPlane":
        directory = state.directory("cluster")
        directory.chmod(0o700)
        return cls(state, directory, free_port())

    def process_name(self, part: str) -> str:
        return f"{self.kube.directory.name}-{part}"

    def spawn(self, part: str, argv: Sequence[str | Path]) -> None:
        self.state.spawn(self.process_name(part), argv, cwd=self.kube.directory)

    def wait_for(self, part: str, path: str) -> None:
        self.state.wait_ready(self.process_name(part), lambda: self.kube.serves(path))

    def start(
        self, controller_flags: Sequence[str] = (), enter: Sequence[str] = (), address: str = ""
    ) -> None:
        """Start on loopback; or, behind `enter`, in a network where pods know it as `address`."""
        directory = self.kube.directory
        issue(directory, "ca", "/CN=test-ca")
        issue(directory, "admin", "/O=system:masters/CN=admin")
        issue(directory, "server", "/CN=api", ["127.0.0.1", API_SERVICE, address or "::1"])
        (directory / "audit-policy.json").write_text(json.dumps(AUDIT_POLICY))
        self.kube.write_kubeconfig()

        clients, peers = (f"http://127.0.0.1:{free_port()}" for _ in range(2))
        etcd: dict[str, object] = {
            "data-dir": "etcd",
            "listen-client-urls": clients,
            "advertise-client-urls": clients,
            "listen-peer-urls": peers,
            "unsafe-no-fsync": "true",
        }
        self.spawn("etcd", [*enter, tool("etcd"), *flags(etcd)])
        api_server = {
            "etcd-servers": clients,
            "secure-port": self.kube.port,
            "bind-address": "0.0.0.0" if address else "127.0.0.1",
            "advertise-address": address or "127.0.0.1",
            "endpoint-reconciler-type": "none",
            "service-cluster-ip-range": SERVICE_RANGE,
            "tls-cert-file": "server.crt",
            "tls-private-key-file": "server.key",
            "client-ca-file": "ca.crt",
            "service-account-issuer": "https://kubernetes.default.svc",
            "service-account-key-file": "server.crt",
            "service-account-signing-key-file": "server.key",
            "authorization-mode": "RBAC",
            "enable-admission-plugins": "OwnerReferencesPermissionEnforcement",
            "kubelet-preferred-address-types": "InternalIP",
            "audit-policy-file": "audit-policy.json",
            "audit-log-path": "audit.log",
            "audit-log-maxsize": 10_000,
        }
        if kubernetes_minor() < 30:
            # The audit log tells replicas apart by their tokens' ids.
            api_server["feature-gates"] = "ServiceAccountTokenJTI=true"
        self.spawn("apiserver", [*enter, tool("kube-apiserver"), *flags(api_server)])
        self.wait_for("apiserver", "/readyz")
        controllers: dict[str, object] = {
            "service-account-private-key-file": "server.key",
            "root-ca-file": "ca.crt",
            "flex-volume-plugin-dir": "flex",
        }
        program = [*enter, *self.component("kube-controller-manager")]
        self.spawn("controllers", [*program, *flags(controllers), *controller_flags])

    def component(self, name: str) -> list[str]:
        options = {"kubeconfig": self.kube.kubeconfig, "leader-elect": "false", "secure-port": 0}
        return [str(tool(name)), *flags(options)]

    def restart_api_server(self) -> None:
        self.state.restart(self.process_name("apiserver"))
        self.wait_for("apiserver", "/readyz")

    def stop(self) -> None:
        for part in ("controllers", "apiserver", "etcd"):
            self.state.process(self.process_name(part)).stop()
