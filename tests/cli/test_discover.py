"""`discover` and `check`, with the real source plugin in a pod."""

import signal
import subprocess

import pytest
import yaml

from testbed import examples
from testbed.paths import program
from testbed.system import environment, wait_until
from tests.support import workloads
from tests.support.cli import dk
from tests.support.objects import datakit
from tests.support.transform import Transform
from tests.support.workloads import BUSYBOX

SOURCE = "example.test/cq-source-postgres:0.1.0"


@pytest.fixture
def store(namespace, cluster, database):
    """Call it with a Connector's `plugin` to make the Store `warehouse`."""

    def apply(**plugin):
        name, login = namespace.name, {"username": "${PG_USER}", "password": "${PG_PASSWORD}"}
        fields = {"provider": name, "type": "postgres", "capabilities": ["source"]}
        connection = examples.connection(cluster, database)
        namespace.apply(
            datakit("Connector", name, plugin=plugin, **fields),
            datakit("Store", "warehouse", connector=name, connection=connection, secrets=login),
            *examples.store_secrets(database),
        )

    return apply


def wait_for_no_pods(namespace):
    wait_until(lambda: not namespace.items("pods"), "the pod to be removed")


def test_tables_become_datasets(namespace, database, store):
    database.query("CREATE TABLE order_items (id bigint, note text); CREATE TABLE other (a int)")
    # This image has `serve` in its entrypoint, so both ways of starting a plugin are tried.
    store(source=SOURCE)
    printed = namespace.kubectl("dk", "discover", "warehouse", "--table", "*order*").stdout
    (dataset,) = yaml.safe_load_all(printed)
    assert dataset["metadata"]["name"] == "order-items"
    columns = [{"name": "id", "type": "integer"}, {"name": "note", "type": "string"}]
    assert dataset["spec"]["schema"] == columns
    assert ": 0 errors" in dk("lint", "-", stdin=printed).stdout
    namespace.kubectl("dk", "apply", "-", "--wait", stdin=printed)
    wait_for_no_pods(namespace)


def test_a_pod_that_cannot_start_says_why(namespace, store):
    store(source=BUSYBOX)
    namespace.delete("secrets", "warehouse")
    done = namespace.kubectl("dk", "discover", "warehouse", check=False)
    assert 'secret "warehouse" not found; create it with a key for each' in done.stderr
    wait_for_no_pods(namespace)


def test_check_and_a_run_name_the_secrets_key(namespace, cluster, database):
    provider = workloads.BUILT_IN_POSTGRES["spec"]["provider"]
    spec = {"connector": provider, "secretRef": {"name": "login"}}
    namespace.apply(
        workloads.BUILT_IN_POSTGRES,
        workloads.postgres_store(cluster, "db", database, **spec),
        workloads.login("login", database),
        *workloads.copy_numbers(database),
    )
    lines = namespace.kubectl("dk", "check", "db").stdout.splitlines()
    assert [line.split(": ")[:2] for line in lines] == [["read", "yes"], ["write", "yes"]]
    wait_for_no_pods(namespace)

    namespace.apply(workloads.login("login", database, "a-wrong-one"))
    advice = 'change the key PG_PASSWORD of Secret "login"'
    done = namespace.kubectl("dk", "check", "db", check=False)
    assert done.returncode == 1 and advice in done.stdout and "a-wrong-one" not in done.stdout
    copy = Transform(namespace, "copy")
    assert advice in copy.ended(request=copy.request())["message"]


def test_ctrl_c_removes_the_pod(namespace, store):
    store(source=BUSYBOX, sourceArgs=["sh", "-c", "sleep 600"])
    command = [program("kubectl-dk"), "discover", "warehouse", "-n", namespace.name]
    with subprocess.Popen(command, env=environment(namespace.kube.env)) as process:
        wait_until(lambda: namespace.items("pods"), "the pod")
        process.send_signal(signal.SIGINT)
    assert process.returncode == 1
    wait_for_no_pods(namespace)
