"""Steps that harm a destination, a server or a run. One that does not apply returns False."""

import re
import shutil
import threading
import time
from concurrent.futures import ThreadPoolExecutor

from tests.model.servers import wait_until_alone

# The kinds of output that are not in the directory of the lake.
ELSEWHERE = ("postgres", "iceberg")
LAKE_TABLES = ("delta", "iceberg")


def damage_copy(world, r):
    copies = [copy for *_, copy in world.copies() if str(copy) in world.intact and copy.exists()]
    if not copies:
        return False
    copy = r.choice(copies)
    damage = r.choice(copy.damages)
    world.log(f"-- at the destination: {damage.__name__} of {copy} {damage(copy, r) or ''}")
    del world.intact[str(copy)]


def empty_lake(world, r):
    """The cursors go too, if they are kept there."""
    if not (folders := list(world.lake.iterdir())):
        return False
    world.log("-- at the destination: every file is deleted")
    for folder in folders:
        shutil.rmtree(folder)
    world.intact = {name: it for name, it in world.intact.items() if it[0] in ELSEWHERE}


def tamper_and_repair(world, r):
    """No run is expected to notice this, but `verify` is. It follows a run that was right."""
    output, table, copy = r.choice(world.copies())
    if not (chosen := world.chosen(output, table)):
        return False
    id_ = r.choice(sorted(row["id"] for row in chosen))
    tamper = r.choice([copy.edit_row, copy.delete_row])
    world.log(f"-- at the destination: {tamper.__name__} {id_} of {copy}")
    tamper(id_)
    assert re.search(rf"{table.name} .* different\n", world.verify(1))
    world.past[str(copy)] = world.versions(table)
    world.verify(0, "--repair")
    world.compare()


def race_another_writer(world, r):
    """It appends rows to a lake table while a run commits to it. Neither loses any."""
    if not (copies := [copy for output, _, copy in world.copies() if output.kind in LAKE_TABLES]):
        return False
    copy, appended, has_ended = r.choice(copies), [], threading.Event()

    def append():
        while not has_ended.wait(0.02 * len(appended)):
            appended.extend(filter(None, [copy.append_stranger()]))

    world.source.write(r, 4)
    world.log(f"-- at the destination: another writer appends to {copy} during the run")
    with ThreadPoolExecutor() as pool:
        writer = pool.submit(append)
        try:
            result = world.attempt()
        finally:
            has_ended.set()
        writer.result()
    found = copy.remove_strangers()
    assert found == len(appended), f"the other writer added {len(appended)} rows, and has {found}"
    if result["error"]:
        return world.settle(result["error"])
    return world.judge(result)


def fail_over(world, r):
    """To a standby that lacks writes which a run has copied. Their numbers are then used again."""
    source = world.source
    port, link = world.stack.enter_context(world.servers.promoted_standby())
    world.log("-- a standby gets nothing after this")
    serial = source.serial
    source.write(r, 5)
    world.run()
    world.log("-- the standby takes over")
    world.source_address.port = port
    source.link = link
    source.serial = serial
    source.write(r, r.choice([1, 8]))


def kill_run(world, r):
    """At one of its requests to a server, more often a late one, or as its files appear."""

    def published():
        return {it for kind in ("parquet", "json") for it in world.lake.glob(f"*/**/*.{kind}")}

    in_lake = any(output.is_in_folder for output in world.manifests.outputs)
    at_file = in_lake and r.random() < 0.6
    request = round(world.requests * (1 - r.random() ** 2))
    before = published()
    _, process = world.start()
    if at_file:
        while process.poll() is None and published() <= before:
            time.sleep(0.0005)
        process.kill()
    else:
        world.on_request = lambda: world.requests >= request and process.kill()
    process.communicate(timeout=240)
    world.on_request = None
    point = "its first new file" if at_file else f"request {request}"
    world.log(f"--   killed at {point}" if process.returncode < 0 else f"--   ended before {point}")
    wait_until_alone(world.source.link)
    wait_until_alone(world.servers.target_link)


WEIGHTS = {damage_copy: 16, empty_lake: 2}
