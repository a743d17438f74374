"""Packages for the built-in connectors, run as a user does: with `kubectl dk run --from`."""

import io
import json
import subprocess
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path

import pyarrow as pa
from pyarrow import parquet

from testbed import azure, iceberg, seaweedfs
from testbed.mysql import MysqlDatabase
from testbed.paths import program
from testbed.postgres import Database
from testbed.s3 import CREDENTIALS, Bucket
from testbed.system import environment
from tests.support.cli import write
from tests.support.objects import datakit
from tests.support.topics import Topics


@dataclass
class Place:
    """A DataSet, and what its Store is made from. `plugin` is the address of one for its role."""

    server: object
    spec: dict
    connection: dict = field(default_factory=dict)
    plugin: str | None = None


def at(server, table=None, *, connection=None, plugin=None, schema=None, **spec):
    """`schema` may be written as "id integer, name string"."""
    if isinstance(schema, str):
        columns = (column.split(" ", 1) for column in schema.split(", "))
        schema = [{"name": name, "type": type_} for name, type_ in columns]
    spec |= {key: value for key, value in {"table": table, "schema": schema}.items() if value}
    if not isinstance(server, Database | MysqlDatabase | Topics) and not table:
        spec.setdefault("prefix", server.name if isinstance(server, iceberg.Namespace) else "p/")
    return Place(server, spec, connection or {}, plugin)


def settings(server):
    """A Connector's type, a Store's connection, and the values of its secrets."""
    keys = dict(zip(("accessKeyId", "secretAccessKey"), CREDENTIALS.values(), strict=True))
    match server:
        case Database(port, name, user, password) | MysqlDatabase(port, name, user, password):
            connection = {"host": "127.0.0.1", "port": port, "database": name, "username": user}
            type_ = "postgres" if isinstance(server, Database) else "mysql"
            return type_, connection, {"password": password}
        case Topics():
            return "kafka", {"brokers": server.broker.address}, {}
        case Path():
            return "file", {"path": str(server)}, {}
        case seaweedfs.Folder():
            connection = {"bucket": seaweedfs.BUCKET, "endpoint": server.endpoint}
            return "s3", connection | {"path": server.path}, keys
        case iceberg.Namespace():
            return "s3", server.connection, keys
        case Bucket():
            return "s3", {"bucket": server.name, "endpoint": server.endpoint}, keys
        case azure.Container():
            connection = {"storage_account": azure.ACCOUNT, "container": server.name}
            return "azblob", connection | {"endpoint": server.endpoint}, {"account_key": azure.KEY}
    return server


@dataclass
class Package:
    path: Path
    env: dict
    flags: list
    name: str

    def start(self, *words, **options):
        argv = [program("kubectl-dk"), *(words or ["run", "-ojson"]), "--from", self.path]
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True} | options
        return subprocess.Popen([*argv, *self.flags], env=environment(self.env), **options)

    def run(self, process=None):
        process = process or self.start()
        output, errors = process.communicate(timeout=240)
        assert output, errors
        (result,) = json.loads(output)
        assert process.returncode == (1 if result["error"] else 0), errors
        return result

    def succeeds(self, process=None):
        result = self.run(process)
        assert result["phase"] == "Succeeded", result["error"]
        return result

    def fails(self, process=None):
        result = self.run(process)
        assert result["phase"] == "Failed", result
        return result["error"]

    def reset(self):
        output, errors = self.start("reset", self.name).communicate(timeout=240)
        assert not errors, errors
        return output

    @contextmanager
    def streaming(self):
        """Runs it until the block ends, and then stops it as Ctrl-C does, if it is still there."""
        with (self.path / "stream.log").open("a") as log:
            process = self.start("run", self.name, stdout=log, stderr=log)
        try:
            yield process
        except BaseException as error:
            error.add_note(self.log()[-3000:])
            raise
        finally:
            process.terminate()
            process.wait(timeout=60)

    def log(self):
        return (self.path / "stream.log").read_text()

    def notes(self):
        return "\n".join(self.succeeds()["notes"])


class Project:
    def __init__(self, directory):
        self.directory, self.numbers = directory, count()

    def __call__(self, inputs, outputs, name="copy", mode="batch", **options):
        """A package with one sync. Each side is a place or a list of them."""
        stores, objects, env, flags, spec = [], [], {}, [], {}
        for side, role, places in (
            ("inputs", "source", inputs),
            ("outputs", "destination", outputs),
        ):
            for index, place in enumerate(places if isinstance(places, list) else [places]):
                store = (place.server, place.connection, place.plugin)
                if store not in stores:
                    stores.append(store)
                    objects += self.store(f"store{len(stores)}", place, role, env, flags)
                dataset, store = f"{side}-{index}", f"store{stores.index(store) + 1}"
                objects.append(datakit("DataSet", dataset, store=store, **place.spec))
                spec.setdefault(side, []).append({"dataset": dataset})
        spec |= {"mode": mode} if mode != "batch" else {}
        objects.append(datakit("Transform", name, runtime="cloudquery", cloudquery=options, **spec))
        env["XDG_STATE_HOME"] = str(self.directory / "state")
        path = self.directory / f"package-{next(self.numbers)}"
        return Package(write(path / "dk.yaml", *objects).parent, env, flags, name)

    def store(self, name, place, role, env, flags):
        type_, connection, values = settings(place.server)
        connector = {"provider": name, "type": type_, "capabilities": ["source", "destination"]}
        if place.plugin:
            connector["plugin"] = {role: "example.test/plugin:1"}
            flags += ["--plugin", f"{name}={place.plugin}"]
        env |= {f"{name}_{key}": value for key, value in values.items()}
        secrets = {key: f"${{{name}_{key}}}" for key in values if key not in place.connection}
        store = {"connector": name, "connection": connection | place.connection, "secrets": secrets}
        return [datakit("Connector", name, **connector), datakit("Store", name, **store)]


def as_parquet(columns, **options):
    sink = io.BytesIO()
    parquet.write_table(pa.table(columns), sink, **options)
    return sink.getvalue()


def put(directory, name, content):
    """A dictionary of columns is saved as Parquet."""
    content = as_parquet(content) if isinstance(content, dict | pa.Table) else content
    path = directory / name
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def files(directory):
    return sorted(path for path in directory.rglob("*") if path.is_file())


def rows(database, table, columns=None):
    """Sorted. Unless they are named, all columns but the two that a sync adds, as text."""
    names = (f'"{name}"::text' for name in types(database, table))
    return sorted(database.query(f"SELECT {columns or ', '.join(names)} FROM {table}"), key=repr)


def types(database, table):
    return dict(
        database.query(
            """SELECT attname, format_type(atttypid, atttypmod) FROM pg_attribute
               WHERE attrelid = %s::regclass AND attnum > 0 AND NOT attisdropped
                 AND attname NOT IN ('_cq_sync_time', '_cq_source_name') ORDER BY attnum""",
            table,
        )
    )


def tables(database):
    """All but the record of the columns that were written, which every sync keeps."""
    found = database.query("SELECT tablename FROM pg_tables WHERE schemaname = 'public'")
    return sorted(name for (name,) in found if not name.startswith("dk_state_columns_"))
