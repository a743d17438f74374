"""One Transform's slots, when laptops and clusters run it against one database."""

import json

import pytest

from tests.data.test_replication import LOGICAL, server, source
from tests.runner.conftest import pods
from tests.runner.pod import Store
from tests.support.project import at, rows
from tests.support.replication import slots

__all__ = ["pods", "server", "source"]


@pytest.fixture
def cluster(pods, source):
    """Runs the sync of `t` as a pod does, under the names that `sync` gives."""

    def store(name, database):
        login = {"host": "127.0.0.1", "port": database.port, "database": database.name}
        login |= {"username": database.user, "password": database.password}
        return Store(name, "postgres", login)

    def run(target, store_uid="first", command="sync"):
        ends = [store("store1", source).data("t")], [store("store2", target).data("t")]
        options = LOGICAL | {"incremental": True}
        env = {"DK_STORE_UID": store_uid}
        return pods.run([command], *ends, options=options, env=env, transform="default/copy")

    return run


def names(source):
    return sorted(slot.name for slot in slots(source))


def test_no_run_disturbs_anothers_slot(sync, cluster, postgres, source):
    targets = [postgres.database() for _ in range(4)]
    laptops = [sync(at(source, "t"), at(target, "t"), **LOGICAL) for target in targets[2:]]
    cluster(targets[0]).succeeds()
    (first,) = names(source)
    assert f"the slot {first} serves another" in str(cluster(targets[1], "second").succeeds())
    said = [laptop.notes() for laptop in laptops]
    own = [name for name in names(source) if any(f"the slot {name} stays" in it for it in said)]
    assert len(names(source)) == 4 and len(own) == 2 and "kubectl dk reset" in said[0]

    source.query("DELETE FROM t WHERE id = 1")
    assert [laptop.succeeds()["rows"] for laptop in laptops] == [1, 1]
    for target, store_uid in zip(targets, ("first", "second"), strict=False):
        assert "copied again" not in str(cluster(target, store_uid).succeeds())
    assert all(rows(target, "t") == rows(source, "t") for target in targets)

    before = names(source)
    for laptop in laptops:
        laptop.reset()
    assert names(source) == [name for name in before if name not in own]
    assert cluster(targets[1], "second", "reset").process.wait() == 0
    assert names(source) == [first]


def test_a_laptop_that_shares_the_position_shares_the_slot(sync, cluster, source, target):
    cluster(target).succeeds()
    before = names(source)
    laptop = sync(at(source, "t"), at(target, "t"), **LOGICAL)
    source.query("DELETE FROM t WHERE id = 1")
    assert laptop.succeeds()["rows"] == 1 and names(source) == before
    assert f"dropped the slot {before[0]}" in laptop.reset() and not names(source)


def test_a_laptop_leaves_a_slot_that_another_has_taken(sync, cluster, postgres, source, target):
    cluster(target).succeeds()
    other = postgres.database()
    cluster(other).succeeds()
    (taken,) = names(source)
    source.query("DELETE FROM t WHERE id = 1")
    laptop = sync(at(source, "t"), at(target, "t"), **LOGICAL)
    assert "copied again" in laptop.notes() and rows(target, "t") == rows(source, "t")
    laptop.reset()
    assert names(source) == [taken] and "copied again" not in str(cluster(other).succeeds())
    assert rows(other, "t") == rows(source, "t")


def test_the_grant_that_a_publication_needs_is_named(sync, source, target):
    source.query(f"REVOKE CREATE ON DATABASE {source.name} FROM {source.user}")
    copy = sync(at(source, "t"), at(target, "t"), **LOGICAL)
    grant = f"GRANT CREATE ON DATABASE {source.name} TO {source.user}"
    assert grant in copy.fails()
    checked = json.loads(copy.start("check", "store1", "-ojson").communicate()[0])
    assert "grant it CREATE on the database" in checked[0]["message"]
    source.query(grant)
    copy.succeeds()
