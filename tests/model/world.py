"""All that one history acts on. It runs the sync, and has each success judged."""

import re
from collections import defaultdict
from dataclasses import dataclass, replace

from tests.model import oracle
from tests.model.copies import DeltaCopy, ParquetCopy, Part, PostgresCopy, select
from tests.model.source import VERSION
from tests.support.faults import tapped
from tests.support.project import Project


@dataclass
class Address:
    """Where a proxy sends its next connection."""

    port: int


class World:
    def __init__(self, servers, source, manifests, directory, stack):
        self.servers = servers
        self.source = source
        self.manifests = manifests
        self.stack = stack
        self.log = source.log
        self.project = Project(directory)
        self.lake = directory / "lake"
        self.lake.mkdir()
        # Behind proxies, a Store keeps its address through a failover, and requests can be counted.
        self.source_address = Address(servers.source.port)
        self.stores = [
            self.behind_proxy(servers.source, self.source_address),
            self.behind_proxy(servers.target, Address(servers.target.port)),
        ]
        self.requests = 0
        self.on_request = None
        self.described = None
        # Whether plain files have been given change records.
        self.has_history = False
        # For each copy, the versions of rows that runs may have put there.
        self.past = defaultdict(set)
        # For each copy, the files that it had when it was last plain Parquet.
        self.plain_files = {}
        # For each copy that was right and has not been harmed since, its kind and its table.
        self.intact = {}

    def behind_proxy(self, database, address):
        def on_data(_, is_request):
            self.requests += is_request
            if is_request and (on_request := self.on_request):
                on_request()

        return replace(database, port=self.stack.enter_context(tapped(address, on_data)).port)

    def copy(self, output, table):
        if output.kind == "postgres":
            return PostgresCopy(self.servers.target_link, f"{output.name}.{table}")
        kind = DeltaCopy if output.kind == "delta" else ParquetCopy
        return kind(self.lake / output.name / table)

    def copies(self):
        return [
            (output, table, self.copy(output, table.name))
            for output in self.manifests.outputs
            for table in self.source.tables.values()
        ]

    def package(self):
        if self.described != str(self.manifests):
            self.described = str(self.manifests)
            self.log(f"-- manifests: {self.described}")
        return self.manifests.package(self.project, *self.stores, self.lake)

    def command(self, *words):
        """The exit code of `kubectl dk`, and all that it printed."""
        package = self.package()
        self.log(f"$ kubectl dk {' '.join(words)}")
        process = package.start(*words)
        output, errors = process.communicate(timeout=240)
        return process.returncode, output + errors

    def start(self, *flags):
        package = self.package()
        self.log(f"$ kubectl dk run {' '.join(flags)}")
        for _, table, copy in self.copies():
            self.past[str(copy)] |= self.versions(table)
        if self.manifests.sync == "replication":
            self.has_history |= any(it.kind == "parquet" for it in self.manifests.outputs)
        self.requests = 0
        return package, package.start("run", package.name, "-ojson", *flags)

    def attempt(self, *flags):
        package, process = self.start(*flags)
        result = package.run(process)
        for note in result["notes"]:
            self.log(f"--   {note}")
        return result

    def run(self):
        result = self.attempt()
        if result["error"]:
            return self.settle(result["error"])
        return self.judge(result)

    def reload(self, *tables):
        for _, table, copy in self.copies():
            if table.name in tables or not tables:
                self.past[str(copy)].clear()
        result = self.attempt("--reload", *tables)
        if result["error"] and tables:
            return self.settle(result["error"])
        return self.judge(result)

    def settle(self, error):
        """A run may refuse only to drop a past that the source cannot give again."""
        self.log(f"--   refused: {error}")
        assert self.has_history, f"the run failed: {error}"
        advice = re.search(r"kubectl dk (run [\w -]*--reload|reset)", error)
        assert advice, f"the refusal names no command: {error}"
        if advice[1] != "reset":
            return self.reload()
        self.reset()
        return self.judge(self.attempt())

    def reset(self):
        code, said = self.command("reset", "copy")
        assert code == 0, f"reset failed: {said}"

    def verify(self, expected, *flags):
        code, said = self.command("verify", "copy", *flags)
        # Change records cannot be verified if a key changed and a large value was not sent.
        is_excused = (code, expected) == (3, 0) and any(
            row.get("_dk_operation") == "insert" and row["_dk_unchanged"] not in (None, "[]")
            for *_, copy in self.copies()
            for part in copy.read()
            for row in part.rows
        )
        assert code == expected or is_excused, f"verify exited {code}, not {expected}: {said}"
        return said

    def has_deleted_rows(self):
        """In a table, where a cursor leaves them, and `verify` counts them as extra."""
        return any(
            len(copy.read()[0].rows) > len(self.source.keys(table))
            for output, table, copy in self.copies()
            if output.kind != "parquet"
        )

    def versions(self, table):
        return set(self.source.link.execute(f"SELECT {', '.join(VERSION)} FROM {table.name}"))

    def judge(self, result):
        assert result["phase"] == "Succeeded", f"the run failed: {result['error']}"
        self.compare()
        for output in self.manifests.outputs:
            for name, (kind, table) in self.intact.items():
                copy = self.copy(replace(output, kind=kind), table)
                is_ours = str(copy) == name and (kind == "postgres") == (output.kind == "postgres")
                if is_ours and table not in self.source.tables:
                    assert copy.exists(), f"{copy} went when its table left the source"
                    assert table in "".join(result["notes"]), f"no note says that {table} has left"
        return result

    def compare(self):
        for output, table, copy in self.copies():
            try:
                self.compare_one(output, table, copy)
            except AssertionError as error:
                error.add_note(f"in {output.kind} {copy}")
                raise
            self.intact[str(copy)] = (output.kind, table.name)

    def compare_one(self, output, table, copy):
        fields = output.fields(table).items()
        values = ", ".join(f"{it.column.name}::{it.type} AS {name}" for name, it in fields)
        expected = Part(
            table.name,
            {name: copy.type_for(it.type) for name, it in fields},
            select(self.source.link, f"SELECT {values} FROM {table.name}"),
        )
        sync, is_plain = self.manifests.sync, output.kind == "parquet"
        # Plain files are added to only when there are rows.
        assert copy.exists() or (is_plain and sync == "cursor"), "there is no copy"
        parts = copy.read()
        if is_plain:
            self.plain_files[str(copy)] = copy.files()
        left = [it.name for it in self.plain_files.get(str(copy), []) if it.exists()]
        assert is_plain or not left, f"the former format's files are still there: {left}"
        if sync == "cursor":
            identity = VERSION if is_plain else table.key
            oracle.mirrors_but_for_deletes(parts, expected, identity, self.past[str(copy)])
            return
        if sync == "replication" and is_plain:
            oracle.folds_to(parts, expected, table.key)
        else:
            oracle.mirrors(parts, expected)
        self.past[str(copy)] = self.versions(table)
