"""Storing objects behind the API server's back: unvalidated, and at a fiftieth of the cost."""

import base64
import json
import uuid
from http.client import HTTPConnection

from testbed.controlplane import ControlPlane
from testbed.kube import Object

OPERATIONS_PER_TRANSACTION = 128


def put(plane: ControlPlane, namespace: str, objects: list[Object]) -> None:
    def operation(one: Object) -> Object:
        group = "datakit.infoblox.dev/" if one["apiVersion"].startswith("datakit") else ""
        key = f"/registry/{group}{one['kind'].lower()}s/{namespace}/{one['metadata']['name']}"
        metadata = one["metadata"] | {
            "namespace": namespace,
            "uid": str(uuid.uuid4()),
            "generation": 1,
            "creationTimestamp": "2026-01-01T00:00:00Z",
        }
        fields = {"key": key, "value": json.dumps(one | {"metadata": metadata})}
        return {"requestPut": {k: base64.b64encode(v.encode()).decode() for k, v in fields.items()}}

    argv = plane.state.process(plane.process_name("etcd")).argv
    url = next(word for word in argv if word.startswith("--listen-client-urls="))
    connection = HTTPConnection(url.partition("//")[2], timeout=60)
    for start in range(0, len(objects), OPERATIONS_PER_TRANSACTION):
        batch = map(operation, objects[start : start + OPERATIONS_PER_TRANSACTION])
        connection.request("POST", "/v3/kv/txn", json.dumps({"success": list(batch)}))
        answer = json.load(connection.getresponse())
        assert answer.get("succeeded"), answer
    connection.close()
