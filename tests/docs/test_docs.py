"""The manual's manifests, commands, links and tables agree with the product."""

import re
import shlex
from pathlib import Path

import pytest
import yaml

from testbed.paths import ROOT, program, tool
from testbed.system import run

PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md"), *ROOT.glob("examples/*.md")])
FENCE = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))


def blocks(language):
    found = ((page, *fence) for page in PAGES for fence in FENCE.findall(page.read_text()))
    return [(page.name, body) for page, its_language, body in found if its_language == language]


def commands(*start):
    """The words of each command that starts so, wherever it stands in a pipeline or a loop."""
    found = []
    for _, body in blocks("sh"):
        for line in body.replace("\\\n", " ").splitlines():
            words = shlex.shlex(line, posix=True, punctuation_chars="|;&>")
            words.whitespace_split = True
            parts = re.split(r"\0(?:[|;&>]+|do)\0", "\0" + "\0".join(words) + "\0")
            split = [[word for word in part.split("\0") if word] for part in parts]
            found += [words for words in split if tuple(words[: len(start)]) == start]
    assert found, start
    return found


def test_manifests_lint(tmp_path):
    manifests = [it for it in blocks("yaml") if "apiVersion: datakit.infoblox.dev" in it[1]]
    assert len(manifests) >= 8
    for number, (page, body) in enumerate(manifests):
        path = tmp_path / f"{page}-{number}.yaml"
        path.write_text(body)
        run([program("kubectl-dk"), "lint", path])


def test_the_cli_takes_each_command():
    for words in commands("kubectl", "dk"):
        own = words[2 : words.index("--")] if "--" in words else words[2:]
        run([program("kubectl-dk"), *own, "--help"])


def test_kubectl_takes_each_command():
    for words in commands("kubectl"):
        if words[1] not in ("dk", "krew"):
            run([tool("kubectl"), *words[1:], "--help"])


def test_the_chart_takes_each_install_command():
    for words in commands("helm", "upgrade"):
        rest = [word for word in words[2:] if word not in ("--install", "--reuse-values")]
        assert "kind: Deployment" in run([tool("helm"), "template", *rest], cwd=ROOT).stdout


def test_make_has_each_target():
    for words in commands("make"):
        run([*words, "--dry-run"], cwd=ROOT)


def anchors(page: Path):
    headings = re.findall(r"^#+ (.*)$", FENCE.sub("", page.read_text()), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@each_page
def test_links_lead_somewhere(page):
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", FENCE.sub("", page.read_text())):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists() and (not anchor or anchor in anchors(target)), link


def missing(page, names):
    text = (ROOT / "docs" / page).read_text()
    assert names
    return [name for name in names if f"`{name}`" not in text]


def test_every_reason_and_flag_is_explained():
    source = (ROOT / "crates/api/src/status/condition.rs").read_text()
    reasons = re.findall(r"\w+", source.rpartition("reasons! {")[2].partition("}")[0])
    usage = run([program("datakit-operator"), "--help"]).stdout
    flags = re.findall(r"^ {6}(--[\w-]+)", usage, re.MULTILINE)
    assert not missing("operations.md", reasons) + missing("operations.md", flags)


@pytest.mark.parametrize("kind", ["connector", "store", "dataset", "datasetgroup", "transform"])
def test_every_field_is_on_its_kinds_page(kind):
    crd = yaml.safe_load((ROOT / "crds" / f"{kind}s.yaml").read_text())
    schema = crd["spec"]["versions"][0]["schema"]["openAPIV3Schema"]["properties"]
    fields = {*schema["spec"]["properties"], *schema["status"]["properties"]}
    assert not missing(f"kinds/{kind}.md", fields - {"observedGeneration"})
