"""The bed's own promises."""

import json
import os
import signal
import subprocess
import sys

import pytest

from testbed import state, system
from testbed.paths import ROOT
from tests.support.objects import pod

OWNER = """
import signal
from testbed import state
with state.own() as run:
    run.spawn("sleeper", ["sleep", "600"])
    print(run.path, flush=True)
    signal.pause()
"""
ASK_API = """
import os, ssl, urllib.request as http
account = "/var/run/secrets/kubernetes.io/serviceaccount/"
headers = {"Authorization": "Bearer " + open(account + "token").read()}
request = http.Request(f"https://{os.environ['KUBERNETES_SERVICE_HOST']}/api", headers=headers)
print(http.urlopen(request, context=ssl.create_default_context(cafile=account + "ca.crt")).status)
"""


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_run_is_cleared_however_it_ends_and_not_before(tmp_path, how):
    env = os.environ | {"TMPDIR": str(tmp_path)}

    def clean():
        subprocess.run([sys.executable, "-m", "testbed", "clean"], env=env, cwd=ROOT, check=True)

    argv = [sys.executable, "-c", OWNER]
    with subprocess.Popen(argv, env=env, cwd=ROOT, stdout=subprocess.PIPE, text=True) as owner:
        try:
            run = state.attach(owner.stdout.readline().strip())
            sleeper = run.process("sleeper")
            clean()
            assert sleeper.alive()
        finally:
            owner.send_signal(how)
    if how == signal.SIGKILL:
        assert sleeper.alive()
        clean()
    assert not sleeper.alive()
    assert not run.path.exists()


@pytest.mark.soak
@pytest.mark.exclusive
def test_a_killed_container_is_noticed_after_the_api_server_restarts(cluster, bare_namespace):
    bare_namespace.apply(pod("sleeper", "example.test/busybox:1", args=["sleep", "600"]))
    bare_namespace.wait_condition("pods", "sleeper")
    cluster.restart_api_server()
    cluster.kill(bare_namespace.get("pods", "sleeper"))
    ended = bare_namespace.wait_for(
        "pods", "sleeper", lambda status: status["containerStatuses"][0]["state"].get("terminated")
    )
    assert ended["exitCode"] == 137


def test_the_gateway_keeps_a_mac_address_that_no_pod_takes_away(cluster, bare_namespace):
    bare_namespace.apply(pod("sleeper", "example.test/busybox:1", args=["sleep", "600"]))
    bare_namespace.wait_condition("pods", "sleeper")
    in_network = ["nsenter", f"--net={cluster.network}"] if cluster.network else []
    links = json.loads(system.run([*in_network, "ip", "-json", "address"]).stdout)
    (gateway,) = (it for it in links if cluster.gateway in (ip["local"] for ip in it["addr_info"]))
    ports = [it["address"] for it in links if it.get("master") == gateway["ifname"]]
    assert ports and gateway["address"] not in ports


def test_a_pod_reaches_the_api_server_as_its_service_account(bare_namespace):
    client = pod("client", "example.test/python:1", args=["python", "-c", ASK_API])
    assert bare_namespace.output_of(client) == "200\n"
