"""10,000 idle Transforms: memory, restarts, one edit, and the on-change hop among them."""

import secrets
import statistics
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

from bench import objects
from bench.results import Results, memory_mib
from bench.stage import LONG_WAIT, TUNED, Stage, metric, wait_for_rest
from testbed.hostoperator import HostOperator
from testbed.kube import Object, resource_path
from testbed.system import wait_until

NAMESPACE, COUNT, HOPS, IDLE_SECONDS = "fleet", 10_000, 200, 30
HOPS_PER_TURN, WRITES_PER_TURN = 20, 100
LINEAR, RESTARTS = 10, 11
COMPRESSED_RUN_BYTES = 1024
WRITES = "POST|PUT|PATCH|APPLY|DELETE"
# All that the operator may write but its lease. The API server has writes of its own to others.
WRITABLE = "(?:connectors|stores|datasets|datasetgroups|transforms|jobs|deployments|events)"
# Half a year away, so that nothing runs.
CRON = f"0 0 1 {(time.gmtime().tm_mon + 5) % 12 + 1} *"


def grow(stage: Stage, operator: HostOperator, numbers: range) -> float:
    """Gives the memory of the process that saw the objects arrive, not that of a fresh one."""
    stage.create(NAMESPACE, objects.pipelines(numbers, CRON))
    wait_for_rest(operator)
    return memory_mib(operator.process.pid)


def cpu_seconds(operator: HostOperator) -> float:
    return int(Path(f"/proc/{operator.process.pid}/schedstat").read_text().split()[0]) / 1e9


def restart(operator: HostOperator) -> tuple[float, float]:
    """The seconds, and its own CPU seconds, until it has listed and reconciled everything."""
    objects_known, took = metric(operator, "objects"), []
    for _ in range(RESTARTS):
        operator.process.stop()
        start = time.time()
        operator.restart()
        while operator.role() != "leading":
            time.sleep(0.02)
        # A scrape visits every object, so the end is told from the CPU time standing still.
        before = -1.0
        while (cpu := cpu_seconds(operator)) != before:
            before, end = cpu, time.time()
            time.sleep(0.02)
        if metric(operator, "reconciles_total") < objects_known:
            raise RuntimeError("the operator came to rest before it had reconciled everything")
        took.append((end - start, cpu))
    seconds, cpus = zip(*took, strict=True)
    return statistics.median(seconds), statistics.median(cpus)


def peak_during_relist(stage: Stage, operator: HostOperator) -> float:
    """After a restart, the API server answers a watch from before its last write with 410."""
    Path(f"/proc/{operator.process.pid}/clear_refs").write_text("5")
    stage.create("unwatched", [objects.cron_job("later", stage.pod_template(), CRON)])
    stage.plane.restart_api_server()
    pages = 3 * COUNT // 500
    listed = "(?:transforms|datasets)"
    wait_until(lambda: stage.requests("LIST", listed) >= pages, "the relists", LONG_WAIT)
    wait_for_rest(operator)
    return memory_mib(operator.process.pid, "VmHWM")


def edit_one_store(stage: Stage, operator: HostOperator) -> float:
    def reconciled() -> float:
        return metric(operator, "reconciles_total") - metric(
            operator, 'reconciles_total{kind="Store"'
        )

    before = reconciled()
    edit = {"spec": {"connection": {"host": "elsewhere.example.test"}}}
    stage.kube.call("PATCH", resource_path("stores", NAMESPACE, "db-7"), edit)
    wait_for_rest(operator)
    return reconciled() - before


def time_writes(stage: Stage, template: Object, name: str, count: int) -> list[float]:
    """The milliseconds of Job creations, back to back."""
    jobs = [objects.job(f"{name}-{n}", template) for n in range(count)]
    return [1000 * it for it in stage.create("writes", jobs, workers=1)["seconds"]]


