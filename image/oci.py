"""OCI archives made of local files."""

import hashlib
import io
import json
import os
import platform
import tarfile
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from typing import IO

# From a path in the image to the file to copy there, or to its content.
Files = Mapping[str, Path | bytes]

MEDIA = "application/vnd.oci.image"
USER = "65532:65532"
HOST = {"x86_64": "amd64", "aarch64": "arm64"}[platform.machine()]


@dataclass(frozen=True)
class Image:
    layers: list[Path]
    entrypoint: list[str]
    cmd: list[str] = field(default_factory=list)
    env: dict[str, str] = field(default_factory=dict)
    workdir: str = "/"
    architecture: str = HOST


def add_bytes(archive: tarfile.TarFile, name: str, body: bytes) -> None:
    entry = tarfile.TarInfo(name)
    entry.size, entry.mode = len(body), 0o755
    archive.addfile(entry, io.BytesIO(body))


def write_layer(directory: Path, files: Files, links: Mapping[str, str] | None = None) -> Path:
    """A tar file that everyone may read, named after its digest."""
    directory.mkdir(parents=True, exist_ok=True)
    links = links or {}
    folders = {str(up) for name in [*files, *links] for up in PurePosixPath(name).parents}
    with (
        tempfile.NamedTemporaryFile(dir=directory) as file,
        tarfile.open(fileobj=file, mode="w", format=tarfile.GNU_FORMAT) as archive,
    ):
        for name in sorted(folders - {"."} | {"tmp"}):
            entry = tarfile.TarInfo(name)
            entry.type, entry.mode = tarfile.DIRTYPE, 0o1777 if name == "tmp" else 0o755
            archive.addfile(entry)
        for name, target in sorted(links.items()):
            entry = tarfile.TarInfo(name)
            entry.type, entry.linkname = tarfile.SYMTYPE, target
            archive.addfile(entry)
        for name, source in sorted(files.items()):
            if isinstance(source, bytes):
                add_bytes(archive, name, source)
                continue
            entry, stat = tarfile.TarInfo(name), source.stat()
            # Python distrusts a .pyc whose source has another time.
            entry.size, entry.mode, entry.mtime = stat.st_size, 0o755, int(stat.st_mtime)
            with source.open("rb") as content:
                archive.addfile(entry, content)
        archive.close()
        file.flush()
        with Path(file.name).open("rb") as written:
            layer = directory / hashlib.file_digest(written, "sha256").hexdigest()
        if not layer.exists():
            os.link(file.name, layer)
    return layer


def documents(reference: str, images: Sequence[Image]) -> dict[str, bytes]:
    """Everything in an OCI archive but the layers. Each image is for another architecture."""
    files = {"oci-layout": b'{"imageLayoutVersion": "1.0.0"}'}

    def describe(kind: str, digest: str, size: int) -> dict[str, object]:
        return {"mediaType": f"{MEDIA}.{kind}", "digest": f"sha256:{digest}", "size": size}

    def store(kind: str, document: dict[str, object]) -> dict[str, object]:
        if kind != "config":
            document = {"schemaVersion": 2, "mediaType": f"{MEDIA}.{kind}.v1+json", **document}
        body = json.dumps(document).encode()
        digest = hashlib.sha256(body).hexdigest()
        files[f"blobs/sha256/{digest}"] = body
        return describe(f"{kind}.v1+json", digest, len(body))

    def manifest(image: Image) -> dict[str, object]:
        env = {"PATH": "/usr/local/bin:/usr/bin:/bin", **image.env}
        target = {"architecture": image.architecture, "os": "linux"}
        config = {
            "User": USER,
            "Entrypoint": image.entrypoint,
            "Cmd": image.cmd,
            "Env": [f"{name}={value}" for name, value in env.items()],
            "WorkingDir": image.workdir,
        }
        rootfs = {"type": "layers", "diff_ids": [f"sha256:{one.name}" for one in image.layers]}
        parts: dict[str, object] = {
            "config": store("config", {**target, "rootfs": rootfs, "config": config}),
            "layers": [describe("layer.v1.tar", it.name, it.stat().st_size) for it in image.layers],
        }
        return store("manifest", parts) | {"platform": target}

    index = store("index", {"manifests": [manifest(image) for image in images]})
    named = index | {"annotations": {"io.containerd.image.name": reference}}
    return files | {"index.json": json.dumps({"schemaVersion": 2, "manifests": [named]}).encode()}


def write_archive(
    file: IO[bytes], reference: str, images: Sequence[Image], known: str = ""
) -> None:
    """Layers whose digests are in `known` are left out."""
    with tarfile.open(fileobj=file, mode="w", dereference=True) as archive:
        for name, body in documents(reference, images).items():
            add_bytes(archive, name, body)
        for layer in (layer for image in images for layer in image.layers):
            if layer.name not in known:
                archive.add(layer, f"blobs/sha256/{layer.name}")
