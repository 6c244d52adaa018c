"""From a real Prometheus and Alertmanager to a snapshot and a notification, with nobody acting."""

import contextlib
import json
import os
import shlex

import pytest
import yaml

from e2e import extras
from e2e.cluster import images
from e2e.cluster.chart import NAMESPACE
from e2e.cluster.commands import wait_for
from e2e.cluster.layout import NODES, ROOT
from e2e.extras import MONITORING
from e2e.sessions import download, get, kubectl, operators, run_app, standing_agents
from tests.support import monitoring
from tests.support.alerts import STATE_METRICS

pytestmark = [pytest.mark.alone, pytest.mark.timeout(900)]

IMAGE = "localhost/monitoring:1"
# While /tmp/busy exists, it serves requests of 50 ms of CPU time, which its limit makes slow.
CHECKOUT = """
import http.server, os, sys, threading, time
seconds = 0
class Metrics(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_response(200)
        self.send_header("Content-Type", "text/plain; version=0.0.4")
        self.end_headers()
        labels = f'namespace="{sys.argv[1]}",pod="checkout"'
        self.wfile.write(f"checkout_seconds{{{labels}}} {seconds}\\n".encode())
    def log_message(self, *_):
        pass
threading.Thread(target=http.server.HTTPServer(("", 8000), Metrics).serve_forever).start()
while True:
    began, used = time.monotonic(), time.thread_time()
    if os.path.exists("/tmp/busy"):
        while time.thread_time() < used + 0.05:
            pass
        seconds = time.monotonic() - began
    else:
        seconds = 0
        time.sleep(0.2)
"""
HOOK = """
import http.server
class Hook(http.server.BaseHTTPRequestHandler):
    def do_POST(self):
        print(self.rfile.read(int(self.headers["Content-Length"])).decode(), flush=True)
        self.send_response(204)
        self.end_headers()
    def log_message(self, *_):
        pass
http.server.HTTPServer(("", 8000), Hook).serve_forever()
"""
RULE = {
    "alert": "CheckoutSlow",
    "expr": "max_over_time(checkout_seconds[8s]) > 0.2"
    ' and on() sum(max_over_time(fleettrace_sessions{phase="Recording"}[8s])) > 0',
    "for": "8s",
    "labels": {"severity": "page"},
    "annotations": {"summary": "Checkouts are slow."},
}

values = extras.values


def configuration(app):
    """The files of Prometheus and Alertmanager. `app` is the pod to scrape beside fleettrace's."""
    own = [*operators(), *standing_agents().values()]
    targets = [(f"{it['status']['podIP']}:8081", {}) for it in own]
    # The app plays an exporter, so its own namespace and pod become exported_ labels.
    targets.append((f"{app['status']['podIP']}:8000", STATE_METRICS))
    rules = ["/config/fleettrace", "/config/checkout"]
    alertmanager = monitoring.alertmanager_config("/token/token")
    alertmanager["route"]["routes"][0] |= {"group_interval": "2s", "repeat_interval": "4s"}
    files = {
        "prometheus": monitoring.prometheus_config(targets, ["127.0.0.1:9093"], rules, "2s"),
        "alertmanager": alertmanager,
        "checkout": {"groups": [{"name": "checkout", "rules": [RULE]}]},
    }
    texts = {name: json.dumps(it) for name, it in files.items()}
    return texts | {"fleettrace": monitoring.RULES.read_text()}


def monitoring_objects(node, files, token):
    """One pod with Prometheus, Alertmanager and the webhook, and what it needs."""

    def container(name, image, port, *command):
        mounts = [{"name": it, "mountPath": f"/{it}"} for it in ("config", "token")]
        return {
            "name": name,
            "image": image,
            "command": ["timeout", "900", *command],
            "workingDir": "/tmp",
            "volumeMounts": mounts,
            "readinessProbe": {"tcpSocket": {"port": port}, "periodSeconds": 1},
        }

    alertmanager = "prometheus-alertmanager", "--config.file=/config/alertmanager"
    prometheus = "prometheus", "--config.file=/config/prometheus"
    pod = {
        "nodeName": node,
        "terminationGracePeriodSeconds": 0,
        "containers": [
            container("prometheus", IMAGE, 9090, *prometheus),
            container("alertmanager", IMAGE, 9093, *alertmanager, "--cluster.listen-address="),
            container("hook", os.environ["E2E_IMAGE"], 8000, "python", "-c", HOOK),
        ],
        "volumes": [
            {"name": "config", "configMap": {"name": "monitoring"}},
            {"name": "token", "secret": {"secretName": "monitoring"}},
        ],
    }
    metadata = {"name": "monitoring", "labels": {"app": "monitoring"}}
    bodies = {
        "ConfigMap": {"data": files},
        "Secret": {"data": token},
        "Service": {"spec": {"selector": metadata["labels"], "ports": [{"port": 8000}]}},
        "Pod": {"spec": pod},
    }
    return [
        {"apiVersion": "v1", "kind": kind, "metadata": metadata} | it for kind, it in bodies.items()
    ]


