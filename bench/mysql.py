"""MySQL to Parquet beside its own client and other readers, and its log beside Debezium."""

import subprocess
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import partial
from select import select
from statistics import median
from typing import IO

from bench import data_tables
from bench.changes import CHANGES, LOGICAL
from bench.data import ROWS, SETTINGS, TURNS, Cost, Source, take_turns
from bench.data_tables import MIXED, Checksum
from bench.results import Results, memory_mib
from testbed import seaweedfs
from testbed.mysql import Mysql, execute, mysql_program
from testbed.paths import CACHE, ROOT, existing
from testbed.postgres import Postgres
from testbed.state import State
from testbed.system import run

MEMORY_MIB, TRANSACTIONS = 150, 1000
# The table fits in memory, and Debezium may leave its connection unread while a backlog is made.
SERVER = {
    "innodb_buffer_pool_size": "2G",
    "innodb_redo_log_capacity": "2G",
    "net_write_timeout": 3600,
    # The peers read a TIMESTAMP in the zone of the server.
    "default_time_zone": "+00:00",
}
# The columns of MIXED: each one's type, its value in row n, and its digest.
COLUMNS = {
    "id bigint PRIMARY KEY": ("n", "id"),
    "customer int": ("crc32(n) DIV 40000", "customer"),
    "token char(36)": ("bin_to_uuid(unhex(md5(n)))", "ascii(md5(token)) * length(token)"),
    "status varchar(10)": (
        "elt(1 + n % 3, 'new', 'paid', 'sent')",
        "ascii(md5(status)) * length(status)",
    ),
    "email varchar(60)": (
        "concat('user', crc32(n), '@example.test')",
        "ascii(md5(email)) * length(email)",
    ),
    "note text": (
        "if(n % 5 > 0, concat('order ', md5(-n)), NULL)",
        "ascii(md5(note)) * length(note)",
    ),
    "total decimal(12,2)": ("crc32(n + 1) % 1000000 / 100", "total * 100"),
    "score double": ("crc32(n + 2) / 7e0", "floor(score)"),
    "is_gift boolean": ("n % 7 = 0", "is_gift"),
    "placed_at timestamp(6)": (
        "timestamp '2026-01-01 00:00:00' + INTERVAL n * 1000001 MICROSECOND",
        "floor(unix_timestamp(placed_at))",
    ),
}


def inserts(first: int, count: int) -> str:
    numbers = f"SELECT {first} UNION ALL SELECT n + 1 FROM numbers WHERE n < {first + count - 1}"
    values = ", ".join(value for value, _ in COLUMNS.values())
    return f"""SET cte_max_recursion_depth = {count};
        INSERT INTO t0 WITH RECURSIVE numbers (n) AS ({numbers}) SELECT {values} FROM numbers"""


class MysqlSource(Source):
    def __init__(self, state: State, rows: int) -> None:
        self.state, self.server, self.columns = state, Postgres(state, settings=SETTINGS), MIXED
        self.database, self.directory = self.server.database(), state.directory("data")
        self.tables, self.mysql = ["t0"], Mysql(state, "bench", SERVER, "8.4").database()
        self.mysql.query(f"CREATE TABLE t0 ({', '.join(COLUMNS)})")
        self.mysql.query(f"{inserts(1, rows)}; ANALYZE TABLE t0")
        self.expected = self.own_checksum()

    def own_checksum(self) -> Checksum:
        sums = (f"sum(CAST({digest} AS SIGNED) * (id % 97 + 1))" for _, digest in COLUMNS.values())
        return tuple(map(int, self.mysql.query(f"SELECT count(*), {', '.join(sums)} FROM t0")[0]))

    def contract(self, checks: dict[str, dict[str, object]]) -> list[dict[str, object]]:
        own = {"token": "string", "is_gift": "integer"}
        return [{"name": it.name, "type": own.get(it.name, it.declared)} for it in self.columns]

    def parquet(self, who: str) -> Cost:
        folder = seaweedfs.folder(self.state)
        argv = (
            self.ours(self.mysql, folder, format="parquet")
            if who == "ours"
            else self.peer(f"{who.lower()}_to_parquet", folder, source=self.mysql.url)
        )
        cost = self.cost(argv, lambda: data_tables.in_bucket(folder, self.columns))
        folder.client.delete_dir(folder.root)
        return cost

    def printed(self) -> Cost:
        to = self.mysql
        login = [
            "--host=127.0.0.1",
            f"--port={to.port}",
            f"--user={to.user}",
            f"--password={to.password}",
        ]
        argv = [str(mysql_program("mysql", "8.4")), "--no-defaults", *login, "--quick", to.name]
        start = time.monotonic()
        subprocess.run(
            [*argv, "--execute=SELECT * FROM t0"],
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            check=True,
        )
        return Cost(time.monotonic() - start, 0)

    def make_changes(self) -> None:
        """A third each of deletes, updates and inserts, all of other rows."""
        ((low, high),) = self.mysql.query("SELECT min(id), max(id) FROM t0")
        third = CHANGES // TRANSACTIONS // 3
        added = CHANGES // TRANSACTIONS - 2 * third
        with closing(self.mysql.connect()) as link:
            for number in range(TRANSACTIONS):
                gone, edited = low + number * third, low + (TRANSACTIONS + number) * third
                execute(
                    link,
                    f"""BEGIN; DELETE FROM t0 WHERE id >= {gone} AND id < {gone + third};
                        UPDATE t0 SET total = total + 1, status = 'sent'
                        WHERE id >= {edited} AND id < {edited + third};
                        {inserts(high + 1 + number * added, added)}; COMMIT""",
                )
        self.expected = self.own_checksum()


