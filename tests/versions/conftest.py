"""The same two databases and directory as tests/data has, and Spark."""

from tests.data.conftest import lake, source, stranger, target
from tests.support.spark import session, spark

__all__ = ["lake", "session", "source", "spark", "stranger", "target"]
