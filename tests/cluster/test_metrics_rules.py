"""The chart's ServiceMonitor, alerts and dashboard, judged by promtool."""

import yaml

from testbed.paths import tool
from testbed.system import run
from tests.support.prometheus import JOB, alerts, dashboard_queries, render, rendered

LATENESS = "schedule_lateness_seconds_bucket"
# A sample a minute, for an hour.
HEALTHY = {
    'leader{pod="a"}': "1x60",
    'leader{pod="b"}': "0x60",
    'transforms{namespace="a",state="running"}': "3x60",
    'objects{namespace="a",kind="Store",ready="true"}': "3x60",
    'dataset_freshness{namespace="a",fresh="true"}': "3x60",
    'dataset_checks{namespace="a",passed="unknown"}': "3x60",
    'slots_skipped_total{namespace="a"}': "3x60",
    'dataset_watches{namespace="a",watched="true"}': "3x60",
    'replication_lag_bytes{namespace="a"}': "1000000000x50 9000000000x9",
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
    ("DataKitTransformFailed", 'transforms{namespace="a",state="failed"}', "1x60"),
    ("DataKitRunStuck", 'transforms{namespace="a",state="stuck"}', "_x53 1x7"),
    ("DataKitStreamUnavailable", 'transforms{namespace="a",state="unavailable"}', "1x60"),
    ("DataKitObjectNotReady", 'objects{namespace="a",kind="Store",ready="false"}', "1x60"),
    ("DataKitDataSetStale", 'dataset_freshness{namespace="a",fresh="false"}', "1x60"),
    ("DataKitCheckFailed", 'dataset_checks{namespace="a",passed="false"}', "1x60"),
    ("DataKitWatchFailing", 'dataset_watches{namespace="a",watched="false"}', "1x60"),
    ("DataKitReplicationLagging", 'replication_lag_bytes{namespace="a"}', "2000000000x60"),
    ("DataKitGovernanceViolation", 'noncompliant_objects{namespace="a",kind="DataSet"}', "1x60"),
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


def scenario(series, firing):
    def named(selector):
        return "datakit_" + selector.replace("{", f'{{job="{JOB}",')

    expected = [{"labels": f'{{alertname="{name}"}}', "value": 1} for name in firing]
    query = 'group by (alertname) (ALERTS{alertstate="firing"})'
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
