"""Running commands, waiting, locking and choosing ports."""

import fcntl
import os
import secrets
import shlex
import socket
import subprocess
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")
Argv = Sequence[str | Path]

# Seconds. Only a wait that fails takes this long, so it allows for a machine that is very busy.
PATIENCE = 300
# A client with no credentials asks its cloud's metadata server. These keep that on loopback.
NO_METADATA_SERVER = {
    "AWS_EC2_METADATA_DISABLED": "true",
    "AZURE_MSI_ENDPOINT": "http://127.0.0.1:1",
    "GCE_METADATA_HOST": "127.0.0.1:1",
    "GCE_METADATA_IP": "127.0.0.1:1",
}


class CommandError(RuntimeError):
    """A command failed; the message holds all that it printed."""


NO_LOGIN_FILES = dict.fromkeys(
    ("KUBECONFIG", "AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE"), os.devnull
) | {"PGPASSFILE": "/nonexistent"}


def environment(extra: Mapping[str, str] | None = None) -> dict[str, str]:
    """Ours, without whatever could lead a child to a proxy, a cloud account or another cluster."""
    kept = {
        name: value
        for name, value in os.environ.items()
        if not name.upper().endswith("_PROXY")
        and not name.startswith(("AWS_", "AZURE_", "GOOGLE_", "PG", "MYSQL_", "KUBE", "HELM_"))
    }
    return {**kept, **NO_METADATA_SERVER, **NO_LOGIN_FILES, **(extra or {})}


def run(
    argv: Argv,
    *,
    stdin: str = "",
    env: Mapping[str, str] | None = None,
    cwd: Path | None = None,
    check: bool = True,
    timeout: float = 600,
) -> subprocess.CompletedProcess[str]:
    words = [str(word) for word in argv]
    done = subprocess.run(
        words,
        input=stdin,
        env=environment(env),
        cwd=cwd,
        capture_output=True,
        text=True,
        timeout=timeout,
    )
    if check and done.returncode:
        output = done.stdout + done.stderr
        raise CommandError(f"{shlex.join(words)} exited {done.returncode}:\n{output}")
    return done


def wait_until(probe: Callable[[], T | None], what: str, timeout: float = PATIENCE) -> T:
    """Poll until `probe` gives something true, and return that."""
    deadline = time.monotonic() + timeout
    pause = 0.02
    while not (found := probe()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {timeout:g} s for {what}")
        time.sleep(pause)
        pause = min(pause * 1.5, 0.3)
    return found


@contextmanager
def locked(path: Path) -> Iterator[None]:
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("a") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        yield


def free_port() -> int:
    """A loopback port below the range from which outgoing connections could take it meanwhile."""
    while True:
        port = 12000 + secrets.randbelow(20000)
        with suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return port


def listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0
