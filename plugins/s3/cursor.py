"""Which files have been read. A time alone would miss a file that arrives with the same one."""

import json

from cloudquery.sdk.stateclient.stateclient import StateClient
from pyarrow import fs

from plugins.s3.lake import folder_name


class Cursor:
    """Each folder has a list of its files. One that has only a time is from an older version."""

    def __init__(self, state: StateClient, bucket: str) -> None:
        self.state, self.bucket = state, bucket

    def folders(self, files: list[fs.FileInfo]) -> dict[str, list[fs.FileInfo]]:
        found: dict[str, list[fs.FileInfo]] = {}
        for file in files:
            found.setdefault(f"s3/{self.bucket}/{folder_name(file.path)}", []).append(file)
        return found

    def unread(self, files: list[fs.FileInfo]) -> list[fs.FileInfo]:
        read = set()
        for key, inside in self.folders(files).items():
            if listed := self.state.get_key(f"{key}/files"):
                known = json.loads(listed)
                read |= {it.path for it in inside if known.get(it.path) == [it.mtime_ns, it.size]}
            else:
                until = int(self.state.get_key(f"{key}/last_modified_cursor") or 0)
                read |= {it.path for it in inside if it.mtime_ns <= until}
        return [file for file in files if file.path not in read]

    def advance(self, files: list[fs.FileInfo]) -> None:
        for key, inside in self.folders(files).items():
            listed = {it.path: [it.mtime_ns, it.size] for it in inside}
            self.state.set_key(f"{key}/files", json.dumps(listed))
            self.state.set_key(f"{key}/last_modified_cursor", str(inside[-1].mtime_ns))
