"""MySQL or MariaDB on loopback, with a row log and GTIDs."""

import getpass
import os
import secrets
import shutil
from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pymysql
from pymysql.constants import CLIENT

from testbed.paths import CACHE, existing
from testbed.state import State
from testbed.system import free_port, run, wait_until

Settings = Mapping[str, object]

# A version from conda-forge, or `mariadb` for Debian's.
VERSION = os.environ.get("DK_MYSQL") or "8.4"
SETTINGS = {
    "bind_address": "127.0.0.1",
    "skip_name_resolve": "ON",
    "max_connections": 300,
    "max_allowed_packet": "256M",
    "character_set_server": "utf8mb4",
    "log_bin": "binlog",
    "relay_log": "relay",
    "binlog_format": "ROW",
    "log_slave_updates": "ON",
    "sync_binlog": 0,
    "innodb_flush_log_at_trx_commit": 0,
    "innodb_doublewrite": "OFF",
    "performance_schema": "OFF",
    # So that a reader which trusts the session's zone is found out.
    "default_time_zone": "+05:30",
}
IN_MYSQL = {"gtid_mode": "ON", "enforce_gtid_consistency": "ON", "mysqlx": "OFF"}


@dataclass(frozen=True)
class MysqlDatabase:
    port: int
    name: str
    user: str
    password: str

    @property
    def url(self) -> str:
        return f"mysql://{self.user}:{self.password}@127.0.0.1:{self.port}/{self.name}"

    def connect(self) -> "pymysql.Connection[pymysql.cursors.Cursor]":
        """In UTC, and as lenient as an old application."""
        return pymysql.connect(
            host="127.0.0.1",
            port=self.port,
            user=self.user,
            password=self.password,
            database=self.name,
            autocommit=True,
            client_flag=CLIENT.MULTI_STATEMENTS,
            max_allowed_packet=1 << 28,
            init_command="SET time_zone = '+00:00', sql_mode = ''",
        )

    def query(self, statements: str, *values: Any) -> list[tuple[Any, ...]]:
        """Run SQL in a session of its own, and return the last statement's rows."""
        with closing(self.connect()) as link:
            return execute(link, statements, *values)


def execute(
    link: "pymysql.Connection[pymysql.cursors.Cursor]", statements: str, *values: Any
) -> list[tuple[Any, ...]]:
    cursor = link.cursor()
    cursor.execute(statements, values or None)
    while True:
        rows = list(cursor.fetchall())
        if not cursor.nextset():
            return rows


def mysql_program(name: str, version: str = VERSION) -> Path:
    directory = CACHE / f"tools/mysql-server-{version}"
    return existing(directory / "bin" / name, f"testbed/setup mysql-{version}")


def command(version: str, data: Path) -> list[str]:
    is_mariadb = version == "mariadb"
    server = Path("/usr/sbin/mariadbd") if is_mariadb else mysql_program("mysqld", version)
    redo = "innodb_log_file_size" if is_mariadb else "innodb_redo_log_capacity"
    place = [f"--user={getpass.getuser()}", f"--datadir={data}", f"--{redo}=16M"]
    return [str(existing(server, f"testbed/setup mysql-{version}")), "--no-defaults", *place]


def initialize(state: State, version: str) -> str:
    """It takes seconds, so every server starts from a copy."""
    data = state.directory("mysql-template") / "data"
    server, *options = command(version, data)
    if version == "mariadb":
        run(["mariadb-install-db", *options, "--skip-test-db", "--skip-name-resolve"])
    else:
        run([server, *options, "--initialize-insecure", "--innodb_doublewrite=OFF"])
        (data / "auto.cnf").unlink()
    return str(data)


