"""Carries TCP from a port in one network namespace to the same port on another's loopback."""

import ctypes
import socket
import sys
import threading
from contextlib import suppress
from pathlib import Path

from testbed.state import State

CLONE_NEWNET = 0x40000000


def start_relay(state: State, address: str, port: int, inside: str = "", to: str = "") -> None:
    """Listen on `address` in the namespace `inside`; connect in `to`. Empty means this host."""
    name = f"relay-{address}-{port}"
    process = state.spawn(name, [sys.executable, "-um", __name__, address, str(port), inside, to])
    state.wait_ready(name, lambda: "listening" in process.output())


def enter(namespace: int) -> None:
    if ctypes.CDLL(None, use_errno=True).setns(namespace, CLONE_NEWNET):
        raise OSError(ctypes.get_errno(), "cannot enter the network namespace")


def pump(source: socket.socket, sink: socket.socket) -> None:
    sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    with suppress(OSError):
        while data := source.recv(1 << 18):
            sink.sendall(data)
    with suppress(OSError):
        sink.shutdown(socket.SHUT_WR)


def carry(client: socket.socket, port: int) -> None:
    with client, suppress(OSError), socket.create_connection(("127.0.0.1", port)) as server:
        upstream = threading.Thread(target=pump, args=(client, server))
        upstream.start()
        pump(server, client)
        upstream.join()


def main(address: str, port: str, inside: str, to: str) -> None:
    with Path(to or "/proc/self/ns/net").open() as far:
        if inside:
            with Path(inside).open() as near:
                enter(near.fileno())
        # A socket stays in the namespace in which it was made.
        listener = socket.create_server((address, int(port)), backlog=256)
        if inside or to:
            enter(far.fileno())
    print("listening")
    while True:
        threading.Thread(target=carry, args=(listener.accept()[0], int(port))).start()


if __name__ == "__main__":
    main(*sys.argv[1:])
