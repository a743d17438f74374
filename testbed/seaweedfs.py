"""SeaweedFS on loopback: an S3 server that checks signatures, and an Iceberg catalog."""

import json
import secrets
from contextlib import suppress
from dataclasses import dataclass
from urllib.request import ProxyHandler, Request, build_opener

from pyarrow import fs

from testbed.paths import tool
from testbed.s3 import CREDENTIALS
from testbed.state import State
from testbed.system import free_port, listening, run

BUCKET = "lake"
# It takes only the files of Iceberg tables.
TABLE_BUCKET = "tables"
SERVERS = ("master", "volume", "filer", "s3")


@dataclass(frozen=True)
class Folder:
    """A part of the one bucket. Each bucket would take volumes of its own."""

    port: int
    path: str

    @property
    def endpoint(self) -> str:
        return f"http://127.0.0.1:{self.port}"

    @property
    def client(self) -> fs.S3FileSystem:
        return fs.S3FileSystem(
            access_key=CREDENTIALS["AWS_ACCESS_KEY_ID"],
            secret_key=CREDENTIALS["AWS_SECRET_ACCESS_KEY"],
            endpoint_override=self.endpoint,
            region="us-east-1",
            allow_bucket_creation=True,
        )

    @property
    def root(self) -> str:
        return f"{BUCKET}/{self.path}"

    def keys(self, prefix: str = "") -> list[str]:
        selector = fs.FileSelector(f"{self.root}/{prefix}", allow_not_found=True, recursive=True)
        found = (file.path for file in self.client.get_file_info(selector) if file.is_file)
        return sorted(path.removeprefix(f"{self.root}/") for path in found)

    def get(self, key: str) -> bytes:
        with self.client.open_input_stream(f"{self.root}/{key}", compression=None) as stream:
            return stream.read()

    def put(self, key: str, body: bytes) -> None:
        with self.client.open_output_stream(f"{self.root}/{key}", compression=None) as stream:
            stream.write(body)


def keep_empty_folders(filer_port: int, bucket: str) -> None:
    """Stop the server's removal of them, which loses an upload or a file that arrives meanwhile."""
    url = f"http://127.0.0.1:{filer_port}/buckets/{bucket}?tagging"
    request = Request(url, headers={"Seaweed-X-Amz-Allow-Empty-Folders": "true"}, method="PUT")
    build_opener(ProxyHandler({})).open(request, timeout=60).close()


def start(state: State) -> dict[str, int]:
    home = state.directory("seaweedfs")
    keys = dict(zip(("accessKey", "secretKey"), CREDENTIALS.values(), strict=True))
    identity = {"name": "test", "credentials": [keys], "actions": ["Admin"]}
    (home / "s3.json").write_text(json.dumps({"identities": [identity]}))
    ports = {f"{name}.port{kind}": free_port() for name in SERVERS for kind in ("", ".grpc")}
    ports["s3.port.iceberg"] = free_port()
    flags = ports | {
        "dir": home,
        "ip": "127.0.0.1",
        "ip.bind": "127.0.0.1",
        "master.telemetry": "false",
        "master.volumeSizeLimitMB": 4000,
        "volume.max": 100,
        "s3.config": home / "s3.json",
        "s3.localSocket": home / "s3.sock",
        "filer.localSocket": home / "filer.sock",
    }
    argv = [f"-{name}={value}" for name, value in flags.items()]
    state.spawn("seaweedfs", [tool("weed"), "server", "-s3", *argv], cwd=home)
    probe = Folder(ports["s3.port"], "probe")

    def takes_writes() -> bool:
        with suppress(OSError):
            probe.client.create_dir(BUCKET)
            probe.put("ready", b"yes")
            return True
        return False

    state.wait_ready("seaweedfs", lambda: listening(probe.port) and takes_writes())
    master = f"-master=127.0.0.1:{ports['master.port']}.{ports['master.port.grpc']}"
    create = f"s3tables.bucket -create -name {TABLE_BUCKET} -account admin\n"
    run([tool("weed"), "shell", master], stdin=create)
    for bucket in (BUCKET, TABLE_BUCKET):
        keep_empty_folders(ports["filer.port"], bucket)
    return {"s3": probe.port, "catalog": ports["s3.port.iceberg"]}


def ports(state: State) -> dict[str, int]:
    """Of the run's one server, which is started on first use."""
    return state.once("seaweedfs", lambda: start(state))


def folder(state: State) -> Folder:
    """An empty one."""
    # Bare hexadecimal, such as 123456e7, can be a number to YAML.
    return Folder(ports(state)["s3"], f"f{secrets.token_hex(4)}")
