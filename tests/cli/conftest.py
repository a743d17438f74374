"""Fixtures for the commands that need a cluster."""

import pytest

from tests.support.cli import write
from tests.support.registry import Registry
from tests.support.workloads import BUSYBOX, catalog


@pytest.fixture
def deploy(namespace, tmp_path):
    """Call it with Transforms to apply them, and all that they refer to."""

    def apply(*transforms):
        namespace.cluster.provide(BUSYBOX)
        package = write(tmp_path / "dk.yaml", *catalog(namespace.name), *transforms)
        namespace.kubectl("dk", "apply", package, "--wait")

    return apply


@pytest.fixture
def registry(bed, monkeypatch):
    registry = Registry.of(bed.state)
    monkeypatch.setenv("DOCKER_CONFIG", str(registry.docker_config))
    return registry
