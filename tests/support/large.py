"""Tables that are large on disk and quick to copy, as each row has a page to itself."""

PADDING = "repeat(md5(n::text), 14)"


def make_sparse(database, table, rows, key="n"):
    """About 770 rows make a split, and 8,200 a table whose first copy can be resumed."""
    database.query(
        f"""CREATE SEQUENCE IF NOT EXISTS revs;
            CREATE TABLE {table} (id bigint PRIMARY KEY, amount int, body text,
                                  rev bigint NOT NULL DEFAULT nextval('revs'))
              WITH (fillfactor = 10, autovacuum_enabled = false);
            INSERT INTO {table} SELECT {key}, 100, {PADDING} FROM generate_series(1, {rows}) n;
            CREATE INDEX ON {table} (rev);
            ANALYZE {table}"""
    )


def leftover_parts(target, lake):
    tables = target.query("SELECT tablename FROM pg_tables WHERE tablename ~ '^dk_parts_'")
    return tables + list(lake.rglob("*.part"))
