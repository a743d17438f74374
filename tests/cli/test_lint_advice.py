"""`lint` on fields that are in the wrong place, or that nothing acts on."""

import pytest

from tests.support.cli import problems, write
from tests.support.objects import datakit
from tests.support.workloads import ON_CHANGE, catalog, connector, job, table, transform

CRON = {"cron": "@daily"}
EXEC = {"name": "t", "type": "exec", "command": "true"}


def sync(**spec):
    return transform("job", ["raw"], ["clean"], **spec)


def stream(**spec):
    return job(mode="streaming", **spec)


def dataset(**spec):
    return datakit("DataSet", "other", store="db", table="other", **spec)


def store(**spec):
    return datakit("Store", "other", connector="postgres", connection={"host": "h"}, **spec)


@pytest.fixture
def lint(tmp_path):
    def strictly(*manifests):
        return problems(write(tmp_path / "dk.yaml", *catalog("postgres"), *manifests), "--strict")

    return strictly


@pytest.mark.parametrize(
    ("manifest", "said"),
    [
        (job(schedule=CRON), "move it to spec.trigger.schedule"),
        (job(trigger={"policy": "manual", "cron": "@daily"}), "to spec.trigger.schedule.cron"),
        (job(trigger={"policy": "manual", "retry": {}}), "move it to spec.retry"),
        (job(minInterval="1m"), "to spec.retry.minInterval or spec.trigger.onChange.minInterval"),
        (job(version="1.0.0"), "move it to metadata.version or spec.inputs[].version"),
        (job() | {"runtime": "dbt"}, "move it to spec.runtime"),
        (sync(incremental=True), "move it to spec.cloudquery.incremental"),
        (dataset(unique=True), "move it to spec.schema[].unique"),
        (job(freshness="1h"), "a DataSet has it, as spec.freshness; those here are"),
        (job(nonsense=1), "timeout, trigger"),
    ],
)
def test_a_misplaced_field_points_to_its_place(lint, manifest, said):
    (found,) = lint(manifest)
    assert found["severity"] == "error" and said in found["message"]


@pytest.mark.parametrize(
    ("manifest", "field"),
    [
        (job(trigger={"policy": "manual", "schedule": CRON}), "trigger.schedule"),
        (job(trigger={"policy": "manual", "onChange": {"when": "all"}}), "trigger.onChange"),
        (job(trigger={"policy": "manual", "policies": ["on-change"]}), "trigger.policies"),
        (stream(trigger={"policy": "schedule", "schedule": CRON}), "trigger"),
        (stream(timeout="1m"), "timeout"),
        (stream(startTimeout="1m"), "startTimeout"),
        (stream(retry={"maxAttempts": 2}), "retry"),
        (stream(concurrencyPolicy="Replace"), "concurrencyPolicy"),
        (stream(historyLimit=1), "historyLimit"),
        (job(replicas=2), "replicas"),
        (job(cloudquery={"incremental": True}), "cloudquery"),
        (job(outputs=[{"dataset": "clean", "source": "raw"}]), "outputs[0].source"),
        (job(retry={"maxAttempts": 1, "minInterval": "1s"}), "retry.minInterval"),
        (job(lineage={"namespace": "n"}), "lineage.namespace"),
        (sync(image="a:1"), "image"),
        (sync(command=["a"]), "command"),
        (sync(cloudquery={"resyncInterval": "1m"}), "cloudquery.resyncInterval"),
        (sync(mode="streaming", cloudquery={"shards": 2}), "cloudquery.shards"),
        (sync(cloudquery={"stateStore": "db"}), "cloudquery.stateStore"),
        (sync(cloudquery={"grpcPort": 8000}), "cloudquery.grpcPort"),
        (sync(cloudquery={"verifyWrites": True}), "cloudquery.verifyWrites"),
        (dataset(checks={"onFailure": "warn"}), "checks.onFailure"),
        (store(secretRef={"name": "login"}), "secretRef"),
        (connector("c", "x", {"sourceArgs": ["a"]}), "plugin.sourceArgs"),
        (connector("c", "x", {"source": "a:1"}, capabilities=["destination"]), "plugin.source"),
        (connector("c", "x", tools=[EXEC | {"path": "p"}]), "tools[0].path"),
    ],
)
def test_a_setting_with_no_effect_gets_a_warning(lint, tmp_path, manifest, field):
    (found,) = lint(manifest)
    assert (found["field"], found["severity"]) == (f"spec.{field}", "error")
    assert "has no effect" in found["message"]
    assert [it["severity"] for it in problems(tmp_path)] == ["warning"]


def test_on_change_needs_something_that_changes_an_input(lint):
    def follower(*inputs, **options):
        return job(inputs=[{"dataset": it} for it in inputs], trigger=ON_CHANGE | options)

    def fields(*manifests):
        return [found["field"] for found in lint(*manifests)]

    producer = job("producer", outputs=[{"dataset": "other"}])
    annotated = table("other", "db")
    annotated["metadata"]["annotations"] = {"datakit.infoblox.dev/updated-by": "the billing team"}
    assert "no Transform here writes raw; give it spec.watch" in lint(follower("raw"))[0]["message"]
    assert fields(follower("other"), dataset(), producer) == []
    assert fields(follower("other"), dataset(watch={})) == []
    assert fields(follower("other"), annotated) == []
    assert fields(follower("raw", "other"), annotated) == []
    all_of_them = follower("raw", "other", onChange={"when": "all"})
    assert fields(all_of_them, annotated) == ["spec.trigger.policy"]
