"""The commands that start, follow and stop runs."""

import json

import yaml

from tests.support.workloads import job


def test_run_logs_and_status(namespace, deploy):
    deploy(job(script="echo one; echo $DK_RUN_ID"))
    assert "job has not run" in namespace.kubectl("dk", "logs", "job", check=False).stderr
    first = json.loads(namespace.kubectl("dk", "run", "job", "--wait", "-ojson").stdout)
    assert (first["phase"], first["cause"]) == ("Succeeded", "manual")

    namespace.kubectl("dk", "run", "job")
    followed = namespace.kubectl("dk", "logs", "job", "-f").stdout
    assert followed == f"one\n{first['id'][:-1]}2\n"
    earlier = namespace.kubectl("dk", "logs", "job", "--run", first["id"], "--tail=1")
    assert earlier.stdout == f"{first['id']}\n"

    namespace.wait_for("datasets", "clean", lambda status: status["revision"] == 2)
    text = namespace.kubectl("dk", "status", "job").stdout
    assert "└─ output clean (table clean), revision 2\n   └─ store db\n" in text
    assert "Waiting: waiting for a request" in text
    assert text.count("Succeeded") == 2
    data = yaml.safe_load(namespace.kubectl("dk", "status", "job", "-o", "yaml").stdout)
    assert data["status"]["successCount"] == 2
    everywhere = namespace.kube.kubectl("dk", "status", "-A", "--context", "test").stdout
    rows = [line.split()[:4] for line in everywhere.splitlines()]
    assert [namespace.name, "job", "True", "Succeeded"] in rows
    assert namespace.kubectl("dk", "graph").stdout == "raw -> [job] -> clean\n"


def test_a_failure_is_followed_through_its_retries(namespace, deploy):
    deploy(job(script="echo oops; exit 3", retry={"maxAttempts": 2, "minInterval": "1s"}))
    done = namespace.kubectl("dk", "run", "job", "--wait", check=False)
    assert done.returncode == 1
    assert "Retrying" in done.stderr
    assert "Failed, attempt 2" in done.stdout
    assert namespace.kubectl("dk", "logs", "job").stdout == "oops\n"


def test_status_says_why_nothing_runs(namespace, deploy):
    deploy(job())
    namespace.delete("stores", "db")
    namespace.wait_condition("transforms", "job", status="False")
    namespace.wait_condition("datasets", "raw", status="False")
    assert "└─ store db\n│     └─ not found in" in namespace.kubectl("dk", "status", "job").stdout
    overview = namespace.kubectl("dk", "status").stdout
    assert f'DataSet {namespace.name}/raw: not Ready: store "db": not found' in overview
    waited = namespace.kubectl("dk", "run", "job", "--wait", "--timeout=3s", check=False)
    assert "requested; it is not Ready" in waited.stderr
    assert "the request stands" in waited.stderr
    assert 'did you mean "job"?' in namespace.kubectl("dk", "status", "jbo", check=False).stderr


def test_cancel_stops_the_run(namespace, deploy):
    deploy(job(script="sleep 600"))
    assert namespace.kubectl("dk", "cancel", "job").stdout == "job has no run under way\n"
    namespace.kubectl("dk", "run", "job")
    namespace.wait_for("transforms", "job", lambda status: status.get("active"))
    namespace.kubectl("dk", "cancel", "job", "--wait")
    assert namespace.status("transforms", "job")["lastRun"]["phase"] == "Cancelled"


def test_signal_starts_a_run_that_suspend_holds(namespace, deploy):
    deploy(job(trigger={"policy": "on-change"}))
    namespace.kubectl("dk", "suspend", "job")
    namespace.wait_for("transforms", "job", lambda status: "suspended" in status["waiting"])
    assert "kubectl dk resume job" in namespace.kubectl("dk", "run", "job", check=False).stderr
    namespace.kubectl("dk", "signal", "raw", "--data-version", "monday")
    assert "already" in namespace.kubectl("dk", "signal", "raw", "--data-version=monday").stdout
    namespace.wait_for("datasets", "raw", lambda status: status["revision"] == 1)
    namespace.kubectl("dk", "signal", "raw")
    namespace.wait_for("datasets", "raw", lambda status: status["revision"] == 2)
    assert namespace.items("jobs") == []
    namespace.kubectl("dk", "resume", "job")
    run = namespace.wait_for("transforms", "job", lambda status: status.get("lastRun"))
    assert run["cause"] == "on-change"


def test_backfill_runs_each_slot_and_can_be_stopped(namespace, deploy):
    schedule = {"cron": "0 12 * * *", "timezone": "Asia/Tokyo", "suspend": True}
    deploy(job(trigger={"policy": "schedule", "schedule": schedule}))
    command = ["dk", "backfill", "job", "--from", "2025-01-01", "--to"]
    assert "would run 31 slots" in namespace.kubectl(*command, "2025-01-31", "--dry-run").stdout
    assert "ends before it starts" in namespace.kubectl(*command, "2024-01-01", check=False).stderr
    assert "2 of 2 succeeded" in namespace.kubectl(*command, "2025-01-02", "--wait").stdout
    slots = [run["slot"] for run in namespace.status("transforms", "job")["history"]]
    assert slots == ["2025-01-02T03:00:00Z", "2025-01-01T03:00:00Z"]

    namespace.kubectl(*command, "2025-12-31")
    namespace.wait_for("transforms", "job", lambda status: status["backfill"]["total"] == 365)
    assert "under way" in namespace.kubectl(*command, "2025-01-02", check=False).stderr
    namespace.kubectl("dk", "backfill", "job", "--stop")
    namespace.wait_for("transforms", "job", lambda status: status["backfill"]["phase"] == "Stopped")


def test_the_logs_of_a_stream_name_their_pods(namespace, deploy):
    deploy(job(script="echo up; sleep 600", mode="streaming", replicas=2))
    namespace.wait_condition("transforms", "job", "Available")
    pods = sorted(pod["metadata"]["name"] for pod in namespace.items("pods"))
    lines = namespace.kubectl("dk", "logs", "job").stdout.splitlines()
    assert lines == [f"[{pod}] up" for pod in pods]
    assert "Workers: 2 of 2 ready" in namespace.kubectl("dk", "status", "job").stdout
    assert "is a stream" in namespace.kubectl("dk", "run", "job", check=False).stderr
