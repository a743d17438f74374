"""`seed`, against PostgreSQL."""

import shutil

import pytest

from tests.support.cli import FORMAT_EXAMPLES, dk, refusal, write
from tests.support.objects import datakit
from tests.support.project import rows, types

CSV = 'id,name,born\n1,"Zoë, ""Z""",2026-01-31\n2,a\\b,\n'
SEMICOLONS = 'id;name;born\r\n1;"Zoë, ""Z""";2026-01-31\r\n2;a\\b;\r\n'
FIRST = '{"id": 1, "name": "Zoë, \\"Z\\"", "born": "2026-01-31"}'
SECOND = '{"name": "a\\\\b", "id": 2}'
ROWS = [(1, 'Zoë, "Z"', "2026-01-31"), (2, "a\\b", None)]
TYPES = {"id": "integer", "name": "string", "born": "date"}


def package(directory, file, content):
    schema = [{"name": name, "type": kind} for name, kind in TYPES.items()]
    seed = {"seed": {"file": file}}
    people = datakit("DataSet", "people", store="db", table="hr.people", schema=schema, dev=seed)
    write(directory / "dataset/people.yaml", people)
    (directory / file).write_bytes(content)
    return directory


def people(database):
    return database.query("SELECT id, name, born::text FROM hr.people ORDER BY id")


def test_a_dataset_through_its_profiles(tmp_path, database):
    shutil.copy(FORMAT_EXAMPLES / "dataset-with-seeds.yaml", tmp_path)
    connection = {"host": "127.0.0.1", "port": database.port, "database": database.name}
    secrets = {"username": database.user, "password": "${DB_PASSWORD}"}
    write(
        tmp_path / "store.yaml",
        datakit("Connector", "postgres", type="postgres", capabilities=["source"]),
        datakit("Store", "depot", connector="postgres", connection=connection, secrets=secrets),
    )

    def seed(*flags):
        said = dk("seed", tmp_path, *flags, env={"DB_PASSWORD": database.password}).stdout
        return said, [name for (name,) in database.query("SELECT street FROM docks")]

    loaded = "docks: loaded 2 rows into docks (profile default)\n"
    assert seed() == (loaded, ["Mill Lane", "Quay Road"])
    writer = database.query("SELECT xmin FROM docks")
    assert seed()[0] == "docks: unchanged\n"
    assert database.query("SELECT xmin FROM docks") == writer
    assert seed("--profile", "awkward")[1] == ["", "King's Walk"]
    assert seed("--profile", "none")[1] == []
    assert seed()[0] == loaded
    database.query("DROP TABLE docks")
    assert seed()[0] == loaded
    assert database.query("SELECT profile, length(checksum) FROM _dp_seed_meta") == [
        ("default", 64)
    ]
    assert "choose from awkward, default" in refusal("seed", tmp_path, "--profile", "big")


@pytest.mark.parametrize(
    ("file", "content"),
    [
        ("plain.csv", CSV.encode()),
        ("semicolons.csv", SEMICOLONS.encode("utf-8-sig")),
        ("declared.csv", f"sep=;\r\n{SEMICOLONS}".encode()),
        ("TABS.CSV", SEMICOLONS.replace(";", "\t").encode("utf-16")),
        ("padded.csv", ("\n" + CSV.replace("id,", " ID ,").replace("\n", ",\n,,,\n")).encode()),
        ("spaced.csv", SEMICOLONS.replace(";", ", ").encode()),
        ("title.csv", f"People\n{CSV}".encode()),
        ("list.json", f"[{FIRST}, {SECOND}]".encode("utf-16")),
        ("lines.json", f"{FIRST}\n{SECOND}\n".encode()),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_any_way_of_saving_gives_the_same_rows(tmp_path, database, file, content):
    dk("seed", package(tmp_path, file, content), "--dsn", database.dsn)
    assert people(database) == ROWS


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (CSV.encode("cp1252"), 'line 2, column "name": the text is not UTF-8'),
        (b"id,born\n1,01/02/2026\n", 'line 2: column "born": "01/02/2026" does not start with'),
        (b"id,name\n1,a\n\nx,b\n", "line 4: column id: invalid input syntax"),
        (b"id,nmae\n1,a\n", 'did you mean "name"?'),
        (b"1,a\n2,b\n", "line 1 has none of the declared columns"),
        (b"id,name\n1,a,b\n", "line 2 has 3 fields, and the header on line 1 has 2"),
        (b'id,name\n1,"a\n2,b\n', "a quote in the record on line 2 is never closed"),
        (b"\n", "the file is empty"),
    ],
    ids=["code-page", "date", "number", "column", "no-header", "ragged", "open-quote", "empty"],
)
def test_a_bad_file_names_its_cause_and_changes_nothing(tmp_path, database, content, cause):
    dk("seed", package(tmp_path, "rows.csv", CSV.encode()), "--dsn", database.dsn)
    said = refusal("seed", package(tmp_path, "rows.csv", content), "--dsn", database.dsn)
    assert "rows.csv" in said
    assert cause in said
    assert people(database) == ROWS


