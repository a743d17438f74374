"""A kubelet may be older than its API server, and pass over a fileKeyRef."""

import pytest

from testbed.chart import Operator
from testbed.cluster import Cluster
from tests.support.namespace import Namespace
from tests.support.transform import Transform
from tests.support.workloads import shell, table, transform, warehouse


@pytest.mark.since(35)
def test_a_connection_string_is_never_empty(own_state, postgres):
    cluster = Cluster(own_state, kubelet="1.34")
    Operator(cluster).deploy()
    namespace = Namespace.create(cluster.kube, cluster)
    namespace.apply(
        *warehouse(cluster, "db", postgres.database("p@ss")),
        table("in", "db"),
        transform("job", ["in"], [], **shell("echo $DK_STORE_DSN_DB")),
    )
    job = Transform(namespace, "job")
    assert ":p%40ss@" in job.log(job.run())

    # As when such a node joins after the operator has looked.
    Operator(cluster).deploy({"fileKeyRef": True})
    run = job.ended(request=job.request())
    assert run["phase"] == "Failed" and "kubelet has no fileKeyRef" in run["message"]
