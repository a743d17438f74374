"""The Iceberg REST catalog that SeaweedFS serves, and PyIceberg as a client of it."""

from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING

from testbed import seaweedfs
from testbed.kube import Object
from testbed.s3 import CREDENTIALS
from testbed.state import State

if TYPE_CHECKING:
    from pyiceberg.catalog import Catalog
    from pyiceberg.table import Table


@dataclass(frozen=True)
class Namespace:
    """A namespace, and a folder in an ordinary bucket for its cursors."""

    port: int
    home: seaweedfs.Folder

    @property
    def name(self) -> str:
        return self.home.path

    @property
    def uri(self) -> str:
        return f"http://127.0.0.1:{self.port}"

    @property
    def connection(self) -> Object:
        """That of a Store."""
        return {
            "bucket": seaweedfs.BUCKET,
            "endpoint": self.home.endpoint,
            "path": self.home.path,
            "format": "iceberg",
            "catalog": {"uri": self.uri, "prefix": seaweedfs.TABLE_BUCKET, "namespace": self.name},
        }

    @property
    def properties(self) -> dict[str, str]:
        """Those of a catalog in PyIceberg or Spark."""
        key, secret = CREDENTIALS.values()
        return {
            "type": "rest",
            "uri": self.uri,
            "prefix": seaweedfs.TABLE_BUCKET,
            "s3.endpoint": self.home.endpoint,
            "s3.access-key-id": key,
            "s3.secret-access-key": secret,
            "s3.path-style-access": "true",
            "s3.region": "us-east-1",
            "client.region": "us-east-1",
        }

    @property
    def client(self) -> "Catalog":
        return client_for(tuple(self.properties.items()))

    def table(self, name: str = "t") -> "Table":
        return self.client.load_table((self.name, name))


@cache
def client_for(properties: tuple[tuple[str, str], ...]) -> "Catalog":
    # It takes a second to import, which most tests need not wait for.
    from pyiceberg.catalog.rest import RestCatalog

    return RestCatalog("test", **dict(properties))


def namespace(state: State) -> Namespace:
    """One that is yet to be made."""
    return Namespace(seaweedfs.ports(state)["catalog"], seaweedfs.folder(state))
