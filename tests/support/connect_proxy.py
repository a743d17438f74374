"""An HTTP proxy that takes every CONNECT to one port on loopback, wherever it was meant for."""

import select
import socket
import ssl
from contextlib import suppress

from tests.support.loopback import Handler, LoopbackServer


class ConnectProxy(LoopbackServer):
    def __init__(self, port: int, tls: ssl.SSLContext | None = None) -> None:
        """With `tls` it ends the client's TLS itself, as a proxy that inspects traffic does."""
        super().__init__(Tunnel)
        self.port, self.tls = port, tls
        self.asked_for: list[str] = []


class Tunnel(Handler):
    server: ConnectProxy

    def do_CONNECT(self) -> None:
        proxy, client = self.server, self.connection
        proxy.asked_for.append(self.path)
        self.wfile.write(b"HTTP/1.1 200 OK\r\n\r\n")
        with suppress(OSError), socket.create_connection(("127.0.0.1", proxy.port)) as far:
            near = proxy.tls.wrap_socket(client.dup(), server_side=True) if proxy.tls else client
            with near:
                while not proxy.closing.is_set():
                    for source in select.select([near, far], [], [], 0.2)[0]:
                        # More than a TLS record, so that none is left half read.
                        if not (data := source.recv(1 << 16)):
                            return
                        (far if source is near else near).sendall(data)
