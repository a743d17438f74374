"""The image, as an archive and in the cluster."""

import tarfile

from image import contents
from testbed.chart import NAMESPACE
from testbed.paths import PROFILE
from testbed.system import run


def test_the_archive_holds_three_static_programs_and_no_distribution(tmp_path):
    image = contents.operator_image(tmp_path, PROFILE)
    with tarfile.open(*image.layers) as layer:
        layer.extractall(tmp_path / "root", filter="data")
        names = {member.name for member in layer if not member.isdir()}
    programs = {f"usr/local/bin/{name}" for name in contents.PROGRAMS}
    assert names == programs | {contents.AUTHORITIES, "etc/passwd", "etc/nsswitch.conf"}
    for name in programs:
        assert (
            "INTERP" not in run(["readelf", "--program-headers", tmp_path / "root" / name]).stdout
        )


def test_the_operators_pod_runs_the_cli_and_has_no_shell(cluster, operator):
    inside = ["exec", "-n", NAMESPACE, operator.pods()[0]["metadata"]["name"], "--"]
    assert "kubectl-dk" in cluster.kube.kubectl(*inside, "kubectl-dk", "--version").stdout
    assert "not found" in cluster.kube.kubectl(*inside, "sh", check=False).stderr
