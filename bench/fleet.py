"""50,000 idle pipelines on one operator: where its memory and its restart have got to."""

import time

from bench import objects, scale
from bench.results import Results, memory_mib
from bench.stage import Stage, metric, wait_for_rest

COUNT, STEP = 50_000, 10_000


def measure(stage: Stage, results: Results) -> None:
    operator = stage.start_operator()
    fifth, *_, whole = (
        scale.grow(stage, operator, range(first, first + STEP)) for first in range(0, COUNT, STEP)
    )
    name = f"{COUNT} Transforms"
    results.add(f"{name}, MiB / a fifth as many", whole, fifth, 5)
    results.add(
        f"{name}, API server's MiB / the operator's",
        memory_mib(stage.state.process(stage.plane.process_name("apiserver")).pid),
        whole,
    )
    reconciled = scale.edit_one_store(stage, operator)
    dependants = 3 * objects.TRANSFORMS_PER_STORE
    results.add(f"{name}, reconciled after a Store's edit / dependants", reconciled, dependants, 1)

    known, writes = metric(operator, "objects"), stage.requests(scale.WRITES, scale.WRITABLE)
    operator.process.stop()
    start = time.monotonic()
    operator.restart()
    while operator.role() != "leading" or metric(operator, "reconciles_total") < known:
        time.sleep(0.5)
    results.add(
        f"{name}, seconds to ready / its CPU seconds",
        time.monotonic() - start,
        scale.cpu_seconds(operator),
    )
    wait_for_rest(operator)
    results.add(
        f"{name}, peak MiB in a restart / steady", memory_mib(operator.process.pid, "VmHWM"), whole
    )
    written = stage.requests(scale.WRITES, scale.WRITABLE) - writes
    results.add(f"{name}, writes in a restart / 1", written, 1, 0)
