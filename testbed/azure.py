"""Azurite, Microsoft's emulator of Blob Storage, on loopback. It checks signatures."""

import base64
import hmac
import secrets
from dataclasses import dataclass
from email.utils import formatdate
from urllib.request import ProxyHandler, Request, build_opener

from testbed.paths import ROOT, existing
from testbed.state import State
from testbed.system import free_port, listening

ACCOUNT = "testaccount"
KEY = base64.b64encode(b"a key for tests only").decode()
SERVER = ROOT / "testbed/azurite/node_modules/.bin/azurite-blob"


@dataclass(frozen=True)
class Container:
    port: int
    name: str

    @property
    def endpoint(self) -> str:
        return f"http://127.0.0.1:{self.port}/{ACCOUNT}"

    def request(self, method: str, path: str = "", **query: str) -> bytes:
        headers = {"x-ms-date": formatdate(usegmt=True), "x-ms-version": "2021-08-06"}
        signed = [method, *[""] * 11, *(f"{name}:{value}" for name, value in headers.items())]
        signed.append(f"/{ACCOUNT}/{ACCOUNT}/{self.name}{path}")
        signed += [f"{name}:{value}" for name, value in sorted(query.items())]
        digest = hmac.digest(base64.b64decode(KEY), "\n".join(signed).encode(), "sha256")
        headers["Authorization"] = f"SharedKey {ACCOUNT}:{base64.b64encode(digest).decode()}"
        parameters = "&".join(f"{name}={value}" for name, value in query.items())
        request = Request(f"{self.endpoint}/{self.name}{path}?{parameters}", None, headers)
        request.method = method
        with build_opener(ProxyHandler({})).open(request, timeout=60) as response:
            return response.read()


def start(state: State) -> int:
    port, server = free_port(), existing(SERVER, "testbed/setup azurite")
    flags = ["--disableTelemetry", "--skipApiVersionCheck", "--inMemoryPersistence", "--silent"]
    argv = [str(server), "--blobHost=127.0.0.1", f"--blobPort={port}", *flags]
    state.spawn("azurite", argv, env={"AZURITE_ACCOUNTS": f"{ACCOUNT}:{KEY}"})
    state.wait_ready("azurite", lambda: listening(port))
    return port


def container(state: State) -> Container:
    """An empty one, in the run's one server, which is started on first use."""
    made = Container(state.once("azurite", lambda: start(state)), f"c{secrets.token_hex(4)}")
    made.request("PUT", restype="container")
    return made
