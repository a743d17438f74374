"""Tables of 2 and 20 million rows: what a row costs in each, and what shards add."""

from collections.abc import Callable
from functools import partial

from bench import shards
from bench.data import ROWS, Cost, Source, take_turns
from bench.data_tables import MIXED
from bench.results import Results
from testbed.postgres import Database
from testbed.state import State

TIMES, MOST_GROWTH, MOST_MEBIBYTES = 10, 1.25, 200


class Copies:
    """A first copy into PostgreSQL, and then the same run with nothing changed."""

    target: Database

    def __init__(self, source: Source) -> None:
        self.source = source

    def run(self) -> Cost:
        argv = self.source.ours(self.source.database, self.target)
        return self.source.cost(argv, partial(self.source.checksum, self.target))

    def first(self) -> Cost:
        self.target = self.source.server.database()
        return self.run()

    def unchanged(self) -> Cost:
        self.target.query("VACUUM (ANALYZE)")
        ((before,),) = self.target.query("SELECT pg_current_xact_id()::xid::text::int8")
        cost = self.run()
        if self.target.query(f"SELECT 1 FROM t0 WHERE xmin::text::int8 > {before} LIMIT 1"):
            raise RuntimeError("rows that had not changed were written")
        self.source.server.admin.query(f"DROP DATABASE {self.target.name}")
        return cost


def growth(small: Source, large: Source, results: Results) -> None:
    contenders: dict[str, Callable[[], Cost]] = {}
    for size, source in (("small", small), ("large", large)):
        copies = Copies(source)
        contenders |= {
            f"{size} first copy to PostgreSQL": copies.first,
            f"{size} unchanged copy to PostgreSQL": copies.unchanged,
            f"{size} first copy to Parquet": source.to_parquet("ours"),
        }
    costs = take_turns(contenders)
    for name in (key.removeprefix("small ") for key in costs if key.startswith("small")):
        few, many, title = costs[f"small {name}"], costs[f"large {name}"], f"20 million, {name}"
        results.add(
            f"{title}, seconds / 10 of 2 million", many.seconds, TIMES * few.seconds, MOST_GROWTH
        )
        results.add(f"{title}, peak MiB / {MOST_MEBIBYTES}", many.mebibytes, MOST_MEBIBYTES, 1)


def measure(state: State, results: Results) -> None:
    small, large = Source(state, MIXED, ROWS), Source(state, MIXED, TIMES * ROWS)
    ((size,),) = large.database.query("SELECT pg_table_size('t0')")
    results.add("20 million, GB in the source table / 1", size, 1e9)
    growth(small, large, results)
    shards.measure(large, results)
