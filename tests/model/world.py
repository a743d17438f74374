"""All that one history acts on. It runs the sync, and has each success judged."""

import hmac
import re
from collections import defaultdict
from dataclasses import dataclass, replace
from functools import partial
from itertools import filterfalse, product

from tests.model import oracle
from tests.model.copies import DeltaCopy, IcebergCopy, ParquetCopy, Part, PostgresCopy, select
from tests.model.manifests import HASH_KEY
from tests.model.source import VERSION
from tests.support.faults import tapped
from tests.support.project import Project


@dataclass
class Address:
    """Where a proxy sends its next connection."""

    port: int


class World:
    def __init__(self, servers, source, manifests, directory, catalog, stack):
        self.servers = servers
        self.source = source
        self.manifests = manifests
        self.stack = stack
        self.log = source.log
        self.project = Project(directory)
        self.lake = directory / "lake"
        self.lake.mkdir()
        self.catalog = catalog
        # Behind proxies, a Store keeps its address through a failover, and requests can be counted.
        self.source_address = Address(servers.source.port)
        self.stores = [
            self.behind_proxy(servers.source, self.source_address),
            self.behind_proxy(servers.target, Address(servers.target.port)),
        ]
        self.catalog_store = self.behind_proxy(catalog, Address(catalog.port))
        self.requests = 0
        self.on_request = None
        self.described = None
        # Whether plain files have been given change records.
        self.has_history = False
        # Whether a table has been asked to keep deleted rows or old versions.
        self.keeps_versions = False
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
        if output.kind == "iceberg":
            return IcebergCopy(self.catalog, (f"{self.catalog.name}_{output.name}", table))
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
        return self.manifests.package(
            self.project, self.source.tables.values(), *self.stores, self.lake, self.catalog_store
        )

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
            # The cursors have moved to another Store, so those files may hold an unknown past.
            if named := re.search(
                r"/(\w+/\w+) lacks the rows of this Transform's earlier files", note
            ):
                self.plain_files.pop(f"{named[1]}/", None)
        may_refuse = self.keeps_versions and not self.manifests.options
        if may_refuse and "migrateMode" in (result["error"] or ""):
            self.log(f"--   refused to drop versions: {result['error']}")
            self.manifests.options = {"migrateMode": "forced"}
            result = self.attempt(*flags)
            self.manifests.options = {}
        elif misfits := self.histories_named_in(result["error"] or ""):
            self.log(f"--   refused, so the user drops the table: {result['error']}")
            for copy in misfits:
                copy.drop(None)
            result = self.attempt(*flags)
        return result

    def histories_named_in(self, error):
        """A table's past may not fit a new key or type."""
        is_misfit = re.search(
            "history is kept by|its past values|rows that this run does not replace", error
        )
        return [
            copy
            for output, table, copy in self.copies()
            if is_misfit and output.rules.get("history") and table.name in error and copy.exists()
        ]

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

    def chosen(self, output, table):
        found = select(self.source.link, f"SELECT {', '.join(VERSION)} FROM {table.name}")
        return [row for row in found if self.manifests.chooses(output, row)]

    def has_deleted_rows(self):
        """In a table, where a cursor leaves them, and `verify` counts them as extra."""
        return any(
            len(copy.read()[0].rows) > len(self.chosen(output, table))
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
        values = ", ".join(f"({it.sql})::{it.type} AS {name}" for name, it in fields)
        rows = select(self.source.link, f"SELECT {values} FROM {table.name}")
        for row, name in product(rows, [name for name, it in fields if it.is_hashed]):
            if row[name] is not None:
                row[name] = hmac.new(HASH_KEY.encode(), row[name].encode(), "sha256").hexdigest()
        chooses = partial(self.manifests.chooses, output)
        types = {name: copy.type_for(it.type) for name, it in fields}
        expected = Part(table.name, types, list(filter(chooses, rows)))
        sync, is_plain = self.manifests.sync, output.kind == "parquet"
        # Plain files are added to only when there are rows.
        may_lack_files = sync == "cursor" or (output.rules.get("partitionBy") and not expected.rows)
        assert copy.exists() or (is_plain and may_lack_files), "there is no copy"
        parts = copy.read()
        if output.rules.get("history"):
            parts, expected = oracle.as_its_past_allows(*parts, expected)
        if is_plain:
            self.plain_files[str(copy)] = copy.files()
        left = [it.name for it in self.plain_files.get(str(copy), []) if it.exists()]
        assert is_plain or not left, f"the former format's files are still there: {left}"
        if sync == "cursor":
            identity = VERSION if is_plain else table.key
            past = {
                it for it in self.past[str(copy)] if chooses(dict(zip(VERSION, it, strict=True)))
            }
            oracle.mirrors_but_for_deletes(
                parts, expected, identity, past, filterfalse(chooses, rows)
            )
            return
        if sync == "replication" and is_plain:
            oracle.folds_to(parts, expected, table.key, self.manifests.is_filtered(output))
        else:
            oracle.mirrors(parts, expected)
        self.past[str(copy)] = self.versions(table)
