"""`runs`, and the commands that other commands print."""

import json
import re
import shlex

from testbed.system import run, wait_until
from tests.support import workloads
from tests.support.cli import on_path
from tests.support.transform import Transform
from tests.support.workloads import job


def test_runs_outlive_their_jobs(namespace, deploy):
    deploy(job(script="case $DK_RUN_ID in *-2) exit 3; esac", historyLimit=1), job("other"))
    assert namespace.kubectl("dk", "runs").stdout == "no runs\n"
    for name in ("job", "job", "job", "other"):
        namespace.kubectl("dk", "run", name, "--wait", check=False)
    wait_until(lambda: len(Transform(namespace, "job").children("jobs")) == 1, "the Jobs to go")

    def runs(*flags):
        return json.loads(namespace.kubectl("dk", "runs", *flags, "-ojson").stdout)

    listed = [(it["number"], it["phase"], it["cause"], it["seconds"] >= 0) for it in runs("job")]
    phases = {3: "Succeeded", 2: "Failed", 1: "Succeeded"}
    assert listed == [(number, phase, "manual", True) for number, phase in phases.items()]
    (failed,) = runs("--failed", "--since=1h")
    assert failed["message"] == 'container "main" exited with code 3'
    assert len(runs()) == 4 and len(runs("--limit=1")) == 1
    wait_until(lambda: runs("--since=1s") == [], "the runs to age")
    header, *lines = namespace.kubectl("dk", "runs").stdout.splitlines()
    assert header.split()[:3] == ["TRANSFORM", "RUN", "TRIGGER"] and len(lines) == 4
    assert f"{namespace.name} " in namespace.kube.kubectl("dk", "runs", "-A", "--limit=0").stdout
    gone = namespace.kubectl("dk", "logs", "job", "--run", failed["job"], check=False)
    assert "its pod is gone" in gone.stderr


def test_rows_are_shown_for_each_output(namespace, database):
    connector = workloads.BUILT_IN_POSTGRES
    provider = connector["spec"]["provider"]
    store = workloads.postgres_store(namespace.cluster, "db", database, connector=provider)
    outputs = [{"dataset": "copied"}, {"dataset": "again"}]
    trigger = {"policy": "schedule", "schedule": {"cron": "@yearly", "suspend": True}}
    sync = workloads.copy_numbers(database, outputs=outputs, trigger=trigger)
    login, again = workloads.login("db", database), workloads.table("again", "db")
    namespace.apply(connector, store, login, again, *sync)
    done = namespace.kubectl("dk", "run", "copy", "--wait")
    assert "3 rows to copied, 3 to again" in done.stdout
    for command in ("runs", "status"):
        assert " copied=3,again=3" in namespace.kubectl("dk", command, "copy").stdout
    refused = namespace.kubectl("dk", "backfill", "copy", "--from=2020-01-01", check=False)
    assert refused.returncode == 1 and "give an input DataSet spec.window" in refused.stderr


def test_printed_commands_work_when_pasted(namespace, deploy):
    """With no KUBECONFIG, so a command that lacks any of the flags goes nowhere."""
    schedule = {"policy": "schedule", "schedule": {"cron": "@yearly", "suspend": True}}
    deploy(
        job(script="echo oops; exit 3"),
        job("forgetful", "exit 3", historyLimit=0),
        job("slow", "sleep 600", trigger=schedule),
    )
    flags = ["--kubeconfig", namespace.kube.env["KUBECONFIG"], "--context=test"]

    def hints(*words):
        done = run(["kubectl-dk", *words, *flags, "-n", namespace.name], env=env, check=False)
        return re.findall(r"kubectl .*", done.stdout + done.stderr)

    def paste(commands):
        assert commands
        return "".join(run(shlex.split(command), env=env).stdout for command in commands)

    path = f"{on_path()['PATH']}:{namespace.kube.env['PATH']}"
    env = {"PATH": path, "KUBECONFIG": "/dev/null"}
    assert set(paste(hints("run", "job", "--wait")).splitlines()) == {"oops"}
    assert paste(hints("runs", "job")) == "oops\n"
    assert "no runs" not in paste(hints("logs", "job", "--run=none"))
    assert "Transform" in paste(hints("cancel", "job", "--run=none"))
    assert "requested a run of forgetful" in paste(hints("status", "forgetful"))
    forgetful = Transform(namespace, "forgetful")
    forgetful.wait(lambda status: status.get("lastRun", {}).get("message", "").endswith("code 3"))
    assert not hints("runs", "forgetful")

    slow = Transform(namespace, "slow")
    hints("backfill", "slow", "--from=2020-01-01")
    slow.wait(lambda status: status.get("active"))
    stop = hints("backfill", "slow", "--from=2020-01-01")
    assert "cancelling" in paste(hints("suspend", "slow"))
    assert "no more backfill slots" in paste(stop)
    assert paste(hints("run", "slow")) == "slow resumed\n"
