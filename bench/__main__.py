"""`python -m bench [PART...]`: prints each ratio, and writes target/bench.json."""

import argparse
from collections.abc import Callable

from bench import (
    burst,
    changes,
    choosing,
    data,
    fleet,
    kafka,
    lakes,
    large,
    lint,
    mysql,
    runner,
    scale,
    verify,
)
from bench.results import Results, heading
from bench.stage import Stage
from testbed import state
from testbed.paths import TARGET

PARTS: dict[str, Callable[[state.State, Results], None]] = {
    "data": data.measure,
    "large": large.measure,
    "lakes": lakes.measure,
    "choosing": choosing.measure,
    "changes": changes.measure,
    "mysql": mysql.measure,
    "kafka": kafka.measure,
    "verify": verify.measure,
    "burst": lambda run, results: burst.measure(Stage(run), results),
    "scale": lambda run, results: scale.measure(Stage(run), results),
    "fleet": lambda run, results: fleet.measure(Stage(run), results),
    "runner": runner.measure,
    "lint": lint.measure,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench")
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"some of {', '.join(PARTS)}")
    parts = parser.parse_args().parts or list(PARTS)
    if unknown := set(parts) - set(PARTS):
        parser.error(f"no such part: {', '.join(unknown)}")
    results = Results()
    heading()
    for part in parts:
        with state.own() as run:
            PARTS[part](run, results)
        results.save(TARGET / "bench.json")


if __name__ == "__main__":
    main()
