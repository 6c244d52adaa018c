"""A TraceSession in the cluster, handled with kubectl as a user would."""

import hashlib
import json
import os

import obstore

from e2e.cluster.chart import NAMESPACE
from e2e.cluster.commands import run, wait_for

LABEL = "fleettrace.dev/e2e"
PICKED = {"nodeSelector": {"matchLabels": {LABEL: "picked"}}}


def kubectl(*arguments, **options):
    return run("kubectl", *arguments, **options)


def get(*arguments):
    return json.loads(kubectl("get", *arguments, "-o", "json"))


def own_pods(role):
    return get("pods", "-n", NAMESPACE, "-l", f"fleettrace.dev/role={role}")["items"]


def download(url):
    store = os.environ["E2E_STORE_URL"].rstrip("/")
    bucket = obstore.store.from_url(store, client_options={"allow_http": True})
    try:
        return bytes(bucket.get(url.removeprefix(f"{store}/")).bytes())
    except FileNotFoundError:
        return None


class Session:
    def __init__(self, namespace, name, spec):
        self.name = name
        self.namespace = namespace
        self._reference = ("-n", namespace, f"tracesession/{name}")
        manifest = {
            "apiVersion": "fleettrace.dev/v1alpha1",
            "kind": "TraceSession",
            "metadata": {"name": name, "namespace": namespace},
            "spec": spec,
        }
        applied = kubectl("apply", "-f", "-", "-o", "json", input=json.dumps(manifest))
        self.uid = json.loads(applied)["metadata"]["uid"]

    def kubectl(self, verb, *arguments):
        return kubectl(verb, *self._reference, *arguments)

    @property
    def status(self):
        return get(*self._reference)["status"]

    def condition(self, kind):
        return next(it for it in self.status["conditions"] if it["type"] == kind)

    def patch(self, **spec):
        self.kubectl("patch", "--type=merge", "-p", json.dumps({"spec": spec}))

    def reaches(self, phase):
        def there():
            status = self.status
            assert status["phase"] == phase or status["phase"] not in ("Succeeded", "Failed"), (
                status
            )
            return status["phase"] == phase and status

        return wait_for(f"{self.name} to be {phase}", there, 150)

    def trace(self):
        """Of a session that has gone well, checked against its status."""
        status = self.reaches("Succeeded")
        (artifact,) = status["artifacts"]
        content = download(artifact["url"])
        assert hashlib.sha256(content).hexdigest() == artifact["sha256"]
        assert len(content) == artifact["sizeBytes"]
        return content

    def host_pod(self):
        pods = get("pods", "-n", NAMESPACE, "-l", f"fleettrace.dev/session-uid={self.uid}")["items"]
        return pods[0] if pods else None
