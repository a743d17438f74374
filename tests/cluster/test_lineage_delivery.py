"""How lineage events reach a backend, in good times and bad."""

import pytest

from testbed.system import wait_until
from tests.support.lineage_backend import LineageBackend
from tests.support.openlineage import validate
from tests.support.prometheus import Scrape
from tests.support.sketches import step

KEY = "s3cret-k3y"
TRACKED = {"enabled": True, "heartbeatInterval": "1h"}


@pytest.fixture
def backend():
    with LineageBackend() as backend:
        yield backend


def start(rig, backend):
    return rig.start(f"--lineage-endpoint={backend.url}", env={"DK_LINEAGE_API_KEY": KEY})


def wait_events(backend, count):
    wait_until(lambda: len(backend.accepted) >= count, f"{count} events")
    return [(one["eventType"], one["run"]["runId"]) for one in map(validate, backend.accepted)]


def test_events_carry_the_key_and_come_only_from_transforms_that_ask(rig, backend):
    rig.add(*step("quiet"), *step("copy", lineage=TRACKED | {"namespace": "finance"}))
    replica = start(rig, backend.listen())
    rig.run("quiet", 1)
    rig.run("copy", 1)
    assert [kind for kind, _ in wait_events(backend, 2)] == ["START", "COMPLETE"]
    jobs = {(one["job"]["namespace"], one["job"]["name"]) for one in backend.accepted}
    assert jobs == {("finance", "copy")}
    assert set(backend.requests) == {("/api/v1/lineage", f"Bearer {KEY}")}
    assert KEY not in replica.process.output() + replica.get("/metrics")[1]


@pytest.mark.parametrize("fault", ["down", "slow", "500"])
def test_runs_go_on_while_the_backend_fails_and_their_events_follow_in_order(rig, backend, fault):
    if fault == "slow":
        backend.answering.clear()
    if fault == "500":
        backend.status = 500
    if fault != "down":
        backend.listen()
    rig.add(*step("copy", lineage=TRACKED))
    replica = start(rig, backend)
    assert rig.run("copy", 1)["phase"] == "Succeeded"
    assert rig.run("copy", 2, succeeded=False)["phase"] == "Failed"
    rig.wait_revision("copy", 1)

    def is_backed_up():
        seen = Scrape(replica.get("/metrics")[1])
        retried = seen.total("lineage_events_total", outcome="retried")
        return retried and seen.total("lineage_queue_depth") == 4

    wait_until(is_backed_up, "four events to queue behind a retry")
    assert replica.get("/healthz")[0] == 200
    backend.status = 201
    backend.answering.set()
    if fault == "down":
        backend.listen()

    events = wait_events(backend, 4)
    first, second = events[0][1], events[-1][1]
    assert first != second
    assert events == [("START", first), ("COMPLETE", first), ("START", second), ("FAIL", second)]


def test_an_event_that_the_backend_calls_invalid_does_not_block_the_next(rig, backend):
    backend.status = 422
    rig.add(*step("copy", lineage=TRACKED))
    replica = start(rig, backend.listen())
    rig.run("copy", 1)
    dropped = 'datakit_lineage_events_total{outcome="dropped"} 2\n'
    wait_until(lambda: dropped in replica.get("/metrics")[1], "both events to be dropped")
    backend.status = 201
    rig.run("copy", 2)
    assert [kind for kind, _ in wait_events(backend, 2)] == ["START", "COMPLETE"]


def test_an_event_that_always_gets_500_does_not_block_the_next(rig, backend):
    backend.indigestible = "bad"
    rig.add(*step("bad", lineage=TRACKED | {"namespace": "n"}), *step("copy", lineage=TRACKED))
    start(rig, backend.listen())
    rig.run("bad", 1)
    rig.run("copy", 1)
    assert [kind for kind, _ in wait_events(backend, 2)] == ["START", "COMPLETE"]
    # DataHub answers 500 to an event without this facet.
    assert all("processing_engine" in one["run"]["facets"] for one in backend.accepted)


def test_a_run_keeps_its_id_when_the_operator_is_killed_under_it(rig, backend):
    rig.add(*step("copy", lineage=TRACKED))
    replica = start(rig, backend.listen())
    rig.request_run("copy")
    [(_, run_id)] = wait_events(backend, 1)
    replica.process.stop()
    rig.finish(rig.wait_job("copy", 1))
    replica.restart()
    assert wait_events(backend, 3) == [("START", run_id), ("START", run_id), ("COMPLETE", run_id)]
