"""An admission webhook for the pods of one namespace."""

import base64
import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from testbed.kube import Object
from testbed.system import wait_until
from tests.support.loopback import Handler, LoopbackServer
from tests.support.namespace import Namespace
from tests.support.objects import pod
from tests.support.tls import server_context

# From a pod to a JSON patch, or to the reason for refusing it.
Admit = Callable[[Object], list[Object] | str]


class Review(Handler):
    def do_POST(self) -> None:
        review = json.loads(self.body())
        request = review.pop("request")
        self.server.was_called = True
        answer = self.server.admit(request["object"])
        if isinstance(answer, str):
            response = {"allowed": False, "status": {"message": answer}}
        else:
            patch = base64.b64encode(json.dumps(answer).encode()).decode()
            response = {"allowed": True, "patchType": "JSONPatch", "patch": patch}
        body = json.dumps(review | {"response": response | {"uid": request["uid"]}}).encode()
        self.send_response(200)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)


@contextmanager
def webhook(namespace: Namespace, directory: Path, admit: Admit) -> Iterator[None]:
    with LoopbackServer(Review) as server:
        host = namespace.cluster.expose(server.server_port)
        context, authority = server_context(directory, host)
        server.socket = context.wrap_socket(server.socket, server_side=True)
        server.admit, server.was_called = admit, False
        server.listen()
        creation = {"apiGroups": [""], "apiVersions": ["v1"], "operations": ["CREATE"]}
        hook = {
            "name": "pods.example.test",
            "clientConfig": {
                "url": f"https://{host}:{server.server_port}",
                "caBundle": base64.b64encode(authority.encode()).decode(),
            },
            "rules": [creation | {"resources": ["pods"]}],
            "namespaceSelector": {"matchLabels": {"kubernetes.io/metadata.name": namespace.name}},
            "admissionReviewVersions": ["v1"],
            "sideEffects": "None",
            "timeoutSeconds": 30,
        }
        kind = "MutatingWebhookConfiguration"
        named = {"apiVersion": "admissionregistration.k8s.io/v1", "kind": kind}
        namespace.kube.apply(named | {"metadata": {"name": namespace.name}, "webhooks": [hook]})

        def is_in_force() -> bool:
            path = f"/api/v1/namespaces/{namespace.name}/pods?dryRun=All"
            namespace.kube.request("POST", path, pod("probe", "example.test/none:1"))
            return server.was_called

        try:
            wait_until(is_in_force, "the webhook")
            yield
        finally:
            namespace.kube.kubectl("delete", kind, namespace.name)
