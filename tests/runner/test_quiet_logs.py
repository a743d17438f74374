"""What a stream reports of a log that has nothing new."""

import json
import re

import pytest

from tests.runner.pod import Store
from tests.runner.test_abandoned_slots import store
from tests.support.project import tables
from tests.support.replication import own_server, replicable, slots


@pytest.fixture
def postgres_log(bed):
    source = replicable(own_server(bed.state))
    source.query("CREATE TABLE t (id int PRIMARY KEY); INSERT INTO t VALUES (1)")
    yield store("source", source).data("t"), {"replication": "logical"}
    for slot in slots(source):
        source.query("SELECT pg_drop_replication_slot(%s)", slot.name)


@pytest.fixture
def kafka_log(topics):
    topic = topics.create(1)
    topics.send(topic, {"id": 1})
    source = Store("source", "kafka", {"brokers": topics.broker.address})
    return source.data(topic=topic, dataset="events", format="json"), {}


def last_report(run):
    return json.loads(["{}", *re.findall("^dk-commits (.*)\n", run.log, re.MULTILINE)][-1])


@pytest.mark.parametrize("log", ["postgres_log", "kafka_log"])
def test_a_worker_that_starts_on_a_quiet_log_is_up_to_date(request, pods, database, log):
    source, options = request.getfixturevalue(log)
    route = [source], [store("target", database).data("t")]
    for _ in range(2):
        run = pods.sync(*route, streaming=True, options=options | {"incremental": True})
        run.until(lambda: "t" in tables(database), "the first copy")
        run.until(lambda run=run: "syncedAt" in last_report(run), "a report")
        run.process.terminate()
        run.succeeds()
    assert last_report(run)["changes"] == {"t": 1}
