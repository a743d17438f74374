"""Objects that arrive in any order, are wrong, or are fixed, as kubectl shows them."""

import json

import pytest

from testbed import examples
from testbed.paths import ROOT
from testbed.system import wait_until
from tests.support import workloads
from tests.support.namespace import Namespace
from tests.support.objects import datakit
from tests.support.transform import Transform
from tests.support.workloads import connector, copied, copy_numbers, login, plugins, postgres_store

ORDER = ["Connector", "Store", "DataSet", "DataSetGroup", "Transform"]


@pytest.fixture
def sync(namespace):
    return Transform(namespace, "copy")


@pytest.fixture
def make_namespace(cluster):
    """Call it for a namespace beside the test's first."""
    made = []

    def make(name):
        made.append(Namespace.create(cluster.kube, cluster, name))
        return made[-1]

    yield make
    for one in made:
        cluster.kube.call("DELETE", f"/api/v1/namespaces/{one.name}")


def package_for(namespace):
    """The objects of pg-to-s3, each after those that it refers to, with Connectors of their own."""
    objects = list(examples.manifests(ROOT / "examples/pg-to-s3").values())
    for one in objects:
        name, spec = one["metadata"]["name"], one["spec"]
        if one["kind"] == "Connector":
            name = spec["provider"] = f"{namespace.name}-{name}"
            # What other tests' runs show of an image would appear in the status.
            spec["plugin"] = plugins(spec["type"], "never-run")
        if one["kind"] == "Store":
            spec["connector"] = f"{namespace.name}-{spec['connector']}"
        if one["kind"] == "Transform":
            spec["trigger"] = workloads.MANUAL
        one["metadata"] = {"name": name}
    return sorted(objects, key=lambda one: ORDER.index(one["kind"]))


def converge(namespace, objects):
    """Apply each after the operator has judged the last. Gives the statuses, less times."""
    keys = [(one["kind"].lower() + "s", one["metadata"]["name"]) for one in objects]
    for one, key in zip(objects, keys, strict=True):
        namespace.apply(one)
        namespace.wait_for(*key, lambda status: status.get("conditions"))
    statuses = []
    for key in sorted(keys):
        namespace.wait_condition(*key)
        statuses.append(namespace.status(*key))
        for condition in statuses[-1]["conditions"]:
            del condition["lastTransitionTime"]
    return json.loads(json.dumps(statuses).replace(namespace.name, "NAMESPACE"))


def test_objects_applied_in_reverse_converge_to_the_same_state(namespace, make_namespace):
    other = make_namespace(namespace.name + "-reversed")
    expected = converge(namespace, package_for(namespace))
    assert converge(other, package_for(other)[::-1]) == expected


def test_the_next_run_takes_a_newer_connector_in_range_and_not_one_beyond_it(
    cluster, namespace, sync, database
):
    def publish(version):
        images = plugins("postgres", version) | {"sourceArgs": []}
        name = f"{namespace.name}-{version}"
        namespace.apply(
            connector(name, "postgres", images, provider=namespace.name, version=version)
        )
        namespace.wait_condition("connectors", name)

    def tags_of_a_run():
        containers = sync.pod(sync.run())["spec"]["initContainers"]
        return [one["image"].rpartition(":")[2] for one in containers if "restartPolicy" in one]

    store = postgres_store(cluster, "db", database, connector=namespace.name, connectorVersion="^1")
    namespace.apply(store, login("db", database), *copy_numbers(database))
    publish("1.2.0")
    assert tags_of_a_run() == ["1.2.0"] * 2
    publish("1.10.0")
    publish("2.0.0")
    assert tags_of_a_run() == ["1.10.0"] * 2
    assert namespace.status("stores", "db")["connectorVersion"] == "1.10.0"


