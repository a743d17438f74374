"""The objects that the benchmarks load."""

from testbed.kube import Object

TRANSFORMS_PER_STORE = 100


def datakit(kind: str, name: str, spec: Object) -> Object:
    version = "datakit.infoblox.dev/v1alpha1"
    return {"apiVersion": version, "kind": kind, "metadata": {"name": name}, "spec": spec}


def connector() -> Object:
    spec = {"type": "postgres", "version": "1.0.0", "capabilities": ["source", "destination"]}
    return datakit("Connector", "postgres", spec)


def store(name: str) -> Object:
    connection = {"host": "db.example.test", "port": 5432, "database": name}
    secrets = {"username": "${USER}", "password": "${PASSWORD}"}
    spec = {"connector": "postgres", "connection": connection, "secrets": secrets}
    return datakit("Store", name, spec)


def dataset(name: str, in_store: str) -> Object:
    columns = {"id": "integer", "name": "string", "created_at": "timestamp"}
    schema = [{"name": column, "type": type_} for column, type_ in columns.items()]
    spec = {"store": in_store, "table": f"public.{name}", "classification": "internal"}
    return datakit("DataSet", name, spec | {"schema": schema})


def transform(name: str, source: str, destination: str, trigger: Object) -> Object:
    ends = {"inputs": [{"dataset": source}], "outputs": [{"dataset": destination}]}
    spec = {"runtime": "generic-go", "image": "example.test/app:1", "trigger": trigger}
    return datakit("Transform", name, spec | ends)


def scheduled(cron: str) -> Object:
    return {"policy": "schedule", "schedule": {"cron": cron}}


def pipelines(numbers: range, cron: str) -> list[Object]:
    """For each number, a Transform with two DataSets of its own."""
    objects = []
    for number in numbers:
        name, its_store = f"copy-{number}", f"db-{number // TRANSFORMS_PER_STORE}"
        if number % TRANSFORMS_PER_STORE == 0:
            objects.append(store(its_store))
        objects += [dataset(f"{name}-{end}", its_store) for end in ("in", "out")]
        objects.append(transform(name, f"{name}-in", f"{name}-out", scheduled(cron)))
    return objects


def job(name: str, template: Object) -> Object:
    spec = {"backoffLimit": 0, "activeDeadlineSeconds": 1800, "template": template}
    return {"apiVersion": "batch/v1", "kind": "Job", "metadata": {"name": name}, "spec": spec}


def cron_job(name: str, template: Object, cron: str) -> Object:
    spec = {"schedule": cron, "timeZone": "UTC", "concurrencyPolicy": "Forbid"}
    made = job(name, template)
    return made | {"kind": "CronJob", "spec": spec | {"jobTemplate": {"spec": made["spec"]}}}
