"""The tutorial's commands, run in order, print what it shows."""

import contextlib
import re
from collections.abc import Callable, Iterator

import pytest

from testbed.paths import ROOT
from testbed.system import run, wait_until
from tests.support.cli import on_path

TUTORIAL = ROOT / "docs/tutorial.md"
STEP = re.compile(r"^```sh\n(.*?)^```\n(?:\n```text\n(.*?)^```\n)?", re.MULTILINE | re.DOTALL)
# Times, durations, and the random endings of names.
VARYING = r"\d{4}-\d\d-\d\dT[\d:]+Z|\b(\d+m)?[\d.]+[sm]\b|(?<=-)[0-9a-f]{8}\b"


def steps() -> Iterator[tuple[str, str]]:
    """The first block is for the reader's own address."""
    yield from STEP.findall(TUTORIAL.read_text())[1:]


def comparable(output: str) -> list[list[str]]:
    """Whether a run counts as slow depends on the machine."""
    output = re.sub(r"\(usually \w+\)", "", output)
    return [line.split() for line in re.sub(VARYING, "_", output).strip().splitlines()]


@pytest.fixture
def shell(namespace, database, tmp_path) -> Callable[[str], str]:
    config = tmp_path / "kubeconfig"
    config.write_text(namespace.kube.kubectl("config", "view", "--flatten").stdout)
    path = f"{on_path()['PATH']}:{namespace.kube.env['PATH']}"
    env = {"KUBECONFIG": str(config), "PATH": path, "XDG_STATE_HOME": str(tmp_path)}
    run(["kubectl", "config", "set-context", "--current", f"--namespace={namespace.name}"], env=env)
    # The bed's pods reach the database at another address.
    for_pods = database.dsn.replace("127.0.0.1", namespace.cluster.expose(database.port))

    def printed(commands: str) -> str:
        url = {"DATABASE_URL": for_pods if "create secret" in commands else database.dsn}
        done = run(["sh", "-ec", commands], cwd=tmp_path, env=env | url, check=False)
        errors = re.findall("^error: .*\n", done.stderr, re.MULTILINE)
        assert bool(done.returncode) == bool(errors), done
        return (done.stdout + "".join(errors)).replace(namespace.name, "default")

    return printed


def test_each_step_prints_what_is_shown(shell):
    assert len(list(steps())) > 10
    for commands, shown in steps():
        # These only look, and the reader takes a moment to type them.
        if re.fullmatch(r"kubectl dk (status|runs).*\n", commands):
            with contextlib.suppress(TimeoutError):
                wait_until(
                    lambda c=commands, s=shown: comparable(shell(c)) == comparable(s), commands
                )
        assert comparable(shell(commands)) == comparable(shown), commands
