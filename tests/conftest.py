"""One bed for the whole run, shared by its workers, and what a test can have from it."""

import fcntl
import gc
import os
from collections import defaultdict
from contextlib import ExitStack

import pytest

from testbed import chart, iceberg, kafka, schema_registry, seaweedfs, state
from testbed.bed import ATTACH, Bed
from testbed.controlplane import ControlPlane
from testbed.paths import kubernetes_minor
from testbed.report import describe_namespace
from testbed.system import locked
from tests.support import sketches
from tests.support.mysql import Shop, workers_server
from tests.support.namespace import Namespace
from tests.support.project import Project
from tests.support.rig import Rig, shared_plane
from tests.support.schemas import Schemas
from tests.support.topics import Topics

pytest_plugins = ["tests.support.plugins"]

# With no controller for Jobs or Deployments, their status is the test's to write.
HOUSEKEEPING = "--controllers=namespace,garbagecollector,serviceaccount,clusterrole-aggregation"


def pytest_addoption(parser):
    parser.addoption("--compat", action="store_true", help="add tests/compat and tests/versions")
    parser.addoption("--soak", action="store_true", help="add the tests marked soak")


def pytest_ignore_collect(collection_path, config):
    # They need past releases, Spark, and more than one version of Kubernetes and PostgreSQL.
    # pytest does not ask about a path that its command line names.
    is_compat = collection_path.name in ("compat", "versions")
    return (is_compat and not config.getoption("compat")) or None


def pytest_configure(config):
    config.addinivalue_line("markers", "since(minor): needs Kubernetes 1.<minor> or later")
    config.addinivalue_line("markers", "exclusive: has the shared cluster to itself")
    config.addinivalue_line("markers", "soak: takes over 10 seconds, so runs only with --soak")
    config.addinivalue_line("markers", "matrix: all but every third case is marked soak")
    # Workers inherit the variable, and so attach to their controller's bed.
    if ATTACH not in os.environ:
        stack = ExitStack()
        os.environ[ATTACH] = str(stack.enter_context(state.own()).path)
        config.add_cleanup(stack.close)


# Before `-m` chooses by marks.
@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    matrices = defaultdict(list)
    for item in items:
        if item.get_closest_marker("matrix"):
            matrices[item.function].append(item)
    for cases in matrices.values():
        for case in set(cases) - set(cases[::3]):
            case.add_marker("soak")

    def is_left_out(item):
        if item.get_closest_marker("soak") and not config.getoption("soak"):
            return True
        since = item.get_closest_marker("since")
        return since is not None and kubernetes_minor() < since.args[0]

    config.hook.pytest_deselected(items=list(filter(is_left_out, items)))
    items[:] = [item for item in items if not is_left_out(item)]
    items[:] = in_running_order(items)
    # Each later collection would otherwise go through all that has been imported.
    gc.freeze()


def in_running_order(items):
    """Tests of the cluster mostly wait, so each runs beside others that keep the cores busy."""
    exclusive, shared, others = [], [], []
    for item in items:
        if item.get_closest_marker("exclusive"):
            # One worker takes them in turn, while the others start on what needs no cluster.
            item.add_marker(pytest.mark.xdist_group("exclusive"))
            exclusive.append(item)
        else:
            uses_cluster = "cluster" in item.fixturenames or item.path.parent.name == "cluster"
            (shared if uses_cluster else others).append(item)
    places = {item: index / len(others) for index, item in enumerate(others)}
    places |= {item: 0.35 + 0.55 * index / len(shared) for index, item in enumerate(shared)}
    return exclusive + sorted(places, key=places.get)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    report = yield
    if report.failed and call.when == "call":
        fixtures = getattr(item, "funcargs", {}).values()
        for fixture in {one.name: one for one in fixtures if isinstance(one, Namespace)}.values():
            if fixture.kube.serves("/readyz"):
                report.sections.append(
                    (fixture.name, describe_namespace(fixture.kube, fixture.name))
                )
                if fixture.cluster:
                    log = chart.Operator(fixture.cluster).log().splitlines()
                    ours = [line for line in log if fixture.name in line or "ERROR" in line]
                    report.sections.append(("operator", "\n".join(ours[-60:])))
    return report


@pytest.fixture(scope="session")
def bed():
    return Bed(state.attach(os.environ[ATTACH]))


@pytest.fixture(scope="session")
def postgres(bed):
    return bed.postgres


@pytest.fixture
def database(postgres):
    return postgres.database()


@pytest.fixture
def mysql(bed):
    return Shop.on(workers_server(bed.state))


@pytest.fixture
def bucket(bed):
    return bed.s3.bucket()


@pytest.fixture
def s3(bed):
    """A folder in the S3 server that checks signatures."""
    return seaweedfs.folder(bed.state)


@pytest.fixture
def catalog(bed):
    """A namespace in an Iceberg catalog."""
    return iceberg.namespace(bed.state)


@pytest.fixture
def topics(bed):
    return Topics(kafka.shared(bed.state))


@pytest.fixture(scope="session")
def schemas(bed):
    return Schemas(schema_registry.shared(bed.state))


@pytest.fixture
def sync(tmp_path):
    """Call it with places to get a package that copies between them with no cluster."""
    return Project(tmp_path)


@pytest.fixture
def cluster(bed, request):
    """The shared cluster. A test marked `exclusive` waits for the others to leave it."""
    alone = request.node.get_closest_marker("exclusive")
    with (bed.state.path / "cluster-users").open("a") as users:
        # Holding the gate while waiting keeps newcomers from starving an exclusive test.
        with locked(bed.state.path / "cluster-gate"):
            fcntl.flock(users, fcntl.LOCK_EX if alone else fcntl.LOCK_SH)
        yield bed.cluster


@pytest.fixture
def operator(bed, cluster):
    """The chart, installed in the shared cluster."""
    return bed.operator


@pytest.fixture
def redeploy(operator):
    """Call it with the chart's values, in a test marked `exclusive`."""
    yield operator.deploy
    operator.deploy()


@pytest.fixture
def bare_namespace(cluster):
    """A fresh namespace, for a test that does not need the operator."""
    namespace = Namespace.create(cluster.kube, cluster)
    yield namespace
    cluster.kube.call("DELETE", f"/api/v1/namespaces/{namespace.name}")


@pytest.fixture
def namespace(operator, bare_namespace):
    return bare_namespace


@pytest.fixture
def control_plane(bed, request):
    """A cluster of the test's own, with the chart's CRDs and RBAC but no node and no operator.

    Parametrize it indirectly to give other flags to the controller manager.
    """
    plane = ControlPlane.prepare(bed.state)
    plane.start(getattr(request, "param", [HOUSEKEEPING]))
    chart.install(plane.kube, {"replicaCount": 0})
    yield plane
    plane.stop()


@pytest.fixture
def rig(bed):
    """A namespace in a shared control plane with no node, served by operators of the test's own."""
    with Rig.on(shared_plane(bed.state)) as rig:
        yield rig


@pytest.fixture
def lone_rig(control_plane):
    """A rig on a control plane that nothing else uses."""
    control_plane.kube.apply(sketches.CONNECTOR)
    with Rig.on(control_plane) as rig:
        yield rig
