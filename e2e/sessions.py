"""A TraceSession in the cluster, handled with kubectl as a user would."""

import contextlib
import hashlib
import json
import os
import subprocess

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


def hosts_of(namespace):
    """The host pods of this namespace's sessions."""
    return [
        it
        for it in own_pods("host")
        if it["metadata"]["annotations"]["fleettrace.dev/session"].startswith(f"{namespace}/")
    ]


def standing_agents():
    """By node. A pod that is not scheduled has the key None."""
    return {it["spec"].get("nodeName"): it for it in own_pods("standing-agent")}


@contextlib.contextmanager
def created(*bodies):
    """These objects exist for as long as this lasts."""
    manifest = json.dumps({"apiVersion": "v1", "kind": "List", "items": bodies})
    try:
        kubectl("create", "-f", "-", input=manifest)
        yield
    finally:
        kubectl("delete", "--ignore-not-found", "-f", "-", input=manifest)


def doctor_failures(namespace):
    """Each check that `kubectl fleettrace doctor` fails, by its name."""
    command = ["kubectl", "fleettrace", "doctor", "-n", namespace, "-o", "json"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=400, check=False)
    assert done.stdout, done.stderr
    checks = json.loads(done.stdout)["checks"]
    failures = {it["check"]: it for it in checks if it["result"] == "FAILED"}
    assert done.returncode == bool(failures)
    return failures


def operators():
    selector = "app.kubernetes.io/component=operator"
    pods = get("pods", "-n", NAMESPACE, "-l", selector)["items"]
    return [it for it in pods if "deletionTimestamp" not in it["metadata"]]


def run_app(namespace, name, node, /, *command, labels=None, restarts=True, **container):
    """A pod that runs Python from our image, with the node's producer socket."""
    container = {"name": "app"} | container
    container |= {
        "image": os.environ["E2E_IMAGE"],
        "command": ["python", *command],
        "volumeMounts": [{"name": "sockets", "mountPath": "/run/perfetto", "readOnly": True}],
    }
    spec = {
        "nodeName": node,
        "tolerations": [{"key": "emulated", "operator": "Exists"}],
        "restartPolicy": "Always" if restarts else "Never",
        "terminationGracePeriodSeconds": 0,
        "containers": [container],
        "volumes": [{"name": "sockets", "hostPath": {"path": "/run/perfetto"}}],
    }
    pod = {"apiVersion": "v1", "kind": "Pod", "metadata": {"name": name, "labels": labels}}
    manifest = json.dumps(pod | {"spec": spec})
    wait_for("the pod", lambda: kubectl("create", "-n", namespace, "-f", "-", input=manifest))
    kubectl("wait", "-n", namespace, f"pod/{name}", "--for=condition=Ready", "--timeout=2m")


def download(url):
    store = os.environ["E2E_STORE_URL"].rstrip("/")
    bucket = obstore.store.from_url(store, client_options={"allow_http": True})
    try:
        return bytes(bucket.get(url.removeprefix(f"{store}/")).bytes())
    except FileNotFoundError:
        return None


class Session:
    def __init__(self, namespace, name, spec=None):
        """With no `spec`, the session exists already."""
        self.name = name
        self.namespace = namespace
        self._reference = ("-n", namespace, f"tracesession/{name}")
        if spec is None:
            self.uid = get(*self._reference)["metadata"]["uid"]
            return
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

    def report(self):
        return json.loads(download(self.reaches("Succeeded")["reportUrl"]))

    def says(self, words):
        return wait_for(f"{self.name} to say {words!r}", lambda: words in json.dumps(self.status))

    def stored(self, name):
        """Of a session in the default store, with no prefix."""
        store = os.environ["E2E_STORE_URL"].rstrip("/")
        return download(f"{store}/{self.namespace}/{self.name}/{self.uid}/{name}")

    def host_pod(self):
        pods = get("pods", "-n", NAMESPACE, "-l", f"fleettrace.dev/session-uid={self.uid}")["items"]
        return pods[0] if pods else None
