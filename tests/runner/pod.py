"""What a workload pod is to the runner, made of processes on loopback."""

import json
import subprocess
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path

from testbed.paths import program
from testbed.system import environment, wait_until

TRANSFORM = "team/copy"


@dataclass
class Store:
    """`addresses` has a plugin for each role that is not built in, and `variables` the Secret."""

    name: str
    type: str
    connection: dict
    addresses: dict = field(default_factory=dict)
    secrets: dict = field(default_factory=dict)
    variables: dict = field(default_factory=dict)

    def data(self, table=None, **fields):
        """A DataSet in this Store. An output takes the input in its position unless told."""
        name = (table or fields.get("prefix") or "").strip("/").split(".")[-1]
        return {"dataset": name, "store": self, **({"table": table} if table else {}), **fields}

    def held_in(self):
        return {name: f"SECRET_{self.name}_{name}" for name in self.variables}

    def access(self):
        shared = {"name": self.name, "connection": self.connection, "secrets": self.secrets}
        return shared | {"connector": self.type, "type": self.type, "variables": self.held_in()}

    def journal(self, *events):
        """What a scripted plugin has noted."""
        path = Path(self.connection["journal"])
        lines = path.read_text().split("\n")[:-1] if path.exists() else []
        return [it for it in map(json.loads, lines) if not events or it["event"] in events]

    def written(self):
        """The messages that a scripted destination has had, in brief."""
        entries = self.journal("migrate", "insert", "delete", "stale")
        return [f"{entry['event']} {entry['table']}" for entry in entries]

    def ids(self):
        return [int(row["id"]) for entry in self.journal("insert") for row in entry["rows"]]


@dataclass
class Run:
    process: subprocess.Popen
    directory: Path

    @property
    def log(self):
        return (self.directory / "log").read_text()

    @property
    def output(self):
        return (self.directory / "output").read_text()

    @property
    def report(self):
        self.process.wait(timeout=120)
        return json.loads((self.directory / "report").read_text())

    def succeeds(self):
        report = self.report
        assert self.process.returncode == 0 and "error" not in report, self.log
        return report

    def fails(self):
        """The error. A failed run must give the operator nothing to advance a revision by."""
        report = self.report
        assert self.process.returncode == 1 and list(report) == ["error"], self.log
        return report["error"]

    def until(self, probe, what):
        wait_until(lambda: probe() or self.process.poll() is not None, what, timeout=60)
        assert self.process.poll() is None, self.log


class Pods:
    def __init__(self, directory):
        self.directory, self.numbers, self.runs = directory, count(), []

    def start(self, argv, spec, env=None):
        directory = self.directory / f"run-{next(self.numbers)}"
        directory.mkdir()
        (directory / "run.json").write_text(json.dumps(spec))
        argv = [program("datakit-runner"), *argv, "--spec", "run.json", "--report", "report"]
        with (directory / "log").open("w") as log, (directory / "output").open("w") as output:
            process = subprocess.Popen(
                argv, cwd=directory, env=environment(env), stdout=output, stderr=log
            )
        self.runs.append(Run(process, directory))
        return self.runs[-1]

    def run(self, argv, inputs, outputs, *, state=None, shards=1, env=None, options=None, **top):
        """Start the runner with the spec and the environment that the operator would give it."""
        used = [data["store"] for data in inputs + outputs] + ([state] if state else [])
        stores = list({store.name: store for store in used}.values())

        def endpoint(store, role):
            container, address = f"{role}-{store.name}", store.addresses[role]
            role = "source" if role == "source" else "destination"
            index = stores.index(store)
            return {"container": container, "role": role, "store": index, "address": address}

        def listed(datasets):
            return [data | {"store": stores.index(data["store"])} for data in datasets]

        routed = [{"sources": [min(n, len(inputs) - 1)]} | data for n, data in enumerate(outputs)]
        spec = {
            "format": 1,
            "transform": TRANSFORM,
            "runtime": "cloudquery",
            "stores": [store.access() for store in stores],
            "inputs": listed(inputs),
            "outputs": listed(routed if inputs else outputs),
        } | top
        if spec["runtime"] == "cloudquery":
            plugins = [
                endpoint(store, role)
                for role, datasets in (("source", inputs), ("destination", outputs))
                for store in stores
                if role in store.addresses and any(data["store"] is store for data in datasets)
            ]
            spec["sync"] = {"plugins": plugins, "shards": shards, "options": options or {}}
            spec["sync"]["state"] = state and endpoint(state, "state")
        secrets = {
            held_in: store.variables[name]
            for store in stores
            for name, held_in in store.held_in().items()
        }
        return self.start(argv, spec, {"DK_RUN_ID": "copy-1", **secrets, **(env or {})})

    def sync(self, inputs, outputs, **settings):
        return self.run(["sync"], inputs, outputs, **settings)

    def copy(self, source, destination, table="users", **settings):
        return self.sync([source.data(table)], [destination.data(table)], **settings)

    def clear(self):
        for run in self.runs:
            run.process.kill()
            run.process.wait()
