"""The chart's ServiceMonitor, alerts and dashboard, judged by promtool."""

import re

import yaml

from testbed.paths import tool
from testbed.system import run
from tests.support.prometheus import JOB, alerts, dashboard_queries, render, rendered

LATENESS = "schedule_lateness_seconds_bucket"
ORDERS = 'namespace="a",kind="Transform",name="orders",owner="payments"'
SLOT_LAG = f'replication_slot_lag_bytes{{{ORDERS},slot="dk_orders"}}'
PROBLEMS = {
    "DataKitTransformFailed": "run_failed",
    "DataKitRunStuck": "run_stuck",
    "DataKitStreamUnavailable": "stream_unavailable",
    "DataKitStreamStalled": "stream_stalled",
    "DataKitCopyDiffers": "copy_differs",
    "DataKitVerifyFailed": "verify_failed",
    "DataKitObjectNotReady": "not_ready",
    "DataKitDataSetStale": "stale",
    "DataKitCheckFailed": "check_failed",
    "DataKitWatchFailing": "watch_failed",
    "DataKitGovernanceViolation": "noncompliant",
}
NAMED_FAULTS = [
    *(
        (name, f'object_problem{{{ORDERS},problem="{it}"}}', "1x60")
        for name, it in PROBLEMS.items()
    ),
    ("DataKitReplicationLagging", SLOT_LAG, "2000000000x60"),
]
# A sample a minute, for an hour.
HEALTHY = {
    'leader{pod="a"}': "1x60",
    'leader{pod="b"}': "0x60",
    f'object_problem{{{ORDERS},problem="run_failed"}}': "_x57 1x3",
    'slots_skipped_total{namespace="a"}': "3x60",
    SLOT_LAG: "1000000000x50 9000000000x9",
    LATENESS + '{le="300.0"}': "0+1x60",
    LATENESS + '{le="900.0"}': "0+1x60",
    LATENESS + '{le="+Inf"}': "0+1x60",
    'api_requests_total{request="create_job",outcome="conflict"}': "0+1x60",
    'queue_depth{pod="a"}': "0x57 5000x2",
    'lineage_events_total{outcome="sent"}': "0+9x60",
    'lineage_events_total{outcome="retried"}': "0x57 4x2",
}
FAULTS = [
    ("DataKitNoLeader", 'leader{pod="a"}', "1x50 0x9"),
    ("DataKitNoLeader", 'leader{pod="a"}', "1x45"),
    *NAMED_FAULTS,
    ("DataKitSlotSkipped", 'slots_skipped_total{namespace="a"}', "3x55 4x4"),
    ("DataKitSlotSkipped", 'slots_skipped_total{namespace="first-skip"}', "_x55 1x5"),
    ("DataKitScheduleLate", LATENESS + '{le="300.0"}', "0x60"),
    ("DataKitRequestsFailing", 'api_requests_total{request="x",outcome="refused"}', "0+1x60"),
    ("DataKitQueueBacklog", 'queue_depth{pod="a"}', "500x60"),
    ("DataKitLineageUndelivered", 'lineage_events_total{outcome="retried"}', "0+2x60"),
    ("DataKitLineageUndelivered", 'lineage_events_total{outcome="dropped"}', "0x40 1x19"),
]


def promtool(directory, command, **files):
    """Run it on the last of the files."""
    for name, contents in files.items():
        (directory / name).write_text(yaml.safe_dump(contents))
    return run([tool("promtool"), command, "rules", name], cwd=directory).stdout


def scenario(series, firing, labels=""):
    def named(selector):
        return "datakit_" + selector.replace("{", f'{{job="{JOB}",')

    expected = [{"labels": f'{{alertname="{name}",{labels}}}', "value": 1} for name in firing]
    kept = ", ".join(["alertname", *re.findall(r"(\w+)=", labels)])
    query = f'group by ({kept}) (ALERTS{{alertstate="firing"}})'
    return {
        "interval": "1m",
        "input_series": [{"series": named(key), "values": value} for key, value in series.items()],
        "promql_expr_test": [{"expr": query, "eval_time": "60m", "exp_samples": expected}],
    }


def test_promtool_accepts_the_rules(tmp_path):
    said = promtool(tmp_path, "check", rules=rendered()["PrometheusRule"]["spec"])
    assert f"SUCCESS: {len(alerts())} rules found" in said


def test_each_alert_fires_on_its_own_fault_and_on_no_other(tmp_path):
    assert {name for name, _, _ in FAULTS} == {rule["alert"] for rule in alerts()}
    tests = [scenario(HEALTHY, [])]
    tests += [scenario(HEALTHY | {series: values}, [name]) for name, series, values in FAULTS]
    suite = {"rule_files": ["rules"], "tests": tests}
    rules = rendered()["PrometheusRule"]["spec"]
    assert "SUCCESS" in promtool(tmp_path, "test", rules=rules, suite=suite)


def test_an_alert_about_an_object_names_it_and_its_owner(tmp_path):
    tests = [scenario(HEALTHY | {series: it}, [name], ORDERS) for name, series, it in NAMED_FAULTS]
    said = {
        "summary": "The last run of a/orders failed.",
        "description": "kubectl dk status orders -n a shows the error.",
    }
    labels = dict(re.findall(r'(\w+)="(\w+)"', ORDERS), severity="warning")
    alert = {"exp_labels": labels, "exp_annotations": said}
    check = {"alertname": "DataKitTransformFailed", "eval_time": "60m", "exp_alerts": [alert]}
    tests[0]["alert_rule_test"] = [check]
    suite = {"rule_files": ["rules"], "tests": tests}
    rules = rendered()["PrometheusRule"]["spec"]
    assert "SUCCESS" in promtool(tmp_path, "test", rules=rules, suite=suite)


def test_promtool_accepts_the_dashboards_queries(tmp_path):
    queries = [query.replace("$__rate_interval", "5m") for query in dashboard_queries()]
    rules = [{"record": f"panel_{index}", "expr": query} for index, query in enumerate(queries)]
    said = promtool(tmp_path, "check", rules={"groups": [{"name": "panels", "rules": rules}]})
    assert f"SUCCESS: {len(queries)} rules found" in said


def test_the_service_monitor_scrapes_the_service_as_the_job_that_the_rules_name():
    monitor, service = rendered()["ServiceMonitor"]["spec"], rendered()["Service"]
    assert monitor["selector"]["matchLabels"].items() <= service["metadata"]["labels"].items()
    [endpoint], [port] = monitor["endpoints"], service["spec"]["ports"]
    assert (endpoint["port"], endpoint["honorLabels"]) == (port["name"], True)
    assert [(one["targetLabel"], one["replacement"]) for one in endpoint["relabelings"]] == [
        ("job", JOB)
    ]


def test_nothing_is_installed_for_monitoring_unless_asked_for():
    assert set(rendered()) - set(render({})) == {"ServiceMonitor", "PrometheusRule", "ConfigMap"}


def test_rules_take_labels_another_job_and_alerts_to_leave_out():
    options = {"labels": {"release": "kps"}, "job": "pods", "disabled": ["DataKitRunStuck"]}
    rule = render({"rules": {"enabled": True, **options}})["PrometheusRule"]
    assert rule["metadata"]["labels"]["release"] == "kps"
    kept = rule["spec"]["groups"][0]["rules"]
    left_out = {one["alert"] for one in alerts()} - {one["alert"] for one in kept}
    assert left_out == {"DataKitRunStuck"}
    assert all('job="pods"' in one["expr"] for one in kept)