def test_a_missing_connector_a_missing_secret_and_a_wrong_password_each_show_and_heal(
    cluster, namespace, sync, database
):
    def wait_shown(words, *command):
        wait_until(lambda: words in namespace.kubectl(*command).stdout, f"kubectl to show {words}")

    store = postgres_store(cluster, "db", database, connector=namespace.name)
    namespace.apply(store, *copy_numbers(database))
    request = sync.request()
    missing = f'no connector has the provider "{namespace.name}"'
    sync.wait_saying(missing)
    wait_shown(missing, "get", "stores")
    wait_shown(f'store "db": {missing}', "get", "transforms")

    namespace.apply(connector(namespace.name, "postgres", workloads.POSTGRES["spec"]["plugin"]))
    sync.wait_saying('secret "db" not found')
    wait_shown('secret "db" not found', "get", "transforms")

    namespace.apply(login("db", database, "not-the-password"))
    assert sync.ended(request=request)["phase"] == "Failed"
    wait_shown("password authentication failed", "get", "transforms")
    wait_shown("RunFailed", "describe", "transform/copy")
    assert namespace.revision("copied") == 0

    namespace.apply(login("db", database))
    sync.run()
    assert copied(database) == [1, 2, 3]
    assert "failed" not in namespace.kubectl("get", "transforms").stdout


def test_a_retry_takes_up_a_password_that_was_mended(cluster, namespace, sync, database):
    retry = {"maxAttempts": 100, "strategy": "fixed", "minInterval": "3s"}
    namespace.apply(
        workloads.POSTGRES,
        postgres_store(cluster, "db", database),
        login("db", database, "not-the-password"),
        *copy_numbers(database, retry=retry),
    )
    first = sync.ended(request=sync.request())
    assert "password authentication failed" in first["message"]
    namespace.apply(login("db", database))
    assert sync.ended(id=first["id"], phase="Succeeded")["attempt"] > 1
    assert copied(database) == [1, 2, 3]


def test_a_mistake_names_its_field_and_disturbs_no_other_object(namespace):
    namespace.apply(*workloads.script("sound", "true"))
    sound = Transform(namespace, "sound")
    before = sound.wait_condition("Ready")

    def mistaken(name, **spec):
        return workloads.transform(name, ["in"], ["out"], **workloads.shell("true") | spec)

    misspelt = json.dumps(mistaken("misspelt", timout="5m"))
    refused = namespace.kubectl("apply", "-f-", stdin=misspelt, check=False)
    assert refused.returncode
    assert "spec.timout" in refused.stderr
    assert namespace.get("transforms", "misspelt") is None

    namespace.apply(
        mistaken("cron", trigger={"policy": "schedule", "schedule": {"cron": "61 * * * *"}}),
        mistaken("range", inputs=[{"dataset": "in", "version": "newest"}]),
        datakit(
            "Store", "range", connector="shared-plain", connectorVersion="newest", connection={}
        ),
    )
    for plural, name, field in (
        ("transforms", "cron", "spec.trigger.schedule.cron"),
        ("transforms", "range", "spec.inputs[0].version"),
        ("stores", "range", "spec.connectorVersion"),
    ):
        ready = namespace.wait_condition(plural, name, "Ready", "False", field)
        assert ready["reason"] == "InvalidSpec"
        assert field in namespace.kubectl("get", plural, name).stdout

    sound.run()
    assert sound.wait_condition("Ready") == before
    assert len(namespace.items("jobs")) == 1


def test_a_cell_lends_its_store_once_it_admits_the_namespace(
    cluster, namespace, make_namespace, sync, postgres, database
):
    cell, theirs = namespace.name, postgres.database()
    home = make_namespace(f"dk-{cell}")
    home.apply(postgres_store(cluster, "db", theirs))
    namespace.apply(
        *workloads.warehouse(cluster, "db", database),
        login(f"{cell}-db", theirs),
        *copy_numbers(database, outputs=[{"dataset": "copied", "cell": cell}]),
    )
    request = sync.request()
    sync.wait_condition("Ready", "False", "spec.allowedNamespaces")
    assert sync.children("jobs") == []

    home.patch("stores", "db", {"spec": {"allowedNamespaces": [namespace.name]}})
    sync.succeeded(request=request)
    assert (copied(theirs), copied(database)) == ([1, 2, 3], [])
