"""Which replication slots a watcher drops, once the operator says that they are due."""

import pytest

from tests.runner.pod import Store
from tests.support.project import settings
from tests.support.replication import own_server, replicable, slots

OURS = "uid-of-our-store"


@pytest.fixture
def source(bed):
    database = replicable(own_server(bed.state))
    database.query("CREATE TABLE t (id int PRIMARY KEY); INSERT INTO t VALUES (1)")
    yield database
    for slot in slots(database):
        database.query("SELECT pg_drop_replication_slot(%s)", slot.name)


def store(name, database):
    type_, connection, secrets = settings(database)
    return Store(name, type_, connection, secrets=secrets)


@pytest.fixture
def replicate(pods, source, database):
    def replicate(uid=OURS, **top):
        options = {"replication": "logical", "incremental": True}
        env = {"DK_STORE_UID": uid} if uid else {}
        ends = store("source", source), store("target", database)
        return pods.copy(*ends, "t", options=options, env=env, **top)

    return replicate


@pytest.fixture
def look(pods, source):
    """One report of a watcher that is told this of the one slot."""

    def look(**unclaimed):
        (slot,) = slots(source)
        told = {"lags": {}, "storeUid": OURS, "unclaimed": {slot.name: unclaimed}}
        told |= {"mustReport": True}
        spec = {"format": 1, "transform": "a/b", "runtime": "cloudquery", "outputs": []}
        spec |= {"stores": [store("s", source).access()], "sync": {"plugins": [], "shards": 1}}
        spec |= {"inputs": [], "watch": {"datasets": [], "slots": told}}
        return pods.start(["watch"], spec).succeeds()["watch"]

    return look


def position(source):
    query = """SELECT (confirmed_flush_lsn - '0/0')::int8 FROM pg_replication_slots
               WHERE database = current_database()"""
    return source.query(query)[0][0]


def publications(source):
    return [name for (name,) in source.query("SELECT pubname FROM pg_publication")]


def test_a_slot_goes_with_its_publication_once_it_is_due(source, replicate, look):
    replicate().succeeds()
    (name,) = publications(source)
    assert look()["idleSlots"] == {name: position(source)}
    assert "droppedSlots" not in look(position=position(source))
    assert look(position=position(source), isDue=True)["droppedSlots"] == [name]
    assert slots(source) == [] and publications(source) == []


@pytest.mark.parametrize("uid", [None, "uid-of-another-store"])
def test_a_slot_that_this_store_has_not_signed_stays(source, replicate, look, uid):
    replicate(uid).succeeds()
    assert "droppedSlots" not in look(position=position(source), isDue=True)
    assert len(slots(source)) == len(publications(source)) == 1


def test_a_slot_that_is_being_read_or_has_been_stays(source, replicate, look):
    replicate().succeeds()
    before = position(source)
    source.query("INSERT INTO t VALUES (2)")
    replicate().succeeds()
    (name,) = publications(source)
    assert look(position=before, isDue=True)["idleSlots"] == {name: position(source)}

    stream = replicate(streaming=True)
    stream.until(lambda: slots(source)[0].is_active, "the stream")
    assert look(position=position(source), isDue=True)["idleSlots"] == {name: None}
    stream.process.terminate()
    stream.succeeds()
    assert len(slots(source)) == len(publications(source)) == 1


def test_a_slot_that_may_not_be_dropped_keeps_its_publication(bed, source, replicate, look):
    replicate().succeeds()
    admin = own_server(bed.state).admin
    admin.query(f"ALTER USER {source.user} NOREPLICATION")
    report = look(position=position(source), isDue=True)
    admin.query(f"ALTER USER {source.user} REPLICATION")
    assert "cannot drop the slot dk_" in report["slotError"] and report["slots"]
    assert len(slots(source)) == len(publications(source)) == 1
