"""`cargo install` gives programs that need no checkout."""

import shutil
import tempfile
from pathlib import Path

import polars
import pytest

from testbed.paths import ROOT, TARGET
from testbed.system import run


@pytest.fixture
def target():
    """Links to the dependencies that are built already.

    The real directory will not do: an install from git moves the programs out of it.
    """
    with tempfile.TemporaryDirectory(dir=TARGET) as directory:
        run(["cp", "-al", TARGET / "debug", directory])
        for lock in Path(directory).glob("debug/.cargo*lock"):
            lock.unlink()
        shutil.rmtree(Path(directory) / "debug/incremental", ignore_errors=True)
        yield directory


def clone(directory: Path) -> str:
    """A repository of what git would keep of the working tree, committed or not."""
    git = ["git", f"--git-dir={directory}", f"--work-tree={ROOT}"]
    author = ["-c", "user.name=test", "-c", "user.email=test@example.test"]
    run(["git", "init", "--bare", directory])
    run([*git, "add", "--all"], cwd=ROOT)
    run([*git, *author, "commit", "--no-gpg-sign", "--no-verify", "--message=test"], cwd=ROOT)
    return directory.as_uri()


@pytest.mark.parametrize("flag", ["--path", "--git"])
def test_installed_programs_work_elsewhere(flag, target, tmp_path, database):
    source = [flag, ROOT if flag == "--path" else clone(tmp_path / "clone.git")]
    options = ["--debug", "--locked", "--target-dir", target, "--root", tmp_path]
    run(["cargo", "install", *source, *options], cwd=ROOT, timeout=1800)
    programs = tmp_path / "bin"
    run([programs / "kubectl-dk", "init", "first"], cwd=tmp_path)
    assert "kind: Job" in run([programs / "kubectl-dk", "plan", "first"], cwd=tmp_path).stdout
    database.query("CREATE TABLE numbers AS SELECT generate_series(1, 3) n")
    ends, env = ["--source", database.dsn, "--destination", "lake"], {"DATABASE_URL": database.dsn}
    for command in (["init", "copy", *ends], ["run", "--from", "copy"]):
        run([programs / "kubectl-dk", *command], cwd=tmp_path, env=env)
    assert sorted(polars.read_parquet(tmp_path / "lake/numbers/*.parquet")["n"]) == [1, 2, 3]
    crds = run([programs / "datakit-operator", "crds"], cwd=tmp_path).stdout
    assert crds.count("kind: CustomResourceDefinition") == 5
    assert "discover" in run([programs / "datakit-runner", "--help"], cwd=tmp_path).stdout
    assert not any(f"{ROOT}/".encode() in program.read_bytes() for program in programs.iterdir())