def to_parquet(source: MysqlSource, results: Results) -> None:
    contenders = {who: partial(source.parquet, who) for who in ("ours", "DuckDB", "ConnectorX")}
    costs = take_turns({**contenders, "mysql --quick": source.printed})
    ours, name = costs.pop("ours"), "MySQL to Parquet on S3"
    for peer, cost in costs.items():
        results.add(
            f"{name}, seconds / {peer}", ours.seconds, cost.seconds, 1 if cost.mebibytes else 1.3
        )
        if cost.mebibytes:
            results.add(f"{name}, peak MiB / {peer}", ours.mebibytes, cost.mebibytes)
    results.add(f"{name}, peak MiB / {MEMORY_MIB}", ours.mebibytes, MEMORY_MIB, 1)


@contextmanager
def debezium(source: MysqlSource) -> Iterator[tuple[int, IO[str], IO[str]]]:
    """Its process, input and output, once it follows the log."""
    to, jars = source.mysql, f"{existing(CACHE / 'debezium', 'testbed/setup debezium')}/*"
    run(
        [
            "javac",
            "-Xlint:all,-path",
            "-Werror",
            "-proc:none",
            "-cp",
            jars,
            "-d",
            source.directory,
            ROOT / "bench/debezium/Count.java",
        ]
    )
    settings = {
        "name": "count",
        "connector.class": "io.debezium.connector.mysql.MySqlConnector",
        "offset.storage": "org.apache.kafka.connect.storage.MemoryOffsetBackingStore",
        "schema.history.internal": "io.debezium.relational.history.MemorySchemaHistory",
        "database.hostname": "127.0.0.1",
        "database.port": to.port,
        "database.user": to.user,
        "database.password": to.password,
        "database.server.id": 7,
        "database.include.list": to.name,
        "topic.prefix": "bench",
        "snapshot.mode": "no_data",
        "include.schema.changes": "false",
        "tombstones.on.delete": "false",
        "connect.keep.alive": "false",
        # It would otherwise sleep for half a second whenever its queue is empty.
        "poll.interval.ms": 10,
    }
    argv = ["java", "-cp", f"{jars}:{source.directory}", "Count", str(CHANGES)]
    argv += [f"{name}={value}" for name, value in settings.items()]
    to.query("CREATE TABLE bell (id int AUTO_INCREMENT PRIMARY KEY)")
    with subprocess.Popen(argv, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as child:
        try:
            assert child.stdin and child.stdout
            while not select([child.stdout], [], [], 0.5)[0]:
                to.query("INSERT INTO bell () VALUES ()")
            if not child.stdout.readline().startswith("seconds"):
                raise RuntimeError("Debezium did not start")
            yield child.pid, child.stdin, child.stdout
        finally:
            child.kill()


def catch_up(source: MysqlSource, results: Results) -> None:
    argv = source.ours(source.mysql, source.database, transform=LOGICAL)

    def ours() -> Cost:
        source.database.query("VACUUM (ANALYZE)")
        return source.cost(argv, lambda: source.checksum(source.database))

    ours()
    turns = []
    with debezium(source) as (pid, go_on, answers):
        for _ in range(TURNS):
            source.make_changes()
            cost = ours()
            print(file=go_on, flush=True)
            turns.append(
                (cost, Cost(float(answers.readline().split()[1]), memory_mib(pid, "VmHWM")))
            )
    seconds, peer = (median(turn[side].seconds for turn in turns) for side in (0, 1))
    memory, theirs = (max(turn[side].mebibytes for turn in turns) for side in (0, 1))
    name = "a million changes from MySQL"
    results.add(f"{name}, seconds to PostgreSQL / Debezium's to read", seconds, peer, 0.5)
    results.add(f"{name}, peak MiB / Debezium", memory, theirs)
    results.add(f"{name}, peak MiB / {MEMORY_MIB}", memory, MEMORY_MIB, 1)


def measure(state: State, results: Results) -> None:
    to_parquet(MysqlSource(state, ROWS), results)
    catch_up(MysqlSource(state, CHANGES), results)
