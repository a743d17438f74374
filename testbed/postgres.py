"""PostgreSQL on loopback, with password authentication."""

import os
import secrets
import shutil
import signal
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from urllib.parse import quote

import psycopg
from psycopg import sql

from testbed.paths import CACHE, POSTGRES, existing
from testbed.state import State
from testbed.system import free_port, listening, locked, run, wait_until

Settings = Mapping[str, object]

NOBODY = 65534
SETTINGS = {
    "listen_addresses": "127.0.0.1",
    "unix_socket_directories": "",
    "max_connections": 300,
    "fsync": "off",
    "wal_level": "logical",
    "max_replication_slots": 100,
    "max_wal_senders": 50,
    # Leaves nothing in /dev/shm when killed.
    "dynamic_shared_memory_type": "mmap",
}


@dataclass(frozen=True)
class Database:
    port: int
    name: str
    user: str
    password: str

    @property
    def dsn(self) -> str:
        login = f"{quote(self.user, safe='')}:{quote(self.password, safe='')}"
        return f"postgresql://{login}@127.0.0.1:{self.port}/{self.name}?sslmode=disable"

    def query(self, statement: str | sql.Composed, *values: Any) -> list[tuple[Any, ...]]:
        """Run SQL and return its rows, if it has any."""
        with psycopg.connect(self.dsn, autocommit=True) as connection:
            cursor = connection.execute(statement, values or None)
            return cursor.fetchall() if cursor.description else []


def server_program(name: str) -> str:
    """Debian keeps the server's programs off the PATH."""
    versions = sorted(Path("/usr/lib/postgresql").glob(f"*/bin/{name}"))
    return str(versions[-1]) if versions else shutil.which(name) or name


def programs(state: State, version: str) -> Path:
    """The directory of a major version's programs, or with no version of the system's."""
    if not version:
        return Path(server_program("postgres")).parent
    return Path(state.once(f"programs-postgres-{version}", lambda: install(state, version)))


def install(state: State, version: str) -> str:
    """Into the run's directory, since the cache may be closed to the server's user.

    A copy would not do: the programs have their own path built in.
    """
    name = f"postgresql-{version}"
    packages = existing(
        CACHE / "tools" / name / "packages.txt", f"testbed/setup postgres-{version}"
    )
    prefix = state.path / name
    places = [f"--root-prefix={CACHE / 'conda'}", f"--prefix={prefix}", f"--file={packages}"]
    create = ["micromamba", "create", "--yes", "--offline", "--always-copy", *places]
    with locked(CACHE / "locks/conda"):
        # It would add the prefix to a list in the user's home, for good.
        run(create, env={"HOME": str(state.directory("micromamba"))})
    run(["chmod", "--recursive", "a+rX", prefix])
    return str(prefix / "bin")


def unprivileged(home: Path) -> list[str]:
    """The start of a command that runs in `home`, as a user that PostgreSQL's programs accept."""
    home.chmod(0o700)
    if os.getuid() != 0:
        return []
    for path in (home, *home.iterdir()):
        os.chown(path, NOBODY, NOBODY)
    return ["setpriv", f"--reuid={NOBODY}", f"--regid={NOBODY}", "--clear-groups"]


def start(
    state: State,
    settings: Settings = SETTINGS,
    standby_of: Database | None = None,
    version: str = POSTGRES,
) -> tuple[int, str]:
    """A setting that is a Path names a file, of which the server gets a copy."""
    home, port = state.directory("postgres"), free_port()
    password = standby_of.password if standby_of else secrets.token_hex(12)
    (home / "password").write_text(password)
    settings = {
        name: shutil.copy(value, home) if isinstance(value, Path) else value
        for name, value in {**SETTINGS, **settings, "port": port}.items()
    }
    user = unprivileged(home)
    directory = programs(state, version)
    if standby_of:
        copy = ["--write-recovery-conf", "--checkpoint=fast", "--no-sync", "--pgdata=data"]
        run([*user, directory / "pg_basebackup", *copy, "-d", standby_of.dsn], cwd=home)
    else:
        options = ["--auth=scram-sha-256", "--pwfile=password", "--username=postgres", "--no-sync"]
        locale = ["--encoding=UTF8", "--no-locale"]
        run([*user, directory / "initdb", *options, *locale, "data"], cwd=home)
    flags = [f"--{name}={value}" for name, value in settings.items()]
    server = [*user, str(directory / "postgres"), "-D", "data", *flags]
    state.spawn(home.name, server, cwd=home, stop_signal=signal.SIGQUIT)
    state.wait_ready(home.name, lambda: is_ready(port))
    return port, password


def is_ready(port: int) -> bool:
    probe = [server_program("pg_isready"), "--host=127.0.0.1", f"--port={port}"]
    return run(probe, check=False).returncode == 0


def pooled(state: State, database: Database, size: int) -> Database:
    """The database behind PgBouncer, which lends a connection for one transaction at a time."""
    home, port = state.directory("pgbouncer"), free_port()
    (home / "users").write_text(f'"{database.user}" "{database.password}"\n')
    (home / "pool.ini").write_text(
        f"[databases]\n{database.name} = host=127.0.0.1 port={database.port}\n"
        f"[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\n"
        "auth_type = scram-sha-256\nauth_file = users\n"
        f"pool_mode = transaction\ndefault_pool_size = {size}\n"
    )
    program = shutil.which("pgbouncer") or "/usr/sbin/pgbouncer"
    state.spawn(home.name, [*unprivileged(home), program, "pool.ini"], cwd=home)
    state.wait_ready(home.name, lambda: listening(port))
    return replace(database, port=port)


class Postgres:
    """The run's one server of that name and major version, started on first use."""

    def __init__(
        self,
        state: State,
        name: str = "postgres",
        settings: Settings = SETTINGS,
        version: str = POSTGRES,
    ) -> None:
        key = f"{name}-version-{version}"
        port, password = state.once(key, lambda: start(state, settings, version=version))
        self.state = state
        self.version = version
        self.admin = Database(port, "postgres", "postgres", password)

    def restart(self, how: int = signal.SIGQUIT) -> None:
        """By default as after a crash. SIGINT shuts it down in good order."""
        port = f"--port={self.admin.port}"
        names = (record.stem for record in self.state.path.glob("processes/postgres-*.json"))
        name = next(name for name in names if port in self.state.process(name).argv)
        os.kill(self.state.process(name).pid, how)
        wait_until(self.state.process(name).group_is_empty, "PostgreSQL to stop")
        self.state.restart(name)
        self.state.wait_ready(name, lambda: is_ready(self.admin.port))

    def database(self, password: str | None = None) -> Database:
        """A new, empty database, owned by a new user of the same name."""
        name, password = f"db_{secrets.token_hex(4)}", password or secrets.token_hex(12)
        identifier = sql.Identifier(name)
        self.admin.query(sql.SQL("CREATE USER {} PASSWORD {}").format(identifier, password))
        self.admin.query(sql.SQL("CREATE DATABASE {0} OWNER {0}").format(identifier))
        if self.version and int(self.version) < 15:
            # From 15 on, the owner of a database owns this schema too.
            own = sql.SQL("ALTER SCHEMA public OWNER TO {}").format(identifier)
            replace(self.admin, name=name).query(own)
        return replace(self.admin, name=name, user=name, password=password)
