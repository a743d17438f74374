"""Proxies on loopback that let a test act at a chosen point of a conversation."""

import threading
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from testbed.tap import tapped


def recorded(server, requests):
    """`server` behind a proxy that appends to `requests` all that is sent to it."""
    return tapped(server, lambda data, is_request: is_request and requests.append(data))


@dataclass
class Request:
    method: str
    path: str
    headers: object
    body: bytes
    port: int

    def forward(self):
        """The server's status, headers and body."""
        with closing(HTTPConnection("127.0.0.1", self.port)) as upstream:
            upstream.request(self.method, self.path, self.body, dict(self.headers))
            response = upstream.getresponse()
            headers = {key: it for key, it in response.getheaders() if key != "Transfer-Encoding"}
            return response.status, headers, response.read()


def intercepted(server, on_request):
    """An HTTP `server` behind a proxy. `on_request(method, path)` may give a status to answer.

    If it gives a function, the server gets the request, and the function gives the status.
    """

    def handle(request):
        if not (fault := on_request(request.method, request.path)) or callable(fault):
            answer = request.forward()
        return (fault() if callable(fault) else fault, {}, b"") if fault else answer

    return fronted(server, handle)


@contextmanager
def fronted(server, handle):
    """An HTTP `server` behind a proxy. `handle(Request)` gives a status, headers and a body."""

    class Handler(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"
        disable_nagle_algorithm = True

        def relay(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            request = Request(self.command, self.path, self.headers, body, server.port)
            status, headers, answer = handle(request)
            self.send_response_only(status)
            for header in ({"Content-Length": str(len(answer))} | headers).items():
                self.send_header(*header)
            self.end_headers()
            self.wfile.write(answer)

        do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = relay

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as proxy:
        proxy.handle_error = lambda *_: None
        threading.Thread(target=proxy.serve_forever, args=[0.02], daemon=True).start()
        try:
            yield replace(server, port=proxy.server_address[1])
        finally:
            proxy.shutdown()


class Gate:
    """Holds a conversation at the first request that has `marker` in it, until it is opened."""

    def __init__(self, marker):
        self.marker, self.reached, self.opened = marker, threading.Event(), threading.Event()

    def __call__(self, data, is_request):
        if is_request and self.marker in data:
            self.reached.set()
            self.opened.wait(120)

    def __enter__(self):
        assert self.reached.wait(120)

    def __exit__(self, *_):
        self.opened.set()
