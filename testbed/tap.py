"""A proxy on loopback, through which a conversation with a server can be watched, held or cut."""

import socket
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import Field, replace
from typing import Any, ClassVar, Protocol, TypeVar


class HasPort(Protocol):
    __dataclass_fields__: ClassVar[dict[str, Field[Any]]]

    @property
    def port(self) -> int: ...


Server = TypeVar("Server", bound=HasPort)


@contextmanager
def tapped(server: Server, on_data: Callable[[bytes, bool], object]) -> Iterator[Server]:
    """`server` behind a proxy. `on_data(bytes, is_request)` may block, or say True to cut all."""
    listener = socket.create_server(("127.0.0.1", 0))
    sockets: list[socket.socket] = []

    def cut() -> None:
        for one in [listener, *sockets]:
            with suppress(OSError):
                one.shutdown(socket.SHUT_RDWR)

    def pump(source: socket.socket, sink: socket.socket, is_request: bool) -> None:
        with suppress(OSError):
            sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while data := source.recv(1 << 16):
                if on_data(data, is_request):
                    return cut()
                sink.sendall(data)
        with suppress(OSError):
            sink.shutdown(socket.SHUT_RDWR)

    def accept() -> None:
        with suppress(OSError):
            while True:
                near = listener.accept()[0]
                sockets.extend([near, far := socket.create_connection(("127.0.0.1", server.port))])
                for ends in ((near, far, True), (far, near, False)):
                    threading.Thread(target=pump, args=ends, daemon=True).start()

    threading.Thread(target=accept, daemon=True).start()
    try:
        yield replace(server, port=listener.getsockname()[1])
    finally:
        cut()
        for one in [listener, *sockets]:
            one.close()