def test_rows_that_no_seed_wrote_are_kept_unless_forced(tmp_path, database):
    database.query("CREATE SCHEMA hr; CREATE TABLE hr.people (id int, name text, born date)")
    database.query("INSERT INTO hr.people VALUES (9, 'real', NULL)")
    command = ["seed", package(tmp_path, "rows.csv", CSV.encode()), "--dsn", database.dsn]
    assert "rows that no seed put there" in refusal(*command)
    assert people(database) == [(9, "real", None)]
    dk(*command, "--force")
    assert people(database) == ROWS


def test_names_stay_names_in_sql(tmp_path, database):
    name = 'a"); SELECT 1; --'
    schema, seed = [{"name": name, "type": name}], {"seed": {"inline": [{name: name}]}}
    write(
        tmp_path / "a.yaml", datakit("DataSet", "a", store="s", table=name, schema=schema, dev=seed)
    )
    dk("seed", tmp_path, "--dsn", database.dsn)
    assert database.query('SELECT "a""); SELECT 1; --" FROM "a""); SELECT 1; --"') == [(name,)]


def seed_one(directory, database, content, declared, **connection):
    columns = [{"name": name, "type": type_} for name, type_ in declared.items()]
    (directory / "rows.csv").write_text(content)
    login = {"host": "127.0.0.1", "port": database.port, "database": database.name}
    login |= {"username": database.user, "password": database.password}
    seed = {"seed": {"file": "rows.csv"}}
    write(
        directory / "dk.yaml",
        datakit("Connector", "postgres", type="postgres", capabilities=["source"]),
        datakit("Store", "db", connector="postgres", connection=login | connection),
        datakit("DataSet", "users", store="db", table="users", schema=columns, dev=seed),
    )
    return ["seed", directory]


def test_a_name_that_is_too_long_is_shortened_as_a_sync_would(tmp_path, database):
    name = "é" * 40
    dk(*seed_one(tmp_path, database, f"{name}\n7\n", {name: "integer"}))
    assert database.query("SELECT * FROM users") == [(7,)]


def test_columns_have_the_types_that_contracts_know(tmp_path, database):
    schema = {"a": "decimal(10,2)", "b": "int64", "c": "float64", "seen_at": "timestamptz"}
    dk(*seed_one(tmp_path, database, "a,b,c,Seen At\n1.5,1.0,0.1,2026-01-31\n", schema))
    assert list(types(database, "users").values()) == [
        "numeric(10,2)",
        "bigint",
        "double precision",
        "timestamp with time zone",
    ]
    assert rows(database, "users") == [("1.50", "1", "0.1", "2026-01-31 00:00:00+00")]
    for content in ("a,b\n1.555,1\n", "a,b\n1,1.5\n"):
        assert "line 2" in refusal(*seed_one(tmp_path, database, content, schema))


@pytest.mark.parametrize("forwarded", [False, True], ids=["store", "dsn"])
def test_a_table_is_in_the_stores_schema(tmp_path, database, forwarded):
    database.query("CREATE TABLE users AS SELECT 9 id")
    command = seed_one(tmp_path, database, "id\n1\n", {"id": "integer"}, schema="sales")
    dk(*command, "--force", *(["--dsn", database.dsn] if forwarded else []))
    assert (rows(database, "sales.users"), rows(database, "public.users")) == ([("1",)], [("9",)])
