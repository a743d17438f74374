"""Running `kubectl dk` as a user does."""

import json
import os
import subprocess
from http.client import HTTPConnection
from pathlib import Path
from urllib.parse import urlsplit

import yaml

from testbed.kube import Object
from testbed.paths import BIN_DIR, ROOT, program, tool
from testbed.system import run

FORMAT_EXAMPLES = ROOT / "tests/cli/format"


def dk(*args, env=None, **options) -> subprocess.CompletedProcess[str]:
    """With no kubeconfig."""
    return run([program("kubectl-dk"), *args], env=env, **options)


def refusal(*args, **options) -> str:
    """What a command that must fail says."""
    done = dk(*args, check=False, **options)
    assert done.returncode == 1, done
    return done.stdout + done.stderr


def on_path() -> dict[str, str]:
    return {"PATH": os.pathsep.join([str(BIN_DIR), str(tool("helm").parent), os.environ["PATH"]])}


def problems(*args) -> list[Object]:
    done = dk("lint", *args, "-o", "json", check=False)
    report = json.loads(done.stdout)
    assert done.returncode == (1 if report["errors"] else 0)
    return report["problems"]


def rendered(*args) -> list[Object]:
    return list(yaml.safe_load_all(dk("render", *args).stdout))


def write(path: Path, *objects: Object) -> Path:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(yaml.safe_dump_all(objects, sort_keys=False))
    return path


def fetch(address, path="/", method="GET", **headers):
    """The status and the body of one request to `kubectl dk ui`. None leaves a header out."""
    parts = urlsplit(address)
    headers = {"x-dk-token": parts.fragment.removeprefix("token=")} | headers
    connection = HTTPConnection(parts.netloc)
    sent = {name: value for name, value in headers.items() if value is not None}
    connection.request(method, path, headers=sent)
    response = connection.getresponse()
    return response.status, response.read().decode()
