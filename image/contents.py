"""What is in the image: three static programs and the certificate authorities."""

import os
import shutil
import subprocess
from pathlib import Path

from image.oci import HOST, Files, Image, write_layer

ROOT = Path(__file__).resolve().parent.parent
TARGET = ROOT / os.environ.get("CARGO_TARGET_DIR", "target")
PROGRAMS = ("datakit-operator", "datakit-runner", "kubectl-dk")
MACHINES = {"amd64": "x86_64", "arm64": "aarch64"}
AUTHORITIES = "etc/ssl/certs/ca-certificates.crt"


def programs_directory(profile: str, architecture: str = HOST) -> Path:
    return TARGET / "image" / f"{architecture}-{profile}"


def compile_programs(profile: str, architecture: str = HOST, has_kafka_tls: bool = True) -> None:
    """Links glibc in. musl would do too, but its allocator and memcpy are much slower."""
    cargo, built, env = ["cargo", "rustc", "--locked", f"--profile={profile}"], TARGET, {}
    cargo += [] if has_kafka_tls else ["--no-default-features"]
    if architecture != HOST:
        triple = f"{MACHINES[architecture]}-unknown-linux-gnu"
        linker = f"CARGO_TARGET_{triple.upper().replace('-', '_')}_LINKER"
        env[linker] = f"{MACHINES[architecture]}-linux-gnu-gcc"
        cargo, built = [*cargo, f"--target={triple}"], TARGET / triple
    directory = programs_directory(profile, architecture)
    directory.mkdir(parents=True, exist_ok=True)
    for name in PROGRAMS:
        # The flag only changes the last link, so every library is shared with `cargo build`.
        command = [*cargo, f"--bin={name}", "--", "-Ctarget-feature=+crt-static"]
        subprocess.run(command, cwd=ROOT, env=env | dict(os.environ), check=True)
        (directory / name).unlink(missing_ok=True)
        shutil.copy2(built / ("debug" if profile == "dev" else profile) / name, directory)


def files(profile: str, architecture: str = HOST) -> Files:
    directory = programs_directory(profile, architecture)
    return {f"usr/local/bin/{name}": directory / name for name in PROGRAMS} | {
        AUTHORITIES: Path("/", AUTHORITIES),
        "etc/passwd": b"nonroot:x:65532:65532::/tmp:\n",
        # A static glibc has these two built in, and could load no other.
        "etc/nsswitch.conf": b"hosts: files dns\n",
    }


def operator_image(layers: Path, profile: str, architecture: str = HOST) -> Image:
    """Its one layer is written into `layers`."""
    layer = write_layer(layers, files(profile, architecture))
    return Image([layer], ["/usr/local/bin/datakit-operator"], architecture=architecture)