def start(state: State, settings: Settings, version: str) -> tuple[str, int, str]:
    home, port, password = state.directory("mysql"), free_port(), secrets.token_hex(12)
    template = state.once(f"mysql-template-{version}", lambda: initialize(state, version))
    shutil.copytree(template, home / "data")
    (home / "init.sql").write_text(
        "SET sql_log_bin = 0;\nALTER USER root@localhost ACCOUNT LOCK;\n"
        f"CREATE USER IF NOT EXISTS admin IDENTIFIED BY '{password}';\n"
        "GRANT ALL ON *.* TO admin WITH GRANT OPTION;\n"
    )
    own = {"port": port, "server_id": port, "socket": "socket", "init_file": home / "init.sql"}
    chosen = {**SETTINGS, **({} if version == "mariadb" else IN_MYSQL), **own, **settings}
    flags = [f"--{name}={value}" for name, value in chosen.items()]
    state.spawn(home.name, [*command(version, home / "data"), *flags, f"--tmpdir={home}"], cwd=home)
    state.wait_ready(home.name, lambda: is_ready(MysqlDatabase(port, "mysql", "admin", password)))
    return home.name, port, password


def is_ready(database: MysqlDatabase) -> bool:
    try:
        return bool(database.query("SELECT 1"))
    except pymysql.OperationalError:
        return False


class Mysql:
    """The run's one server of that name and version, started on first use."""

    def __init__(
        self, state: State, name: str = "", settings: Settings | None = None, version: str = VERSION
    ) -> None:
        key = f"mysql-{name}-version-{version}"
        self.process, port, password = state.once(
            key, lambda: start(state, settings or {}, version)
        )
        self.state = state
        self.is_mariadb = version == "mariadb"
        self.admin = MysqlDatabase(port, "mysql", "admin", password)

    def database(self) -> MysqlDatabase:
        """A new, empty database, as the administrator."""
        name = f"db_{secrets.token_hex(4)}"
        self.admin.query(f"CREATE DATABASE {name}")
        return replace(self.admin, name=name)

    def reader(self, database: MysqlDatabase, *grants: str) -> MysqlDatabase:
        """A new user. With no `grants`, it has all that the manual asks for and no more."""
        user, password = f"user_{secrets.token_hex(4)}", secrets.token_hex(12)
        usual = (
            f"SELECT, LOCK TABLES ON `{database.name}`.*",
            "REPLICATION SLAVE, REPLICATION CLIENT, PROCESS ON *.*",
        )
        statements = (f"GRANT {grant} TO {user}" for grant in grants or usual)
        self.admin.query(f"CREATE USER {user} IDENTIFIED BY '{password}'; {'; '.join(statements)}")
        return replace(database, user=user, password=password)

    def follow(self, primary: "Mysql") -> None:
        """Applies all of its log so far, and then no more."""
        to = primary.admin
        if self.is_mariadb:
            ((end,),) = to.query("SELECT @@gtid_binlog_pos")
            change = "MASTER TO MASTER_USE_GTID = slave_pos, MASTER_"
            word, has_applied = "MASTER_", f"SELECT MASTER_GTID_WAIT('{end}', 0) = 0"
        else:
            ((end,),) = to.query("SELECT @@gtid_executed")
            change = "REPLICATION SOURCE TO SOURCE_AUTO_POSITION = 1, SOURCE_SSL = 1, SOURCE_"
            word, has_applied = "SOURCE_", f"SELECT GTID_SUBSET('{end}', @@gtid_executed)"
        login = f"{word}USER = '{to.user}', {word}PASSWORD = '{to.password}'"
        self.admin.query(f"CHANGE {change}HOST = '127.0.0.1', {word}PORT = {to.port}, {login}")
        self.admin.query("START REPLICA")
        wait_until(lambda: self.admin.query(has_applied) == [(1,)], "the replica to catch up")
        self.admin.query("STOP REPLICA")

    def restart(self) -> None:
        """As after a crash."""
        self.state.restart(self.process)
        self.state.wait_ready(self.process, lambda: is_ready(self.admin))

    def stop(self) -> None:
        process = self.state.process(self.process)
        process.stop()
        shutil.rmtree(process.cwd)
