"""Hands images to a node's containerd, with no registry."""

import subprocess
import tempfile
from collections.abc import Sequence

from image.oci import Image, write_archive
from testbed.system import CommandError, run


def load(ctr: Sequence[str], reference: str, image: Image) -> None:
    """Import an image, sending only the layers that containerd lacks."""
    with tempfile.TemporaryFile() as file:
        write_archive(file, reference, [image], run([*ctr, "content", "list", "--quiet"]).stdout)
        file.seek(0)
        done = subprocess.run([*ctr, "images", "import", "-"], stdin=file, capture_output=True)
    if done.returncode:
        raise CommandError(f"cannot load {reference}: {done.stderr.decode()}")
