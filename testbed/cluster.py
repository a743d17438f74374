"""The run's one cluster with a node, whichever way it was started."""

import json
import re
from pathlib import Path

from image.oci import Image
from testbed import catalog, containerd, kind
from testbed.controlplane import ControlPlane
from testbed.kube import Object
from testbed.node import start_node
from testbed.relay import start_relay
from testbed.state import State
from testbed.system import run, wait_until


class Cluster:
    def __init__(self, state: State, kubelet: str = "") -> None:
        """With `kubelet`, it is a native cluster whose kubelet has that older version."""
        is_kind = not kubelet and kind.wanted()
        found = state.once(
            "cluster", lambda: kind.start_kind(state) if is_kind else start_node(state, kubelet)
        )
        self.state = state
        self.plane = ControlPlane(state, Path(found["directory"]), found["port"])
        self.kube = self.plane.kube
        self.ctr: list[str] = found["ctr"]
        self.gateway: str = found["gateway"]
        self.network: str = found["network"]

    def expose(self, port: int) -> str:
        """Let pods reach a port on this host's loopback; returns the host that they must name."""
        self.state.once(
            f"expose-{port}", lambda: start_relay(self.state, self.gateway, port, self.network)
        )
        return self.gateway

    def load(self, reference: str, image: Image) -> None:
        containerd.load(self.ctr, reference, image)

    def provide(self, reference: str) -> str:
        """Load an image of the catalog, under any tag, unless it is there already."""
        build = catalog.IMAGES[reference.rpartition(":")[0]]
        key = "image-" + reference.replace("/", "-")
        self.state.once(key, lambda: self.load(reference, build(self.state)))
        return reference

    def provide_named_in(self, *objects: Object) -> None:
        for name, tag in set(re.findall(r'"([\w./-]+):([\w.-]+)"', json.dumps(objects))):
            if name in catalog.IMAGES:
                self.provide(f"{name}:{tag}")

    def kill(self, pod: Object, *names: str) -> None:
        """SIGKILL the named containers of a pod, or else all, as running out of memory would."""
        status = pod["status"]
        for container in status["containerStatuses"] + status.get("initContainerStatuses", []):
            if "running" in container["state"] and (not names or container["name"] in names):
                task = container["containerID"].removeprefix("containerd://")
                run([*self.ctr, "tasks", "kill", "--signal=SIGKILL", task])

    def restart_api_server(self) -> None:
        if self.network:
            self.plane.restart_api_server()
            return
        # Under kind it is a static pod, which the kubelet starts again.
        self.kill(self.kube.items("pods", "kube-system", "component=kube-apiserver")[0])
        wait_until(lambda: not self.kube.serves("/readyz"), "the API server to stop")
        wait_until(lambda: self.kube.serves("/readyz"), "the API server")
