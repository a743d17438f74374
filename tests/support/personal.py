"""A pipeline that takes personal data through DataSets that do not declare it."""

from testbed.kube import Object
from tests.support.objects import datakit
from tests.support.workloads import connector, transform


def dataset(name: str, *columns: str) -> Object:
    schema = [{"name": column, "type": "string"} for column in columns]
    made = datakit("DataSet", name, store="db", table=name, classification="internal")
    made["metadata"]["labels"] = {"name": name}
    made["spec"] |= {"schema": schema} if schema else {}
    return made


def chain(connection: Object | None = None, **first) -> list[Object]:
    """`users`, `raw`, `staged` and `report`, with `first` in the spec of the first sync."""
    users = dataset("users", "id", "email")
    users["spec"]["schema"][1]["pii"] = True
    return [
        connector("postgres", "postgres"),
        datakit("Store", "db", connector="postgres", connection=connection or {"host": "db"}),
        *(users, dataset("raw"), dataset("staged"), dataset("report", "id", "email")),
        transform("first", ["users"], ["raw"], **first),
        transform("second", ["raw"], ["staged"]),
        transform("third", ["staged"], ["report"]),
    ]
