"""Layers cut from this machine's own programs and Python environments."""

import hashlib
import re
import shutil
import sys
import sysconfig
from collections.abc import Callable, Iterable
from importlib.metadata import distributions
from pathlib import Path

from image.oci import write_layer
from testbed.paths import CACHE, ROOT
from testbed.system import locked, run

SITE = "opt/site-packages"
UNUSED = re.compile(
    r"^(test|idlelib|ensurepip|tkinter|site-packages|config-3[^/]*)/|\.opt-\d\.pyc$|/_tkinter"
    r"|^(pyarrow|pandas|numpy)/(.*/)?(include|tests)/"
)


def libraries(binaries: Iterable[Path], bundled: Path | None = None) -> dict[str, Path]:
    """The shared libraries that these need, placed where the loader looks unaided."""
    report = run(["ldd", *binaries], check=False).stdout
    files = {}
    for name, path in re.findall(r"^\t(?:(\S+) => )?(/\S+) \(", report, re.MULTILINE):
        if not (bundled and Path(path).is_relative_to(bundled)):
            # The one line with no name is the loader, whose path is fixed.
            files[f"usr/lib/{name}" if name else path.lstrip("/")] = Path(path)
    return files


def tree(directory: Path, at: str) -> dict[str, Path]:
    found = {str(path.relative_to(directory)): path for path in directory.rglob("*")}
    return {
        f"{at}/{name}": path
        for name, path in found.items()
        if path.is_file() and not UNUSED.search(name)
    }


def cached(name: str, inputs: str, build: Callable[[Path], Path]) -> Path:
    """A layer kept between runs, until its inputs or the code that packs it change."""
    code = "".join((ROOT / file).read_text() for file in ("testbed/layers.py", "image/oci.py"))
    key = hashlib.sha256((code + inputs).encode()).hexdigest()[:16]
    directory = CACHE / "layers" / f"{name}-{key}"
    with locked(directory.with_suffix(".lock")):
        return next(directory.glob("?" * 64), None) or build(directory)


def base() -> Path:
    """A shell, a user and the certificate authorities."""
    busybox = Path(shutil.which("busybox") or "/bin/busybox")

    def build(directory: Path) -> Path:
        applets = set(run([busybox, "--list"]).stdout.split()) - {"busybox"}
        authorities = "etc/ssl/certs/ca-certificates.crt"
        files: dict[str, Path | bytes] = {
            "bin/busybox": busybox,
            "etc/passwd": b"nonroot:x:65532:65532::/tmp:/bin/sh\n",
            authorities: Path("/", authorities),
        }
        return write_layer(directory, files, {f"bin/{applet}": "busybox" for applet in applets})

    return cached("base", str(busybox.stat().st_mtime), build)


def python() -> Path:
    """The running interpreter and its standard library, under /usr/local."""

    def build(directory: Path) -> Path:
        interpreter, standard = Path(sys.executable).resolve(), Path(sysconfig.get_path("stdlib"))
        files = tree(standard, f"usr/local/lib/{standard.name}")
        files |= libraries(
            [interpreter, *(file for file in files.values() if file.suffix == ".so")]
        )
        return write_layer(directory, files | {"usr/local/bin/python": interpreter})

    return cached("python", sys.version + sys.base_prefix, build)


def packages(environment: str, requirements: Path) -> Path:
    """The distributions that a requirements file pins, from an environment of testbed/setup."""
    pins = requirements.read_text()

    def build(directory: Path) -> Path:
        [site] = (CACHE / environment).glob("lib/python*/site-packages")
        files = {}
        for name in re.findall(r"^([\w.-]+)==", pins, re.MULTILINE):
            [installed] = distributions(name=name, path=[str(site)])
            for file in map(str, installed.files or []):
                # Console scripts lie outside, and name this machine's interpreter.
                if not file.startswith("..") and not UNUSED.search(file) and (site / file).exists():
                    files[f"{SITE}/{file}"] = site / file
        native = [file for file in files.values() if ".so" in file.suffixes]
        return write_layer(directory, files | libraries(native, bundled=site))

    return cached(environment, sys.version + pins, build)
