"""Both IP families, and proxies between a client and the API server."""

import json
from http.client import HTTPConnection

import pytest

from testbed.paths import program, tool
from testbed.system import run
from tests.support.connect_proxy import ConnectProxy


def test_the_operator_answers_on_both_ip_families(rig):
    usage = run([program("datakit-operator"), "--help"]).stdout
    assert "[default: [::]:8080]" in usage
    replica = rig.start(host="[::]")
    for address in ("127.0.0.1", "::1"):
        connection = HTTPConnection(address, replica.port, timeout=60)
        connection.request("GET", "/healthz")
        assert connection.getresponse().status == 200
        connection.close()


# 0.0.0.0 leads to loopback, and clients do not know it.
@pytest.mark.parametrize(
    ("host", "variables", "is_proxied"),
    [
        ("0.0.0.0", {"HTTPS_PROXY": "{url}"}, True),
        ("0.0.0.0", {"https_proxy": "{address}", "NO_PROXY": "example.test"}, True),
        ("0.0.0.0", {"HTTPS_PROXY": "{url}", "NO_PROXY": ",example.test, 0.0.0.0"}, False),
        ("0.0.0.0", {"HTTPS_PROXY": "{url}", "no_proxy": "0.0.0.0/8"}, False),
        ("0.0.0.0", {"HTTPS_PROXY": "{url}", "NO_PROXY": "example.test,*"}, False),
        ("0.0.0.0", {"HTTP_PROXY": "{url}"}, False),
        ("127.0.0.1", {"HTTPS_PROXY": "{url}"}, False),
        ("127.0.0.1", {"proxy-url": "{url}", "NO_PROXY": "*"}, True),
        ("0.0.0.0", {"proxy-url": "{url}", "HTTPS_PROXY": "http://127.0.0.1:1"}, True),
    ],
)
def test_the_cli_uses_a_proxy_when_kubectl_does(rig, host, variables, is_proxied):
    with ConnectProxy(rig.kube.port) as proxy:
        address = proxy.listen().url.removeprefix("http://")
        env = {
            name: text.format(url=proxy.url, address=address) for name, text in variables.items()
        }
        config = json.loads(rig.kube.kubeconfig.read_text())
        cluster = config["clusters"][0]["cluster"]
        cluster |= {"server": f"https://{host}:{rig.kube.port}", "tls-server-name": "127.0.0.1"}
        if url := env.pop("proxy-url", None):
            cluster["proxy-url"] = url
        kubeconfig = rig.kube.directory / f"{rig.name}.kubeconfig"
        kubeconfig.write_text(json.dumps(config))
        env = rig.kube.env | env | {"KUBECONFIG": str(kubeconfig)}
        for words in (["get", "datasets"], ["dk", "signal", "source"]):
            proxy.asked_for.clear()
            assert "source" in run([tool("kubectl"), *words, "-n", rig.name], env=env).stdout
            assert bool(proxy.asked_for) == is_proxied, words
