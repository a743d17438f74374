"""What a running sync shows, and when it gives up."""

import os
import pty
import re

import psycopg
import yaml

from tests.support.faults import Gate, tapped
from tests.support.large import make_sparse
from tests.support.project import at, tables


def test_a_terminal_gets_a_bar_with_rows_bytes_rate_and_what_is_left(sync, source, lake):
    make_sparse(source, "t", 3000)
    gate, (ours, theirs) = Gate(b"ctid >= '(1500"), pty.openpty()
    with tapped(source, gate) as proxy:
        package = sync(at(proxy, "t"), at(lake), concurrency=1)
        package.env["TERM"] = "xterm"
        process, shown = package.start(stderr=theirs), ""
        os.close(theirs)
        with gate:
            while not re.search(r"50%.*left", shown):
                shown += os.read(ours, 4096).decode()
        package.succeeds(process)
    os.close(ours)
    bar = r"copy: \[#{10}-{10}\] 50%, 1500 rows, 0\.\d MiB, \d+ rows/s, about \d+s left"
    assert re.search(bar, shown), shown


def test_a_sync_that_waits_for_a_lock_fails_and_leaves_nothing(sync, source, target):
    source.query("CREATE TABLE t AS SELECT 1 AS id")
    package = sync(at(source, "t"), at(target, "t"))
    *others, transform = yaml.safe_load_all((package.path / "dk.yaml").read_text())
    transform["spec"]["stallTimeout"] = "3s"
    (package.path / "dk.yaml").write_text(yaml.safe_dump_all([*others, transform]))
    with psycopg.connect(source.dsn) as holder:
        holder.execute("LOCK t")
        error = package.fails()
    assert "nothing moved for 3s" in error and "raise spec.stallTimeout" in error
    assert not tables(target)


def test_a_slow_sync_that_moves_outlasts_the_timeout(sync, source, target):
    slow = "SELECT n, pg_sleep(0.25)::text, repeat('x', 20000) FROM generate_series(1, 24) n"
    package = sync(at(source, "t", query=slow), at(target, "t"))
    *others, transform = yaml.safe_load_all((package.path / "dk.yaml").read_text())
    transform["spec"]["stallTimeout"] = "4s"
    (package.path / "dk.yaml").write_text(yaml.safe_dump_all([*others, transform]))
    assert package.succeeds()["seconds"] > 6
