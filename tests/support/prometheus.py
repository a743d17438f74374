"""Reading a scrape, and what the chart gives Prometheus and Grafana."""

import json
import re
from functools import cache

import yaml

from testbed import chart
from testbed.kube import Object
from testbed.paths import tool
from testbed.system import run

JOB = f"{chart.NAMESPACE}/{chart.RELEASE}"
EVERYTHING = {part: {"enabled": True} for part in ("serviceMonitor", "rules", "dashboard")}


class Scrape:
    def __init__(self, text: str) -> None:
        self.text = text
        self.families = set(re.findall(r"^# TYPE (\w+)", text, re.MULTILINE))
        self.samples = [
            (name, dict(re.findall(r'(\w+)="([^"]*)"', labels)), float(value))
            for name, labels, value in re.findall(r"^(\w+)(\{.*\})? (\S+)$", text, re.MULTILINE)
        ]

    def total(self, name: str, /, **wanted: str) -> float:
        return sum(
            value
            for found, labels, value in self.samples
            if found == f"datakit_{name}" and wanted.items() <= labels.items()
        )


def render(monitoring: Object) -> dict[str, Object]:
    """The chart's objects, by kind."""
    argv = [tool("helm"), "template", chart.RELEASE, chart.CHART, "-n", chart.NAMESPACE, "-f-"]
    values = json.dumps({"crds": {"install": False}, "monitoring": monitoring})
    return {one["kind"]: one for one in yaml.safe_load_all(run(argv, stdin=values).stdout) if one}


@cache
def rendered() -> dict[str, Object]:
    return render(EVERYTHING)


def alerts() -> list[Object]:
    return rendered()["PrometheusRule"]["spec"]["groups"][0]["rules"]


def dashboard_queries() -> list[str]:
    dashboard = json.loads(rendered()["ConfigMap"]["data"]["datakit.json"])
    return [target["expr"] for panel in dashboard["panels"] for target in panel["targets"]]
