"""Where the checkout, the cached tools and the project's own programs are."""

import os
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "datakit-operator"
TARGET = ROOT / os.environ.get("CARGO_TARGET_DIR", "target")
BIN_DIR = Path(os.environ.get("DK_BIN_DIR") or TARGET / "debug").resolve()
# cargo's profile for the operator's image.
PROFILE = os.environ.get("DK_PROFILE") or "dev"
KUBERNETES = os.environ.get("DK_KUBERNETES") or "default"
# A major version from conda-forge, or nothing for the system's.
POSTGRES = os.environ.get("DK_POSTGRES", "")


def existing(path: Path, fix: str) -> Path:
    if not path.exists():
        raise FileNotFoundError(f"{path} is missing: run {fix}")
    return path


def kubernetes_directory(version: str = "") -> Path:
    """The programs of a minor version such as 1.34, or else of the run's."""
    version = version or KUBERNETES
    return existing(CACHE / "kubernetes" / version, f"DK_KUBERNETES={version} testbed/setup")


def kubernetes_minor(version: str = "") -> int:
    return int(kubernetes_directory(version).resolve().name.partition(".")[2])


def tool(name: str, kubernetes: str = "") -> Path:
    """A program that testbed/setup installs."""
    if name.startswith("kube") or name == "etcd":
        return kubernetes_directory(kubernetes) / name
    return existing(CACHE / "bin" / name, "testbed/setup")


def program(name: str) -> Path:
    """One of the project's three binaries."""
    return existing(BIN_DIR / name, "cargo build")
