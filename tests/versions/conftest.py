"""The same two databases and directory as tests/data has."""

from tests.data.conftest import lake, source, stranger, target

__all__ = ["lake", "source", "stranger", "target"]
