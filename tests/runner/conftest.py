"""Stores whose plugins are real processes. Most are shared by the tests of one worker."""

import pytest

from tests.runner.pod import Pods, Store


@pytest.fixture
def pods(tmp_path):
    pods = Pods(tmp_path)
    yield pods
    pods.clear()


@pytest.fixture
def scripted(shared_scripted, start_go, tmp_path):
    """Makes a Store whose connection is a scripted plugin's spec, each with its own process."""
    made = []

    def make(name, sdk="python", address=None, **spec):
        if sdk == "go":
            address = address or start_go()
            spec.setdefault("database", str(tmp_path / f"{name}.database"))
        address = address or shared_scripted(sdk, made.count(sdk))
        made.append(sdk)
        connection = {"journal": str(tmp_path / f"{name}.journal"), **spec}
        return Store(name, "scripted", connection, {"source": address, "destination": address})

    return make


@pytest.fixture
def postgres_store(shared_example):
    def make(database, name="db", **connection):
        login = {"host": "127.0.0.1", "port": database.port, "database": database.name}
        addresses = {
            "source": shared_example("postgres.source"),
            "destination": shared_example("postgres.destination"),
            "state": shared_example("postgres.destination", 1),
        }
        secrets = {"username": "${USER}", "password": "${PASSWORD}"}
        variables = {"USER": database.user, "PASSWORD": database.password}
        return Store(name, "postgres", login | connection, addresses, secrets, variables)

    return make


@pytest.fixture
def warehouse(postgres_store, database):
    return postgres_store(database)


@pytest.fixture
def lake(shared_example, bucket):
    addresses = {role: shared_example(f"s3.{role}") for role in ("source", "destination")}
    secrets = {"accessKeyId": "${ID}", "secretAccessKey": "${KEY}"}
    connection = {"bucket": bucket.name, "endpoint": bucket.endpoint}
    return Store("lake", "s3", connection, addresses, secrets, {"ID": "test-key", "KEY": "a/b+c"})