@contextlib.contextmanager
def monitored(app, node):
    images.build_on_base(ROOT / "e2e/monitoring", IMAGE)
    images.load(IMAGE, nodes=[it for it in NODES if it.name == node])
    token = wait_for("the token", lambda: get("secret", "-n", NAMESPACE, "fleettrace-alerts"))
    objects = monitoring_objects(node, configuration(app), token["data"])
    manifest = json.dumps({"apiVersion": "v1", "kind": "List", "items": objects})
    kubectl("create", "namespace", MONITORING)
    try:
        wait_for("the pod", lambda: kubectl("apply", "-n", MONITORING, "-f", "-", input=manifest))
        kubectl("wait", "-n", MONITORING, "pod/monitoring", "--for=condition=Ready", "--timeout=2m")
        yield
    finally:
        kubectl("delete", "namespace", MONITORING)


def notifications():
    """Those that the alert's trigger has caused."""
    lines = kubectl("logs", "-n", MONITORING, "monitoring", "-c", "hook").splitlines()
    messages = (json.loads(it) for it in lines if it.startswith("{"))
    return [it for it in messages if it["trigger"] == "slow"]


def query(expression):
    """The values that Prometheus has now."""
    promtool = "promtool", "query", "instant", "-o", "json", "http://127.0.0.1:9090", expression
    found = kubectl("exec", "-n", MONITORING, "monitoring", "-c", "prometheus", "--", *promtool)
    return [float(it["value"][1]) for it in json.loads(found)]


def incident(session, number):
    """Make checkout slow until its notification has come and the alert has been repeated."""

    def repeats():
        return sum(query('fleettrace_operator_alerts_total{result="repeated"}'))

    kubectl("exec", "-n", session.namespace, "checkout", "--", "touch", "/tmp/busy")
    wait_for(f"notification {number}", lambda: len(notifications()) >= number, 180)
    before = repeats()
    wait_for("Alertmanager to repeat the alert", lambda: repeats() > before)
    kubectl("exec", "-n", session.namespace, "checkout", "--", "rm", "/tmp/busy")
    wait_for("the alert to end", lambda: not query('ALERTS{alertname="CheckoutSlow"}'))
    assert len(notifications()) == number
    return notifications()[-1]


def assert_names_the_cause(told, session, tmp_path):
    cause = f"alert CheckoutSlow about {session.namespace}/checkout: Checkouts are slow."
    assert told["cause"] == cause
    throttled = [it for it in told["findings"] if it["kind"] == "CpuThrottled"]
    assert "checkout" in [it["pod"] for it in throttled], told
    assert f"{session.namespace}/checkout was throttled" in told["text"]
    (url,) = told["urls"]
    assert url in [it["url"] for it in session.status["artifacts"]]
    summary = json.loads(download(url.replace("trace.pftrace", "summary.json")))
    assert [it["alert"]["name"] for it in summary["triggers"]] == ["CheckoutSlow"]
    # The command's own words must select this snapshot. `open` itself would wait for a browser.
    _, _, verb, *selection = shlex.split(told["command"])
    kubectl("fleettrace", "get", *selection, f"--to={tmp_path / told['id']}")
    assert (verb, (tmp_path / told["id"]).read_bytes()) == ("open", download(url))


def test_an_alert_lands_a_snapshot_and_names_its_cause_before_and_after_a_drain(
    apply, is_local, namespace, nodes, tmp_path
):
    if not is_local:
        pytest.skip("only the local cluster can be given the image of Prometheus")
    options = {"labels": {"app": "checkout"}, "resources": {"limits": {"cpu": "100m"}}}
    run_app(namespace, "checkout", nodes[1], "-c", CHECKOUT, namespace, **options)
    spec = yaml.safe_load((ROOT / "examples/alert.yaml").read_text())["spec"]
    spec["triggers"][0]["cooldown"] = "0s"  # A cooldown would hide a repeat that fires.
    with monitored(get("pod", "-n", namespace, "checkout"), nodes[0]):
        session = apply(**spec)
        first_host = session.reaches("Recording")["hostPod"]
        pods = 1 + len(operators()) + len(standing_agents())
        wait_for("Prometheus to scrape every pod", lambda: query("up") == [1] * pods)
        first = incident(session, 1)
        assert_names_the_cause(first, session, tmp_path)
        assert first["alert"]["labels"]["exported_namespace"] == namespace
        checks = json.loads(kubectl("fleettrace", "doctor", "-n", namespace, "-o", "json"))[
            "checks"
        ]
        (matched,) = (it["found"] for it in checks if it["check"] == "last matched alert")
        assert matched.endswith(f"reached the trigger slow of {namespace}/{session.name}")

        def has_new_host():
            status = session.status
            return status["phase"] == "Recording" and status["hostPod"] != first_host

        drained = session.host_pod()["spec"]["nodeName"]
        hosts = f"--pod-selector=fleettrace.dev/session-uid={session.uid}"
        try:
            kubectl("drain", drained, "--ignore-daemonsets", "--delete-emptydir-data", hosts)
            wait_for("a new host", has_new_host, 180)
            second = incident(session, 2)
        finally:
            kubectl("uncordon", drained)
        assert_names_the_cause(second, session, tmp_path)
        assert 1 == first["snapshot"] < second["snapshot"]
        status = session.status
        assert first["urls"][0] in [it["url"] for it in status["artifacts"]]
        assert {it.get("failure") for it in status["notifications"]} == {None}
        assert query('ALERTS{alertname=~"Fleettrace.*",alertstate="firing"}') == []
