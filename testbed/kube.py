"""Talking to a test cluster as its administrator."""

import json
import os
import ssl
import subprocess
from dataclasses import dataclass
from functools import cached_property
from http.client import HTTPException, HTTPSConnection
from pathlib import Path
from typing import Any
from urllib.parse import urlencode

from testbed.paths import BIN_DIR, CACHE, kubernetes_directory, tool
from testbed.system import run

Object = dict[str, Any]

GROUPS = {
    **dict.fromkeys(
        ("connectors", "stores", "datasets", "datasetgroups", "transforms"),
        "apis/datakit.infoblox.dev/v1alpha1",
    ),
    "jobs": "apis/batch/v1",
    "deployments": "apis/apps/v1",
    "replicasets": "apis/apps/v1",
    "leases": "apis/coordination.k8s.io/v1",
}
AUDIT_POLICY = {
    "apiVersion": "audit.k8s.io/v1",
    "kind": "Policy",
    "omitStages": ["RequestReceived"],
    "rules": [
        {
            "level": "Metadata",
            "userGroups": ["system:serviceaccounts"],
            "verbs": ["create", "update", "patch", "delete", "deletecollection"],
        }
    ],
}


@dataclass(frozen=True)
class Kube:
    """An API server on loopback, and the directory that holds its certificates and audit log."""

    directory: Path
    port: int

    @property
    def kubeconfig(self) -> Path:
        return self.directory / "admin.kubeconfig"

    def write_kubeconfig(self, name: str = "admin", token: str | None = None) -> Path:
        """For the holder of a token, or else of the administrator's certificate."""
        certificate = {"client-certificate": "admin.crt", "client-key": "admin.key"}
        server = {"server": f"https://127.0.0.1:{self.port}", "certificate-authority": "ca.crt"}
        config = {
            "apiVersion": "v1",
            "kind": "Config",
            "clusters": [{"name": "test", "cluster": server}],
            "users": [{"name": name, "user": {"token": token} if token else certificate}],
            "contexts": [{"name": "test", "context": {"cluster": "test", "user": name}}],
            "current-context": "test",
        }
        path = self.directory / f"{name}.kubeconfig"
        path.write_text(json.dumps(config))
        return path

    @property
    def env(self) -> dict[str, str]:
        """Points kubectl, `kubectl dk` and helm at this cluster, and keeps them out of $HOME."""
        scratch = ("KUBECACHEDIR", "HELM_CACHE_HOME", "HELM_CONFIG_HOME", "HELM_DATA_HOME")
        tools = map(str, (BIN_DIR, kubernetes_directory(), CACHE / "bin"))
        return {
            "KUBECONFIG": str(self.kubeconfig),
            "KUBERC": "off",
            "PATH": os.pathsep.join([*tools, os.environ["PATH"]]),
            **dict.fromkeys(scratch, str(self.directory / "client")),
        }

    def kubectl(
        self, *args: str | Path, stdin: str = "", check: bool = True
    ) -> subprocess.CompletedProcess[str]:
        return run([tool("kubectl"), *args], stdin=stdin, env=self.env, check=check)

    def apply(self, *objects: Object, namespace: str | None = None) -> None:
        listed = json.dumps({"apiVersion": "v1", "kind": "List", "items": objects})
        where = ["--namespace", namespace] if namespace else []
        self.kubectl("apply", "--server-side", "--force-conflicts", *where, "-f-", stdin=listed)

    @cached_property
    def _tls(self) -> ssl.SSLContext:
        context = ssl.create_default_context(cafile=self.directory / "ca.crt")
        context.verify_flags &= ~ssl.VERIFY_X509_STRICT
        context.load_cert_chain(self.directory / "admin.crt", self.directory / "admin.key")
        return context

    def connect(self, timeout: float = 60) -> HTTPSConnection:
        return HTTPSConnection("127.0.0.1", self.port, context=self._tls, timeout=timeout)

    def request(self, method: str, path: str, body: Object | None = None) -> tuple[int, str]:
        """One call, at a hundredth of kubectl's cost. A PATCH is a merge patch."""
        media = "application/merge-patch+json" if method == "PATCH" else "application/json"
        connection = self.connect()
        try:
            payload = None if body is None else json.dumps(body)
            connection.request(method, path, payload, {"Content-Type": media})
            response = connection.getresponse()
            return response.status, response.read().decode(errors="replace")
        finally:
            connection.close()

    def serves(self, path: str) -> bool:
        try:
            return self.request("GET", path)[0] == 200
        except (OSError, HTTPException):
            return False

    def call(self, method: str, path: str, body: Object | None = None) -> Object:
        status, text = self.request(method, path, body)
        if status >= 300:
            error = LookupError if status == 404 else RuntimeError
            raise error(f"{method} {path} answered {status}: {text}")
        return json.loads(text)

    def get(self, plural: str, name: str, namespace: str | None = None) -> Object | None:
        try:
            return self.call("GET", resource_path(plural, namespace, name))
        except LookupError:
            return None

    def items(self, plural: str, namespace: str | None = None, labels: str = "") -> list[Object]:
        query = urlencode({"labelSelector": labels})
        return self.call("GET", f"{resource_path(plural, namespace)}?{query}")["items"]

    def writes(self, user: str) -> list[Object]:
        """The audit events of every write that a service account has tried, refused ones too."""
        # The last piece is empty, or a line still being written.
        lines = (self.directory / "audit.log").read_text().split("\n")[:-1]
        return [event for event in map(json.loads, lines) if event["user"]["username"] == user]


def resource_path(plural: str, namespace: str | None, *rest: str) -> str:
    scope = ["namespaces", namespace] if namespace and plural != "connectors" else []
    return "/".join(["", GROUPS.get(plural, "api/v1"), *scope, plural, *rest])
