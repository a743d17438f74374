"""The bed's images: the operator's as a release does, others as their Dockerfiles do."""

import compileall
import shutil
from collections.abc import Callable
from functools import partial
from pathlib import Path
from py_compile import PycInvalidationMode

from image import contents
from image.oci import Files, Image, write_layer
from testbed import layers
from testbed.paths import PROFILE, ROOT, existing
from testbed.state import State
from testbed.system import run

EXAMPLES = ROOT / "examples"
PYTHON_ENV = {
    "PYTHONHOME": "/usr/local",
    "PYTHONPATH": f"/app:/{layers.SITE}",
    "PYTHONUNBUFFERED": "1",
    "AWS_EC2_METADATA_DISABLED": "true",
}
LISTEN = ["serve", "--address", "[::]:7777"]


def layer(state: State, files: Files) -> Path:
    return write_layer(state.path / "layers", files)


def busybox(state: State) -> Image:
    return Image([layers.base()], [], ["sh"])


def pause(state: State) -> Image:
    return Image([layers.base()], ["sleep", "2147483647"])


def operator(state: State) -> Image:
    existing(contents.programs_directory(PROFILE), "make build")
    return contents.operator_image(state.path / "layers", PROFILE)


def alone(path: str, state: State, with_libraries: bool = False) -> Image:
    """One program of this machine as `/env`, with no shell and no other file."""
    files = {"env": Path(path)} | (layers.libraries([Path(path)]) if with_libraries else {})
    return Image([layer(state, files)], ["/env"])


def musl(state: State) -> Image:
    """`/env` is linked to musl, whose loader is all else that the image has."""
    source, program = ROOT / "testbed/env.c", state.directory("musl") / "env"
    run(["musl-gcc", "-o", program, source])
    [loader] = Path("/lib").glob("ld-musl-*.so.1")
    return Image([layer(state, {"env": program, f"lib/{loader.name}": loader})], ["/env"])


def python(state: State, files: Files, entrypoint: list[str], cmd: list[str]) -> Image:
    """Python with all that the plugins need (the SDK, pyarrow, psycopg), and `files` on top."""
    shared = [layers.base(), layers.python()]
    shared.append(layers.packages("venv", ROOT / "plugins/requirements.txt"))
    return Image([*shared, layer(state, files)], entrypoint, cmd, PYTHON_ENV, "/app")


def plugin(module: str, state: State, serve_in_entrypoint: bool = False) -> Image:
    copy = state.directory("plugins")
    shutil.copytree(ROOT / "plugins", copy / "plugins", ignore=shutil.ignore_patterns("*.pyc"))
    compileall.compile_dir(
        copy, ddir="/app", quiet=1, invalidation_mode=PycInvalidationMode.UNCHECKED_HASH
    )
    files, command = layers.tree(copy, "app"), ["python", "-m", f"plugins.{module}"]
    if serve_in_entrypoint:
        return python(state, files, command + LISTEN, [])
    return python(state, files, command, LISTEN)


def scripted(state: State) -> Image:
    files = {"app/scripted.py": ROOT / "tests/plugins/scripted.py"}
    return python(state, files, ["python", "scripted.py"], LISTEN)


def go_sdk(state: State) -> Image:
    files = {f"app/{name}": ROOT / "tests/plugins" / name for name in ("scripted.py", "go_sdk.py")}
    return python(state, files, ["python", "go_sdk.py"], LISTEN)


def enrich_users(state: State) -> Image:
    files = {"app/enrich.py": EXAMPLES / "enrich-users/enrich.py"}
    return python(state, files, ["python", "enrich.py"], [])


def user_stats(state: State) -> Image:
    package = EXAMPLES / "user-stats"
    script = (
        b"#!/usr/local/bin/python\nfrom dbt.cli.main import cli\nif __name__ == '__main__': cli()"
    )
    files: Files = {"usr/local/bin/dbt": script, **layers.tree(package / "dbt", "app")}
    shared = [layers.base(), layers.python(), layers.packages("dbt", package / "requirements.txt")]
    return Image([*shared, layer(state, files)], ["dbt"], ["build"], PYTHON_ENV, "/app")


def lake_inventory(state: State) -> Image:
    binary = state.directory("go") / "lake-inventory"
    build = ["go", "build", "-trimpath", "-buildvcs=false", "-ldflags=-s -w", "-o", str(binary)]
    run(build, cwd=EXAMPLES / "lake-inventory", env={"CGO_ENABLED": "0"})
    return Image([layers.base(), layer(state, {binary.name: binary})], [f"/{binary.name}"])


IMAGES: dict[str, Callable[[State], Image]] = {
    "example.test/busybox": busybox,
    "example.test/env-distroless": partial(alone, "/bin/busybox"),
    "example.test/env-glibc": partial(alone, "/usr/bin/env", with_libraries=True),
    "example.test/env-musl": musl,
    "example.test/python": partial(python, files={}, entrypoint=[], cmd=["python"]),
    "example.test/cq-source-postgres": partial(plugin, "postgres.source", serve_in_entrypoint=True),
    "example.test/cq-destination-postgres": partial(plugin, "postgres.destination"),
    "example.test/cq-source-s3": partial(plugin, "s3.source"),
    "example.test/cq-destination-s3": partial(plugin, "s3.destination"),
    "example.test/cq-scripted": scripted,
    "example.test/cq-go-sdk": go_sdk,
    "example.test/enrich-users": enrich_users,
    "example.test/user-stats": user_stats,
    "example.test/lake-inventory": lake_inventory,
}
