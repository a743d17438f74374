"""Clusters of a test's own, for what the shared one cannot be."""

import pytest

from testbed import state


@pytest.fixture
def own_state():
    with state.own() as own:
        yield own
