"""The platform's defaults for workload pods, in a namespace that allows little."""

import pytest

from tests.support import workloads
from tests.support.connect_proxy import ConnectProxy
from tests.support.objects import datakit
from tests.support.tls import server_context
from tests.support.transform import Transform
from tests.support.workloads import shell, transform

RESOURCES = {
    "requests": {"cpu": "10m", "memory": "64Mi"},
    "limits": {"cpu": "1", "memory": "256Mi"},
}


def core(kind, name, **fields):
    return {"apiVersion": "v1", "kind": kind, "metadata": {"name": name}, **fields}


@pytest.mark.exclusive
def test_defaults_carry_a_run_past_a_quota_a_proxy_and_a_private_authority(
    redeploy, cluster, namespace, database, bucket, tmp_path
):
    _, lake, keys = workloads.lake(cluster, "lake", bucket)
    # Nothing listens on that port of the node, so only the proxy leads to the bucket.
    lake["spec"]["connection"]["endpoint"] = f"https://{cluster.gateway}:1"
    lake["spec"]["connector"] = "shared-built-in-s3"
    numbers, *_ = workloads.copy_numbers(database)
    namespace.apply(
        *(workloads.BUILT_IN_S3, lake, keys, numbers),
        *workloads.warehouse(cluster, "db", database),
        datakit("DataSet", "files", store="lake", prefix="numbers/", format="parquet"),
        transform("copy", ["numbers"], ["files"]),
        transform("once", ["numbers"], [], trigger=None, **shell("env")),
    )
    copy, once = Transform(namespace, "copy"), Transform(namespace, "once")
    once.succeeded(cause="spec")

    context, authority = server_context(tmp_path, cluster.gateway)
    hard = {f"{kind}.{name}": "100G" for kind in RESOURCES for name in ("cpu", "memory")}
    limits = {"type": "Container", "max": {"memory": "512Mi"}, "min": {"memory": "32Mi"}}
    priority = {"apiVersion": "scheduling.k8s.io/v1", "value": -1}
    namespace.apply(
        core("ResourceQuota", "team", spec={"hard": hard}),
        core("LimitRange", "team", spec={"limits": [limits]}),
        core("ServiceAccount", "loader"),
        core("PriorityClass", "patient") | priority,
    )
    namespace.wait_for("resourcequotas", "team", lambda status: status.get("hard"))
    with ConnectProxy(bucket.port, context) as proxy:
        url = f"http://{cluster.expose(proxy.listen().server_port)}:{proxy.server_port}"
        scheduling = {
            "nodeSelector": {"kubernetes.io/os": "linux"},
            "priorityClassName": "patient",
            "serviceAccountName": "loader",
            "imagePullSecrets": [{"name": "pull"}],
        }
        defaults = scheduling | {
            "resources": RESOURCES,
            "tolerations": [{"key": "data", "operator": "Exists"}],
            "labels": {"cost": "data"},
            "annotations": {"note": "$(POD_NAME) $$"},
            "proxy": {"httpsProxy": url},
            "caBundle": {"configMap": "trust"},
        }
        redeploy({"workloadDefaults": defaults})
        assert once.settle()["jobCount"] == 1

        assert 'the ConfigMap "trust"' in copy.ended(request=copy.request())["message"]
        namespace.apply(core("ConfigMap", "trust", data={"ca-bundle.crt": authority}))
        run = copy.run()
        assert (run["rows"], len(bucket.keys("numbers/"))) == (3, 1)
        assert set(proxy.asked_for) == {f"{cluster.gateway}:1"}

    pod = copy.pod(run)
    assert scheduling.items() <= pod["spec"].items()
    assert defaults["tolerations"][0] in pod["spec"]["tolerations"]
    assert pod["metadata"]["labels"]["cost"] == "data"
    assert defaults["annotations"].items() <= pod["metadata"]["annotations"].items()
    assert f"https_proxy={url}\n" in once.log(once.run())
