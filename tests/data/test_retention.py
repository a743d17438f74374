"""`retention.enforce` removes what is old, this Transform's own, and needed by no kept version."""

import shutil

import pyarrow as pa
import pytest
from deltalake import DeltaTable, write_deltalake

from tests.support import delta
from tests.support.delta import delta_rs
from tests.support.project import at, files, put

WEEK = {"days": 7, "enforce": True}


@pytest.fixture
def folder(lake):
    return lake / "p/t"


@pytest.fixture
def write(sync, lake):
    """Call it with the id of the one row to write."""

    def write(id_, retention=WEEK, format_="delta", **options):
        put(lake, "in/t/0.parquet", {"id": [id_]})
        output = at(lake, format=format_, retention=retention)
        notes = sync(at(lake, prefix="in"), output, **options).notes()
        assert "not enforced" not in notes

    return write


def test_old_versions_go_and_the_one_that_was_current_at_the_cutoff_stays(write, folder):
    for id_ in range(4):
        write(id_)
    delta.age(folder, 5)
    write(4)
    write(5)
    delta.age(folder, 3)
    before = files(folder)
    write(5, retention={"days": 7})
    assert files(folder) == before

    write(6)
    assert [delta_rs(folder, "id", number) for number in range(3, 7)] == [
        [(n,)] for n in range(3, 7)
    ]
    assert delta.duckdb(f"SELECT id FROM delta_scan('{folder}', version = 3)") == [[(3,)]]
    assert len(delta.data_files(folder)) == len(list(DeltaTable(folder).history())) == 4

    delta.age(folder, 100)
    write(6)
    assert delta_rs(folder, "id") == [(6,)] and len(delta.data_files(folder)) == 1
    write(7)
    assert delta_rs(folder, "id") == [(7,)]


def test_an_old_file_stays_while_a_kept_version_has_it(write, folder):
    for id_ in range(3):
        write(id_, writeMode="append")
    delta.age(folder, 30)
    write(3, writeMode="append")
    write(4)
    assert [len(delta_rs(folder, "id", number)) for number in (2, 3, 4)] == [3, 4, 1]


def test_a_file_that_a_restore_has_brought_back_stays(write, folder):
    for id_ in range(3):
        write(id_)
    delta.age(folder, 30)
    DeltaTable(folder).restore(0)
    write(3)
    assert [delta_rs(folder, "id", number) for number in (2, 3, 4)] == [[(2,)], [(0,)], [(3,)]]
    assert len(delta.data_files(folder)) == 3


def test_only_the_transforms_own_files_go(write, folder):
    write(0)
    (own,) = delta.data_files(folder)
    orphan = shutil.copy(own, own.with_name(own.name[:-46] + "0" * 32 + ".delta.parquet"))
    before = set(files(folder))
    write(1, name="other", retention={"days": 7})
    write(2, name="other", retention={"days": 7})
    write_deltalake(folder, pa.table({"id": [3]}), mode="overwrite", schema_mode="merge")
    shutil.copy(own, folder / "backup.parquet")
    put(folder, f"backup/{own.name}", own.read_bytes())
    theirs = set(files(folder)) - before
    write(4)
    delta.age(folder, 30)
    write(4)
    assert theirs <= set(files(folder)) and not own.exists() and not orphan.exists()
    assert delta_rs(folder, "id") == [(3,), (4,)]


def test_old_appended_files_go(write, folder):
    append = {"format_": "csv", "writeMode": "append"}
    write(0, **append)
    write(1, name="other", **append)
    put(folder, "theirs.csv", "a,b,2\n")
    delta.age(folder, 5)
    write(3, **append)
    delta.age(folder, 3)

    def ids():
        return sorted(int(file.read_text().rsplit(",", 1)[1]) for file in files(folder))

    write(4, retention={"days": 7}, **append)
    assert ids() == [0, 1, 2, 3, 4]
    write(5, **append)
    assert ids() == [1, 2, 3, 4, 5]
