"""Past releases, built from the repository's history, for the tests of an upgrade."""

import os
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

from image.contents import PROGRAMS
from image.oci import Files, Image
from testbed import catalog, layers
from testbed.paths import CACHE, ROOT, TARGET, existing
from testbed.state import State


@dataclass(frozen=True)
class Release:
    commit: str
    # Whether it has image/, which packs static programs. Before that, a Dockerfile made the image.
    is_static: bool = True

    @property
    def source(self) -> Path:
        return CACHE / "releases" / self.commit

    @property
    def chart(self) -> Path:
        return self.source / "charts/datakit-operator"

    @property
    def root(self) -> Path:
        """The files of its image."""
        return self.source / "root"

    @property
    def programs(self) -> Path:
        return existing(self.root / "usr/local/bin", "python -m testbed.release")

    def build(self) -> None:
        """It leaves its own programs in the target directory, so `make build` must follow."""
        if (self.source / "complete").exists():
            return
        shutil.rmtree(self.source, ignore_errors=True)
        self.source.mkdir(parents=True)
        archive = subprocess.check_output(["git", "archive", self.commit], cwd=ROOT)
        subprocess.run(["tar", "-x"], cwd=self.source, input=archive, check=True)
        if self.is_static:
            command = [sys.executable, "-m", "image", "--profile=dev", f"--unpack={self.root}"]
        else:
            options = ["--locked", "--debug", "--force", "--path=."]
            command = ["cargo", "install", *options, f"--root={self.root / 'usr/local'}"]
        # It shares the libraries of this commit's build. Cargo would also take our crates of then
        # and now for the same ones, but keeps apart what a wrapper has compiled.
        env = {"CARGO_TARGET_DIR": str(TARGET), "RUSTC_WORKSPACE_WRAPPER": "/usr/bin/env"}
        subprocess.run(command, cwd=self.source, env=os.environ | env, check=True)
        (self.source / "complete").touch()

    def image(self, state: State) -> Image:
        programs = [self.programs / name for name in PROGRAMS]
        files: Files = {
            str(path.relative_to(self.root)): path
            for path in self.root.rglob("*")
            if path.is_file()
        }
        if self.is_static:
            packed = [catalog.layer(state, files)]
        else:
            packed = [layers.base(), catalog.layer(state, {**files, **layers.libraries(programs)})]
        return Image(packed, ["/usr/local/bin/datakit-operator"])


LAST = Release("71beeae")
RELEASES = [Release("0dddf6b", is_static=False), LAST]

if __name__ == "__main__":
    for release in [LAST] if sys.argv[1:] == ["last"] else RELEASES:
        release.build()
