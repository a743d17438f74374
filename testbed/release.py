"""The last release, built from the repository's history, for the test of an upgrade."""

import subprocess

from image.contents import PROGRAMS
from image.oci import Image
from testbed import catalog, layers
from testbed.paths import CACHE, ROOT, TARGET, existing
from testbed.state import State

COMMIT = "0dddf6b"
SOURCE = CACHE / "releases" / COMMIT
CHART = SOURCE / "charts/datakit-operator"


def build() -> None:
    if (SOURCE / "bin").exists():
        return
    SOURCE.mkdir(parents=True, exist_ok=True)
    files = subprocess.run(["git", "archive", COMMIT], cwd=ROOT, check=True, stdout=subprocess.PIPE)
    subprocess.run(["tar", "-x"], cwd=SOURCE, input=files.stdout, check=True)
    # It shares the libraries of this commit's build, which then links its own programs again.
    install = ["install", "--locked", "--debug", "--force", "--path=.", "--root=."]
    subprocess.run(["cargo", *install, f"--target-dir={TARGET}"], cwd=SOURCE, check=True)


def image(state: State) -> Image:
    """As that release's Dockerfile made it: the programs, with a distribution's libraries."""
    programs = [existing(SOURCE / "bin" / name, "make compat") for name in PROGRAMS]
    files = {f"usr/local/bin/{path.name}": path for path in programs} | layers.libraries(programs)
    return Image([layers.base(), catalog.layer(state, files)], ["/usr/local/bin/datakit-operator"])


if __name__ == "__main__":
    build()
