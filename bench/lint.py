"""`kubectl dk lint` on a tree with one manifest per file."""

import time

import yaml

from bench import objects
from bench.results import Results
from testbed.paths import program
from testbed.state import State
from testbed.system import run


def seconds_for(state: State, count: int) -> float:
    """The best of five, with the files in the page cache."""
    directory = state.directory("lint")
    for one in [objects.connector(), *objects.pipelines(range(count // 3 + 1), "@daily")][:count]:
        folder = directory / one["kind"].lower()
        folder.mkdir(exist_ok=True)
        (folder / f"{one['metadata']['name']}.yaml").write_text(yaml.safe_dump(one))

    def once() -> float:
        start = time.time()
        run([program("kubectl-dk"), "lint", directory])
        return time.time() - start

    return min(once() for _ in range(5))


def measure(state: State, results: Results) -> None:
    seconds = seconds_for(state, 10_000)
    results.add("lint of 10000 manifests, seconds / 1", seconds, 1, 1)
    results.add(
        "lint of 10000 manifests, seconds / a tenth as many", seconds, seconds_for(state, 1000), 10
    )
