"""A one-node cluster with a real kubelet and containerd, in namespaces with no route out."""

import json
import os
from pathlib import Path
from typing import Any

from testbed import catalog, containerd
from testbed.controlplane import API_SERVICE, SERVICE_RANGE, ControlPlane, flags
from testbed.paths import ROOT, kubernetes_minor, tool
from testbed.relay import start_relay
from testbed.state import State
from testbed.system import run

GATEWAY, POD_RANGE = "10.200.0.1", "10.200.0.0/24"
PAUSE = "example.test/pause:1"

# Control groups are all that outlives the sandbox. Each is named after a container of ours.
REMOVE_CGROUPS = """
    for task in "$0"/io.containerd.runtime.v2.task/k8s.io/?*; do
        rmdir /sys/fs/cgroup/k8s.io/"${task##*/}" /sys/fs/cgroup/*/k8s.io/"${task##*/}"
    done
"""
CONTAINERD = """
version = 2
root = "{0}/containerd/root"
state = "{0}/containerd/state"
grpc.address = "{0}/containerd.sock"
disabled_plugins = ["io.containerd.internal.v1.opt"]

[plugins."io.containerd.grpc.v1.cri"]
sandbox_image = "{1}"
restrict_oom_score_adj = true
cni.bin_dir = "/usr/lib/cni"
cni.conf_dir = "{0}/cni"
"""


def write_configuration(directory: Path, minor: int) -> None:
    addresses = {
        "type": "host-local",
        "dataDir": str(directory / "addresses"),
        "ranges": [[{"subnet": POD_RANGE, "gateway": GATEWAY}]],
        "routes": [{"dst": SERVICE_RANGE, "gw": GATEWAY}],
    }
    bridge = {"type": "bridge", "bridge": "cni0", "ipam": addresses}
    kubelet = {
        "apiVersion": "kubelet.config.k8s.io/v1beta1",
        "kind": "KubeletConfiguration",
        "containerRuntimeEndpoint": f"unix://{directory}/containerd.sock",
        "authentication": {"anonymous": {"enabled": True}, "webhook": {"enabled": False}},
        "authorization": {"mode": "AlwaysAllow"},
        "volumePluginDir": str(directory / "flex"),
        "resolvConf": "",
        # Nothing answers there, but without an address every pod gets a warning event.
        "clusterDNS": [GATEWAY],
        "maxPods": 250,
        "makeIPTablesUtilChains": False,
        # The machine is not this node's to manage, and its images cannot be pulled again.
        "cgroupsPerQOS": False,
        "enforceNodeAllocatable": [],
        "failSwapOn": False,
        "evictionHard": {"memory.available": "100Mi"},
        "imageGCHighThresholdPercent": 100,
    }
    if minor >= 31:
        kubelet["failCgroupV1"] = False
    (directory / "cni").mkdir()
    network = {"cniVersion": "0.4.0", "name": "pods", "plugins": [bridge]}
    (directory / "cni/pods.conflist").write_text(json.dumps(network))
    (directory / "kubelet.json").write_text(json.dumps(kubelet))
    (directory / "containerd.toml").write_text(CONTAINERD.format(directory, PAUSE))


def start_node(state: State, kubelet_version: str = "") -> dict[str, Any]:
    """Start the cluster, and return the fields of its `Cluster`."""
    if os.getuid() != 0:
        raise PermissionError("the test cluster needs root, or else Docker and kind")
    plane = ControlPlane.prepare(state)
    directory, port = plane.kube.directory, plane.kube.port
    write_configuration(directory, kubernetes_minor(kubelet_version))
    state.on_clear(["sh", "-c", REMOVE_CGROUPS, directory / "containerd/state"])

    unshare = ["unshare", "--net", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc"]
    plane.spawn("sandbox", [*unshare, ROOT / "testbed/sandbox", GATEWAY, API_SERVICE, str(port)])
    sandbox = state.process(plane.process_name("sandbox"))
    state.wait_ready(plane.process_name("sandbox"), lambda: "ready\n" in sandbox.output())
    spaces = f"/proc/{sandbox.pid}/ns"
    in_network = ["nsenter", f"--net={spaces}/net"]
    in_node = [*in_network, f"--mount={spaces}/mnt", f"--pid={spaces}/pid_for_children"]

    plane.spawn("containerd", [*in_node, "containerd", f"--config={directory}/containerd.toml"])
    start_relay(state, "127.0.0.1", port, to=f"{spaces}/net")
    plane.start(["--kube-api-qps=200", "--kube-api-burst=400"], in_network, GATEWAY)
    plane.spawn("scheduler", [*in_network, *plane.component("kube-scheduler")])

    ctr = ["ctr", f"--address={directory}/containerd.sock", "--namespace=k8s.io"]
    state.wait_ready(
        plane.process_name("containerd"), lambda: not run([*ctr, "version"], check=False).returncode
    )
    containerd.load(ctr, PAUSE, catalog.pause(state))
    kubelet = {
        "config": directory / "kubelet.json",
        "kubeconfig": plane.kube.kubeconfig,
        "root-dir": directory / "kubelet",
        "cert-dir": directory / "kubelet/pki",
        "node-ip": GATEWAY,
        "hostname-override": "node",
    }
    plane.spawn("kubelet", [*in_node, tool("kubelet", kubelet_version), *flags(kubelet)])

    def schedulable() -> bool:
        node = plane.kube.get("nodes", "node")
        return node is not None and not node["spec"].get("taints")

    state.wait_ready(plane.process_name("kubelet"), schedulable)
    return {
        "directory": str(directory),
        "port": port,
        "ctr": ctr,
        "gateway": GATEWAY,
        "network": f"{spaces}/net",
    }