def hops_and_writes(
    stage: Stage, operator: HostOperator, template: Object
) -> tuple[list[float], list[float]]:
    """In milliseconds. They take turns, as the machine's speed drifts.

    Both ends of a hop are read off one watch, so its delay cancels out.
    """
    writes = []
    links = [objects.dataset(f"link-{n}", "db-0") for n in range(HOPS + 2)]
    on_change = {"policy": "on-change"}
    chain = [
        objects.transform(f"hop-{n}", f"link-{n}", f"link-{n + 1}", on_change)
        for n in range(HOPS + 1)
    ]
    stage.create(NAMESPACE, links + chain)
    wait_for_rest(operator)
    now = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime())
    conditions = [{"type": type_, "status": "True"} for type_ in ("SuccessCriteriaMet", "Complete")]
    complete = {"startTime": now, "completionTime": now, "succeeded": 1, "conditions": conditions}
    with stage.watching_jobs(NAMESPACE) as seen:
        signal = {"metadata": {"annotations": {"datakit.infoblox.dev/data-version": "1"}}}
        stage.kube.call("PATCH", resource_path("datasets", NAMESPACE, "link-0"), signal)
        for hop in range(HOPS + 1):
            wait_until(partial(seen.has, hop + 1), "the next Job")
            # The last hop's status and Events are out of the way by then.
            time.sleep(0.08)
            if hop % HOPS_PER_TURN == HOPS_PER_TURN // 2:
                writes += time_writes(stage, template, f"between-{hop}", WRITES_PER_TURN)
                time.sleep(0.08)
            if hop < HOPS:
                path = resource_path("jobs", NAMESPACE, list(seen.added)[hop], "status")
                stage.kube.call("PATCH", path, {"status": complete})
    made, completed = list(seen.added.values())[1:], seen.modified.values()
    return [1000 * (after - before) for before, after in zip(completed, made, strict=True)], writes


def with_past_runs(stage: Stage, operator: HostOperator) -> float:
    """The memory once each `compressedRuns` is full. The operator holds it without opening it."""
    operator.restart()
    wait_for_rest(operator)

    def fill(number: int) -> None:
        path = resource_path("transforms", NAMESPACE, f"copy-{number}", "status")
        text = secrets.token_hex(COMPRESSED_RUN_BYTES // 2)
        stage.kube.call("PATCH", path, {"status": {"compressedRuns": text}})

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(fill, range(COUNT)))
    wait_for_rest(operator)
    memory = memory_mib(operator.process.pid)
    operator.process.stop()
    return memory


def cron_controller_memory(stage: Stage, flags: list[str]) -> float:
    controller = stage.start_cron_controller(flags)
    time.sleep(20)
    memory = memory_mib(controller.pid)
    controller.stop()
    return memory


def measure(stage: Stage, results: Results) -> None:
    operator = stage.start_operator()
    least = grow(stage, operator, range(3))
    results.add("11 objects, MiB / 20", least, 20, 1)
    tenth = grow(stage, operator, range(3, COUNT // 10))
    tenth_ready, tenth_cpu = restart(operator)
    steady = grow(stage, operator, range(COUNT // 10, COUNT))
    name = f"{COUNT} Transforms"
    results.add(f"{name}, MiB / 100", steady, 100, 1)
    results.add(f"{name}, MiB / a tenth as many", steady, tenth, LINEAR)
    results.add(
        f"{name}, peak MiB during a relist / steady",
        peak_during_relist(stage, operator),
        steady,
        1.5,
    )

    writes = stage.requests(WRITES, WRITABLE)
    ready, cpu = restart(operator)
    results.add(f"{name}, seconds to ready / a tenth as many", ready, tenth_ready, LINEAR)
    results.add(f"{name}, CPU seconds to ready / a tenth as many", cpu, tenth_cpu, LINEAR)
    time.sleep(IDLE_SECONDS)
    idle = stage.requests(WRITES, WRITABLE) - writes
    results.add(f"{name}, writes in restarts and {IDLE_SECONDS} idle seconds / 1", idle, 1, 0)
    dependants = 3 * objects.TRANSFORMS_PER_STORE
    results.add(
        "one Store edited, objects reconciled / its dependants",
        edit_one_store(stage, operator),
        dependants,
        1,
    )

    template = stage.pod_template()
    hops, writes_between = hops_and_writes(stage, operator, template)
    operator.process.stop()
    writes_after = time_writes(stage, template, "after", HOPS)
    median, p99 = statistics.median(hops), sorted(hops)[len(hops) * 99 // 100 - 1]
    one_write, one_between = statistics.median(writes_after), statistics.median(writes_between)
    results.add("on-change hop, median ms / one write", median, one_write, 5)
    results.add("on-change hop, median ms / one write between hops", median, one_between, 5)
    results.add("on-change hop, p99 ms / one write", p99, one_write)
    results.add(f"{name}, MiB with past runs / 100", with_past_runs(stage, operator), 100, 1)

    stage.create("cron", [objects.cron_job(f"copy-{n}", template, CRON) for n in range(COUNT)])
    for settings, flags in (("tuned", TUNED), ("default", [])):
        peer = cron_controller_memory(stage, flags)
        results.add(
            f"{name}, MiB / {settings} controller manager with as many CronJobs", steady, peer, 1
        )
