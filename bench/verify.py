"""`verify` of equal rows, beside the first copy of them, and beside a tenth as many."""

from collections.abc import Callable

from bench import data_tables
from bench.data import ROWS, TURNS, Cost, Source, take_turns
from bench.data_tables import MIXED
from bench.results import Results
from testbed import seaweedfs
from testbed.state import State
from testbed.system import Argv

MOST_MIB = 150


def verification(source: Source, copy: Argv) -> Cost:
    """It exits with 0 only if all is equal, and it must have read every row to say so."""
    cost = source.cost([copy[0], "verify", *copy[2:]], lambda: source.expected)
    said = (source.directory / "log").read_text()
    if f"equal: 1 table, {source.expected[0]} rows" not in said:
        raise RuntimeError(f"verify did not compare every row:\n{said}")
    return cost


def contenders(source: Source, kind: str) -> dict[str, Callable[[], Cost]]:
    """Each verification is of the copy just before it, which is checked by other means too."""
    made: list[tuple[Argv, Callable[[], object]]] = []

    def copy() -> Cost:
        if kind == "PostgreSQL":
            target = source.server.database()
            argv = source.ours(source.database, target)
            made.append((argv, lambda: source.server.admin.query(f"DROP DATABASE {target.name}")))
            return source.cost(argv, lambda: source.checksum(target))
        folder = seaweedfs.folder(source.state)
        argv = source.ours(source.database, folder)
        made.append((argv, lambda: folder.client.delete_dir(folder.root)))
        return source.cost(argv, lambda: data_tables.in_bucket(folder, source.columns))

    def verify() -> Cost:
        argv, remove = made.pop()
        cost = verification(source, argv)
        remove()
        return cost

    return {"copy": copy, "verify": verify}


def measure(state: State, results: Results, rows: int = ROWS) -> None:
    small = Source(state, MIXED, rows)
    peaks = {}
    for kind in ("Parquet on S3", "PostgreSQL"):
        copy, verify = take_turns(contenders(small, kind), TURNS).values()
        name = f"verify of {rows:,} rows in {kind}"
        results.add(f"{name}, seconds / their first copy", verify.seconds, copy.seconds, 1.5)
        results.add(f"{name}, peak MiB / {MOST_MIB}", verify.mebibytes, MOST_MIB, 1)
        peaks[kind] = verify.mebibytes
    large = Source(state, MIXED, 10 * rows)
    for kind, peak in peaks.items():
        verify = take_turns(contenders(large, kind), 1)["verify"]
        name = f"verify of {10 * rows:,} rows in {kind}"
        results.add(f"{name}, peak MiB / a tenth as many", verify.mebibytes, peak, 1.25)
        results.add(f"{name}, peak MiB / {MOST_MIB}", verify.mebibytes, MOST_MIB, 1)
