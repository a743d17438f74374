"""Pulls from a registry that hands out tokens, and keeps its layers on another server."""

import json

import pytest
import yaml

from tests.support.cli import refusal, rendered, write
from tests.support.loopback import Handler, LoopbackServer
from tests.support.objects import datakit
from tests.support.registry import LOGIN, digest
from tests.support.workloads import job

LAYER = yaml.safe_dump(datakit("DataSet", "users", store="db", table="users")).encode()
MANIFEST_PATH = "/v2/users/manifests/1"


class Server(LoopbackServer):
    def __init__(self):
        super().__init__(Answer)
        # By path: a body, or the address to redirect to.
        self.answers: dict[str, bytes | str] = {}
        self.requests = []


class Answer(Handler):
    def do_GET(self):
        path = self.path.partition("?")[0]
        self.server.requests.append(self.headers)
        answer = self.server.answers[path]
        needed = {"v2": "Bearer granted", "token": f"Basic {LOGIN}"}.get(path.split("/")[1])
        if needed and self.headers["Authorization"] != needed:
            self.send_response(401)
            self.send_header("WWW-Authenticate", f'Bearer realm="{self.server.url}/token"')
            self.end_headers()
        elif isinstance(answer, str):
            self.send_response(307)
            self.send_header("Location", answer)
            self.end_headers()
        else:
            self.begin(200)
            self.wfile.write(answer)


@pytest.fixture
def storage():
    with Server().listen() as server:
        server.answers = {"/moved": f"{server.url}/layer", "/layer": LAYER}
        yield server


@pytest.fixture
def registry(storage):
    with Server().listen() as server:
        server.answers = {
            "/token": b'{"token": "granted"}',
            MANIFEST_PATH: json.dumps({"layers": [{"digest": digest(LAYER)}]}).encode(),
            f"/v2/users/blobs/{digest(LAYER)}": f"{storage.url}/moved",
        }
        yield server


@pytest.fixture
def arguments(registry, tmp_path, monkeypatch):
    host = registry.url.removeprefix("http://")
    (tmp_path / "config.json").write_text(json.dumps({"auths": {host: {"auth": LOGIN}}}))
    monkeypatch.setenv("DOCKER_CONFIG", str(tmp_path))
    return write(tmp_path / "dk.yaml", job(inputs=[{"dataset": f"{host}/users:1"}])), "--pull"


def test_no_credential_follows_a_redirect_nor_the_one_after(arguments, storage):
    assert rendered(*arguments)[0]["metadata"]["name"] == "users"
    assert [headers["Authorization"] for headers in storage.requests] == [None, None]


def test_a_layer_must_match_its_digest(arguments, storage):
    storage.answers["/layer"] += b"\n"
    assert "other contents than its digest says" in refusal("render", *arguments)


def test_a_manifest_has_a_limit_too(arguments, registry):
    registry.answers[MANIFEST_PATH] += b" " * (32 << 20)
    assert "limit" in refusal("render", *arguments)
