"""After any history, a run that succeeds leaves each output as a first run would make it.

DK_MODEL_SEEDS says how many seeds run, and DK_MODEL_FIRST_SEED where they start.
"""

import os
from contextlib import closing

import pytest

from tests.model.history import PAIRS, play
from tests.model.servers import Servers

FIRST = int(os.environ.get("DK_MODEL_FIRST_SEED", "0"))
SEEDS = range(FIRST, FIRST + int(os.environ.get("DK_MODEL_SEEDS", len(PAIRS))))


@pytest.fixture(scope="session")
def servers(bed):
    with closing(Servers(bed)) as servers:
        yield servers


@pytest.mark.parametrize("seed", SEEDS, ids=lambda it: "-".join([str(it), *PAIRS[it % len(PAIRS)]]))
def test_a_copy_stays_true(servers, tmp_path, seed):
    # pytest shows what was printed, which is the history, if the test fails.
    print(f"Seed {seed}. To run it alone:")
    print(f"DK_MODEL_FIRST_SEED={seed} DK_MODEL_SEEDS=1 pytest tests/model/test_model.py")
    play(seed, servers, tmp_path, print)
