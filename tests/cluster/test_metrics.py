"""What a live operator tells Prometheus and its log."""

import json
import re
from datetime import datetime

from testbed.paths import ROOT, tool
from testbed.system import run, wait_until
from tests.support.objects import datakit
from tests.support.prometheus import Scrape, alerts, dashboard_queries
from tests.support.sketches import dataset, step
from tests.support.workloads import BUILT_IN_POSTGRES, transform

OWNER = 'the "core" team\\\n'


def scrape(replica):
    return Scrape(replica.get("/metrics")[1])


def cause_every_metric(rig):
    def yearly(**fields):
        return {"policy": "schedule", "schedule": {"cron": "@yearly", **fields}}

    rig.add(
        *step("good"),
        *step("bad", owner=OWNER),
        *step("late", trigger=yearly()),
        *step("skipped", trigger=yearly(startingDeadline="1s")),
        *step("stream", mode="streaming"),
        *step("broken", ["missing"]),
        dataset("stale", freshness="1s"),
        dataset("checked", checks={"minRows": 1}),
        dataset("leaky", schema=[{"name": "email", "type": "string", "pii": True}]),
    )
    replica = rig.start()
    rig.wait_observed()
    # As if they had been waiting since before this year's slot.
    for name in ("late", "skipped"):
        since = {"status": {"schedule": {"since": "2020-06-01T00:00:00Z"}}}
        rig.patch("transforms", name, since, "status")
    rig.run("good", 1)
    rig.run("bad", 1, succeeded=False)
    rig.wait_event("bad", "RunFailed")
    rig.wait_event("late", "RunStarted")
    rig.wait_event("skipped", "SlotSkipped")
    rig.wait_event("stale", "NeverUpdated")
    return replica


def test_a_scrape_counts_what_happened_and_passes_promtool(rig):
    seen = scrape(replica := cause_every_metric(rig))
    checked = run([tool("promtool"), "check", "metrics"], stdin=seen.text)
    assert checked.stdout + checked.stderr == ""

    here = {"namespace": rig.name}
    for result in ("succeeded", "failed"):
        assert seen.total("runs_total", result=result, cause="manual", **here) == 1
    states = {"idle": 3, "failed": 1, "running": 1, "unavailable": 1}
    assert {state: seen.total("transforms", state=state, **here) for state in states} == states
    assert seen.total("run_duration_seconds_count", runtime="generic-go") == 2
    assert seen.total("schedule_lateness_seconds_count") == 1
    assert seen.total("slots_skipped_total", **here) == 1
    assert seen.total("objects", kind="Transform", ready="false", **here) == 1
    assert seen.total("dataset_freshness", fresh="false", **here) == 1
    assert seen.total("dataset_oldest_age_seconds", **here) >= 1
    assert seen.total("dataset_checks", passed="unknown", **here) == 1
    assert seen.total("noncompliant_objects", kind="DataSet", **here) == 1
    assert seen.total("api_requests_total", request="create_job", outcome="ok") == 3
    assert seen.total("reconciles_total", kind="Transform") >= 6
    assert seen.total("leader") == 1
    # Only objects in trouble are named, and an error's text would make the series unbounded.
    problems = [labels for name, labels, _ in seen.samples if name == "datakit_object_problem"]
    assert {(it["name"], it["problem"]) for it in problems} == {
        ("bad", "run_failed"),
        ("broken", "not_ready"),
        ("stream", "stream_unavailable"),
        ("stale", "stale"),
        ("leaky", "noncompliant"),
    }
    assert f'name="bad",owner={json.dumps(OWNER)}' in seen.text
    bounded = {"namespace", "kind", "runtime", "cause", "result", "request", "outcome", "le"}
    used = {label for _, labels, _ in seen.samples if labels not in problems for label in labels}
    assert used == bounded | {"ready", "fresh", "passed", "state"}

    rig.request_run("bad")
    job = rig.wait_job("bad", 2)
    assert scrape(replica).total("object_problem", name="bad") == 1
    rig.finish(job)
    wait_until(lambda: not scrape(replica).total("object_problem", name="bad"), "its series to go")


def test_the_alerts_the_dashboard_and_the_docs_name_the_metrics_that_exist(lone_rig):
    rig = lone_rig
    replica = cause_every_metric(rig)
    rig.add(BUILT_IN_POSTGRES, dataset("watched", watch={}))
    provider = BUILT_IN_POSTGRES["spec"]["provider"]
    rig.add(datakit("Store", "followed", connector=provider, connection={"host": "h"}))
    followed = dataset("followed", store="followed"), dataset("mirror", store="followed")
    sync = {"replication": "logical", "sourceName": "shop/mirror"}
    rig.add(
        *followed, transform("mirror", ["followed"], ["mirror"], owner="payments", cloudquery=sync)
    )
    rig.wait_observed()
    own = "dk_shop_mirror_7a07467bd74ecff3_0"
    slots = {own: 3 << 30, "dk_left": 2 << 30, "dk_near": 7}
    rig.patch("stores", "followed", {"status": {"watcher": {"slots": slots}}}, "status")
    lag = "replication_slot_lag_bytes"
    wait_until(lambda: scrape(replica).total(lag, name="mirror", owner="payments"), "the lag")
    seen = scrape(replica)
    assert seen.total(lag, kind="Store") == 2 << 30 and seen.total(lag) == 5 << 30
    assert seen.total("replication_lag_bytes") == 3 << 30
    labels_of = {name: {"job", *labels} for name, labels, _ in seen.samples}
    for query in [rule["expr"] for rule in alerts()] + dashboard_queries():
        selectors = re.findall(r"(datakit_\w+)(\{.*?\})?", query)
        assert selectors, query
        grouped = set(re.findall(r"\w+", " ".join(re.findall(r"by \((.*?)\)", query))))
        for name, matchers in selectors:
            assert name in labels_of, query
            assert grouped | set(re.findall(r'(\w+)[=!~]+"', matchers)) <= labels_of[name], query

    docs = (ROOT / "docs/metrics.md").read_text()
    assert set(re.findall(r"^\| `(datakit_\w+)`", docs, re.MULTILINE)) == seen.families
    assert set(re.findall(r"`(DataKit\w+)`", docs)) == {rule["alert"] for rule in alerts()}


def test_a_standby_reports_on_no_object(rig):
    leader = rig.start_candidate()
    rig.wait_observed()
    standby = rig.start_candidate()
    wait_until(lambda: standby.role() == "standing by", "the standby")
    assert [scrape(one).total("objects", kind="Store") for one in (leader, standby)] == [1, 0]
    assert [scrape(one).total("leader") for one in (leader, standby)] == [1, 0]
    run([tool("promtool"), "check", "metrics"], stdin=scrape(standby).text)


def test_every_line_of_the_log_is_json_and_names_its_object(rig):
    rig.add(*step("copy"), *step("broken", ['"a\nb"']))
    replica = rig.start("--log-level=debug")
    rig.run("copy", 1, succeeded=False)
    rig.wait_event("copy", "RunFailed")
    lines = replica.log()
    for line in lines:
        assert datetime.fromisoformat(line["timestamp"]).tzinfo
        assert line["message"]
    warned = {(line["object"], line["level"]) for line in lines if "reason" in line}
    assert {(f"Transform {rig.name}/{name}", "WARN") for name in ("copy", "broken")} <= warned
