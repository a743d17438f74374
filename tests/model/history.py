"""What a seed does: a first run, and then rounds of writes and changes that each end in a run."""

from contextlib import ExitStack
from itertools import product
from random import Random

from tests.model import accidents, manifests, rules
from tests.model.manifests import DESTINATIONS, SYNCS, TABLE, Manifests, Output
from tests.model.world import World

# Seeds take these in turn, as what they start with.
PAIRS = list(product(SYNCS, DESTINATIONS))
ROUNDS = 5


def reset(world, r):
    if world.manifests.sync == "full":
        return False
    world.reset()


CHANGES = manifests.WEIGHTS | rules.WEIGHTS | accidents.WEIGHTS | {reset: 5}


def take(weights, world, r):
    """One of the steps that apply."""
    while r.choices(list(weights), list(weights.values()))[0](world, r) is False:
        pass


def change(world, r):
    """Seldom more than one, since a table that is copied again for one would hide the other."""
    world.source.write(r, r.randrange(4))
    for _ in range(r.choice([1, 1, 1, 2, 3])):
        take(world.source.migrations | CHANGES, world, r)
        world.source.write(r, r.randrange(3))


def changed_round(world, r):
    change(world, r)
    world.run()


def quiet_round(world, r):
    """Copying everything each time would be right too, but is not what the user asked for."""
    before = world.source.rows_written
    world.source.write(r, r.randrange(4))
    result = world.run()
    # A changed key is a delete and an insert.
    most = 2 * (world.source.rows_written - before) * len(world.manifests.outputs)
    lacked_a_value = "REPLICA IDENTITY FULL" in "".join(result["notes"])
    assert world.manifests.sync == "full" or lacked_a_value or result["rows"] <= most, (
        f"{result['rows']} rows were copied, though at most {most} were due"
    )


def killed_round(world, r):
    world.source.write(r, 3)
    if r.random() < 0.5:
        change(world, r)
    accidents.kill_run(world, r)
    if r.random() < 0.25:
        change(world, r)
    world.source.write(r, r.randrange(3))
    world.run()


def reloaded_round(world, r):
    r.choice([change, lambda world, r: world.source.write(r, 4)])(world, r)
    world.reload(*r.choice([[], [world.source.any_table(r).name]]))


def failed_over_round(world, r):
    if world.manifests.sync == "full" or not world.servers.has_standby:
        return False
    if world.source.link is not world.servers.source_link:
        return False
    accidents.fail_over(world, r)
    world.run()


ROUND_WEIGHTS = {
    changed_round: 62,
    killed_round: 14,
    accidents.race_another_writer: 14,
    quiet_round: 10,
    reloaded_round: 5,
    accidents.tamper_and_repair: 6,
    failed_over_round: 3,
}


def begin(seed, servers, directory, catalog, stack, log):
    r = Random(seed)
    sync, destination = PAIRS[seed % len(PAIRS)]
    cursor = r.choice(["id", "rev", "at"] if sync == "cursor" else ["rev", "at"])
    is_glob = r.random() < 0.45
    source = servers.new_source(log, cursor_is_id=cursor == "id")
    for name in [TABLE, "bees"] if is_glob else [TABLE]:
        source.create(r, name)
    first = Manifests(sync, cursor, is_glob, [Output("first", destination)], servers.schema)
    world = World(servers, source, first, directory, catalog, stack)
    if r.random() < 0.5:
        manifests.omit_column(world, r)
    for _ in range(r.choice([0, 0, 1, 2, 3])):
        take(rules.WEIGHTS, world, r)
    return world


def play(seed, servers, directory, catalog, log):
    servers.empty()
    with ExitStack() as stack:
        world = begin(seed, servers, directory, catalog, stack, log)
        world.run()
        for number in range(ROUNDS):
            take(ROUND_WEIGHTS, world, Random(f"{seed} {number}"))
        # It must agree with the oracle, whatever the outputs have been through.
        world.verify(1 if world.has_deleted_rows() else 0)
