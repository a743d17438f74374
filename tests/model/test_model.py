"""After any history, a run that succeeds leaves each output as a first run would make it.

DK_MODEL_SEEDS says how many seeds run, and DK_MODEL_FIRST_SEED where they start.
Seeds take the kinds of sync and destination in turn, so `-k iceberg` picks a quarter of them.
"""

import os
import threading
from contextlib import closing

import pytest

from tests.model.history import PAIRS, play
from tests.model.mysql import MysqlServers
from tests.model.servers import Servers
from tests.support.faults import fronted

FIRST = int(os.environ.get("DK_MODEL_FIRST_SEED", "0"))
SEEDS = range(FIRST, FIRST + int(os.environ.get("DK_MODEL_SEEDS", len(PAIRS))))


@pytest.fixture(scope="session")
def servers(bed):
    with closing(Servers(bed)) as servers:
        yield servers


@pytest.fixture(scope="session")
def mysql_servers(bed):
    with closing(MysqlServers(bed)) as servers:
        yield servers


each_seed = pytest.mark.parametrize(
    "seed", SEEDS, ids=lambda it: "-".join([str(it), *PAIRS[it % len(PAIRS)]])
)


def play_aloud(seed, servers, directory, catalog):
    # pytest shows what was printed, which is the history, if the test fails.
    print(f"Seed {seed}. To run it alone:")
    print(f"DK_MODEL_FIRST_SEED={seed} DK_MODEL_SEEDS=1 pytest --soak tests/model/test_model.py")
    lock = threading.Lock()

    # SeaweedFS may accept both of two commits that come at once, which a catalog must not.
    def one_at_a_time(request):
        with lock:
            return request.forward()

    with fronted(catalog, one_at_a_time) as atomic:
        play(seed, servers, directory, atomic, print)


@each_seed
def test_a_copy_stays_true(servers, tmp_path, catalog, seed):
    play_aloud(seed, servers, tmp_path, catalog)


@pytest.mark.matrix
@each_seed
def test_a_copy_of_mysql_stays_true(mysql_servers, tmp_path, catalog, seed):
    play_aloud(seed, mysql_servers, tmp_path, catalog)
