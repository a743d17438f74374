"""A destination gets from the runner what it gets from the real CloudQuery CLI."""

import pytest

from tests.runner.pod import TRANSFORM
from tests.support.cloudquery import cli_sync

TABLES = {
    "python": {
        "empty": {"rows": 0},
        "events": {"incremental": True, "delete": [0, 2]},
        "logins": {"parent": "events"},
        "things": {"rows": 5, "batch": 2, "rich": True},
    },
    "javascript": {"empty": {"rows": 0}, "things": {"rich": True}},
}
PAIRS = [(source, destination) for source in TABLES for destination in TABLES] + [("go", "go")]
TABLES["go"] = TABLES["python"]


def received(sink):
    """The messages, with the one sync time that they must share taken out."""
    entries = sink.journal("migrate", "insert", "delete", "stale", "close")
    times = [row.pop("_cq_sync_time") for entry in entries for row in entry.get("rows", [])]
    stale = [entry for entry in entries if entry["event"] == "stale"]
    befores = [entry.pop("before") for entry in stale]
    assert len(set(times)) == 1 and len(set(befores)) <= 1
    for row in (row for entry in entries for row in entry.get("rows", [])):
        # The JavaScript SDK draws it at random.
        row.pop("_cq_id", None)
    # The CLI keeps these in a Go map, so their order among themselves is random.
    in_order = iter(sorted(stale, key=lambda entry: entry["table"]))
    return [next(in_order) if entry["event"] == "stale" else entry for entry in entries]


@pytest.mark.parametrize(("source_sdk", "destination_sdk"), PAIRS)
@pytest.mark.parametrize(
    ("write_mode", "migrate_mode"),
    [("overwrite-delete-stale", "safe"), ("overwrite", "forced"), ("append", "safe")],
)
def test_the_same_messages_in_the_same_order(
    pods, scripted, tmp_path, source_sdk, destination_sdk, write_mode, migrate_mode
):
    source = scripted("api", source_sdk, tables=TABLES[source_sdk])
    ours = scripted("ours", destination_sdk)
    theirs = scripted("theirs", address=ours.addresses["destination"])
    options = {"writeMode": write_mode, "migrateMode": migrate_mode}
    pods.copy(source, ours, "*", options=options).succeeds()
    # Left to itself, the CLI sometimes lets a migration overtake the rows sent before it.
    source.connection["lockstep"] = theirs.connection["journal"]
    done = cli_sync(
        tmp_path,
        {"name": TRANSFORM, "path": source.addresses["source"], "spec": source.connection},
        {"path": theirs.addresses["destination"], "spec": theirs.connection}
        | {"write_mode": write_mode, "migrate_mode": migrate_mode},
    )
    assert done.returncode == 0, done.stdout + done.stderr
    assert "insert things" in theirs.written()
    assert received(ours) == received(theirs)
