"""A proxy in front of the API server that treats watches as load balancers do."""

import json
import ssl
from collections import Counter
from contextlib import closing, suppress
from http.client import HTTPException, HTTPResponse, HTTPSConnection

from testbed.kube import Kube
from tests.support.loopback import Handler, LoopbackServer

GONE = {
    "kind": "Status",
    "apiVersion": "v1",
    "status": "Failure",
    "message": "too old resource version",
    "reason": "Expired",
    "code": 410,
}


class WatchProxy(LoopbackServer):
    """A watch that it drops is left open and silent, so the client is told nothing."""

    def __init__(self, kube: Kube) -> None:
        super().__init__(Forward)
        self.kube = kube
        self.tls = ssl.create_default_context(cafile=kube.directory / "ca.crt")
        self.tls.verify_flags &= ~ssl.VERIFY_X509_STRICT
        self.idle_limit = 600.0
        self.drops_all = False
        # The next watch of each of these is told that its version has been forgotten.
        self.to_expire: set[str] = set()
        # By resource.
        self.opened: Counter[str] = Counter()
        self.dropped: Counter[str] = Counter()


class Forward(Handler):
    server: WatchProxy

    def forward(self) -> None:
        proxy, path = self.server, self.path
        watched = path.partition("?")[0].rpartition("/")[2] if "watch=true" in path else None
        if watched:
            proxy.opened[watched] += 1
            if proxy.drops_all:
                return self.drop(watched)
            if watched in proxy.to_expire:
                proxy.to_expire.remove(watched)
                self.begin(200)
                self.wfile.write(json.dumps({"type": "ERROR", "object": GONE}).encode() + b"\n")
                return None
        upstream = HTTPSConnection("127.0.0.1", proxy.kube.port, context=proxy.tls)
        with closing(upstream), suppress(OSError, HTTPException):
            upstream.request(self.command, path, self.body(), dict(self.headers))
            if watched:
                upstream.sock.settimeout(proxy.idle_limit)
            response = upstream.getresponse()
            self.begin(response.status)
            if watched:
                self.relay(watched, response)
            else:
                self.wfile.write(response.read())

    do_GET = do_POST = do_PUT = do_PATCH = do_DELETE = forward

    def relay(self, watched: str, response: HTTPResponse) -> None:
        with suppress(TimeoutError):
            while (line := response.readline()) and not self.server.drops_all:
                self.wfile.write(line)
            if not self.server.drops_all:
                return
        self.drop(watched)

    def drop(self, watched: str) -> None:
        self.server.dropped[watched] += 1
        self.server.closing.wait()
