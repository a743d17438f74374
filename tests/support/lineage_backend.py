"""A lineage backend that can be made to misbehave."""

import json
import threading

from testbed.kube import Object
from tests.support.loopback import Handler, LoopbackServer


class LineageBackend(LoopbackServer):
    def __init__(self) -> None:
        super().__init__(Receive)
        self.status = 201
        # The name of a job whose events get 500, whatever the others get.
        self.indigestible = ""
        # While this is clear, requests hang.
        self.answering = threading.Event()
        self.answering.set()
        # The path and the Authorization header of each request.
        self.requests: list[tuple[str, str | None]] = []
        self.accepted: list[Object] = []


class Receive(Handler):
    server: LineageBackend

    def do_POST(self) -> None:
        backend, event = self.server, json.loads(self.body())
        backend.requests.append((self.path, self.headers["Authorization"]))
        if not backend.answering.is_set():
            backend.answering.wait(timeout=120)
            return
        status = 500 if event["job"]["name"] == backend.indigestible else backend.status
        if status < 300:
            backend.accepted.append(event)
        self.begin(status)
