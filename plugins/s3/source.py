"""Reads the Parquet files of a bucket, a table to a folder: `python -m plugins.s3.source serve`."""

from collections.abc import Iterator

from cloudquery.sdk import message, plugin, schema
from cloudquery.sdk.stateclient.stateclient import StateClientBuilder

from plugins import base, server
from plugins.s3.bucket import open_bucket
from plugins.s3.cursor import Cursor
from plugins.s3.lake import Lake

SPEC = base.closed_object(
    {
        "bucket": base.TEXT,
        "region": base.TEXT,
        "path_prefix": {"type": "string"},
        "filetype": {"const": "parquet"},
        "endpoint": {"type": "string"},
        "path_style": base.FLAG,
        "rows_per_record": base.COUNT,
        "concurrency": {"type": "integer"},
    },
    *("bucket", "region"),
)


def describe(lake: Lake, name: str) -> schema.Table:
    table = base.AnnotatedTable(name, [], is_incremental=True)
    try:
        lake.refuse_twins(name)
        table.columns = [schema.Column(field.name, field.type) for field in lake.fields(name)]
    except ValueError as error:
        table.annotations["broken"] = str(error)
    if lake.passed_over:
        first, count = lake.passed_over[0], len(lake.passed_over)
        table.annotations["note"] = f"passed over {count} hidden or other files, such as {first}"
    return table


class Source(base.SpecPlugin):
    def __init__(self) -> None:
        super().__init__("s3", "source", SPEC)

    def check_connection(self) -> None:
        self.bucket = open_bucket(self.spec, self.spec.get("path_style", False))

    def lake(self) -> Lake:
        return Lake(self.bucket, self.spec.get("path_prefix", ""))

    def get_tables(self, options: plugin.TableOptions) -> list[schema.Table]:
        lake = self.lake()
        return base.select([describe(lake, name) for name in lake.tables], options)

    def sync(self, options: plugin.SyncOptions) -> Iterator[message.SyncMessage]:
        # With no backend this client remembers nothing, and every file is read.
        state = StateClientBuilder.build(backend_options=options.backend_options)
        lake, cursor = self.lake(), Cursor(state, self.spec["bucket"])
        for table in base.select([describe(lake, name) for name in lake.tables], options):
            if why := table.annotations.get("broken"):
                yield message.SyncErrorMessage(table.name, why)
                continue
            announced, files = table.to_arrow_schema(), lake.tables[table.name]
            yield message.SyncMigrateTableMessage(announced)
            try:
                for file in cursor.unread(files):
                    records = lake.records(file, announced, self.spec.get("rows_per_record", 5000))
                    yield from map(message.SyncInsertMessage, records)
            except ValueError as error:
                yield message.SyncErrorMessage(table.name, str(error))
            else:
                cursor.advance(files)
        state.flush()


if __name__ == "__main__":
    server.main(Source())
