"""Manifests for tests of the controller, to which it does not matter what a Transform computes."""

from collections.abc import Iterable

from testbed.kube import Object
from tests.support import workloads
from tests.support.objects import datakit

PREFIX = "datakit.infoblox.dev/"
CONNECTOR = workloads.connector("sketch", "sketch")


def daily(**fields) -> Object:
    """A schedule with slots to backfill, and none that could fall due during a test."""
    return {"policy": "schedule", "schedule": {"cron": "@daily", "suspend": True, **fields}}


def store(name: str = "main", **spec) -> Object:
    return datakit("Store", name, **{"connector": "sketch", "connection": {"at": name}, **spec})


def dataset(name: str, **spec) -> Object:
    return datakit("DataSet", name, **{"store": "main", "table": name, **spec})


def transform(name: str, reads: Iterable[str] = ("source",), **spec) -> Object:
    """It writes the DataSet of its own name and runs on request. None removes a field."""
    return workloads.transform(name, list(reads), [name], **workloads.shell("true") | spec)


def step(name: str, reads: Iterable[str] = ("source",), **spec) -> list[Object]:
    """A Transform and its output."""
    return [dataset(name), transform(name, reads, **spec)]


def annotations(values: dict[str, str]) -> Object:
    """The patch that sets some of the operator's annotations."""
    return {"metadata": {"annotations": {PREFIX + key: value for key, value in values.items()}}}
