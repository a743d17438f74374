"""A page of docs/guides, as its reader follows it."""

import re

from testbed.system import run
from tests.support.cli import on_path


class Guide:
    def __init__(self, path, stand_ins=None):
        """`stand_ins` has the test's own name for each of the page's."""
        self.text = path.read_text()
        for theirs, ours in (stand_ins or {}).items():
            self.text = self.text.replace(theirs, ours)

    def blocks(self, language):
        return re.findall(rf"^```{language}\n(.*?)^```$", self.text, re.MULTILINE | re.DOTALL)

    def run(self, commands, directory, env, **options):
        env = on_path() | {"XDG_STATE_HOME": str(directory / "state")} | env
        script = f'kubectl() {{ shift; kubectl-dk "$@"; }}\n{commands}'
        return run(["sh", "-ec", script], cwd=directory, env=env, **options)

    def follow(self, directory, env):
        """Saves the manifests, runs every command, and gives what they print."""
        (directory / "dk.yaml").write_text("---\n".join(self.blocks("yaml")))
        return "".join(self.run(it, directory, env).stdout for it in self.blocks("sh"))
