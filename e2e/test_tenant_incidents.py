"""Incidents as a team sees them that has only the author role, and so only scope: Namespace."""

import json

import pytest

from e2e import neighbours
from e2e.cluster.commands import wait_for
from e2e.incidents import resources, scoring, waits
from e2e.incidents.scene import A, B
from e2e.sessions import get, kubectl, run_app
from tests.support import marked

pytestmark = [pytest.mark.slow, pytest.mark.alone]

SINK = "e2e-sink"
PRINTS = """
import http.server
class Handler(http.server.BaseHTTPRequestHandler):
    def do_POST(self):
        print(self.rfile.read(int(self.headers["Content-Length"])).decode(), flush=True)
        self.send_response(200), self.end_headers()
http.server.HTTPServer(("", 8000), Handler).serve_forever()
"""


def values():
    return {
        "limits": {"clusterScope": []},
        "webhooks": {"team": {"url": f"http://sink.{SINK}.svc:8000/"}},
    }


@pytest.fixture(autouse=True)
def local(is_local):
    if not is_local:
        pytest.skip("only the local cluster's nodes can mount the servers")


def recorded(case, directory):
    """Returns the findings, after querying the trace and deleting it with the same rights."""

    def query_and_delete(plugin):
        rows = plugin("query", "it", "-o=json", "SELECT DISTINCT namespace FROM pods")
        assert len(json.loads(rows)) == 1
        (stored,) = json.loads(plugin("traces", "-o=json"))["items"]
        plugin("delete", stored["id"])
        assert json.loads(plugin("traces", "-o=json"))["items"] == []

    return scoring.record(case, directory, "5s", as_tenant=True, then=query_and_delete)


def case_of(stage):
    return scoring.Case(stage.__name__, stage, "api", *[None] * 5)


@pytest.mark.parametrize(
    "stage",
    [
        resources.a_cpu_limit_that_is_too_low,
        waits.a_report_that_holds_a_row_lock,
        waits.a_background_thread_that_keeps_the_gil,
    ],
)
def test_the_first_finding_is_right(stage, tmp_path):
    case = scoring.CASES[stage.__name__]
    findings = recorded(case, tmp_path)
    assert case.verdict(findings) == scoring.RIGHT, findings


def another_teams_batch_job(scene):
    scene.gunicorn("api", A, "--workers 1", before="taskset -c 0", requests={"cpu": "10m"})
    scene.load("http://api:8000/compute/5")
    hog = "exec taskset -c 0 sha256sum /dev/zero"
    (other := scene.beside()).deploy(neighbours.THEIRS, hog, A, requests={"cpu": "900m"})
    other.wait()


def test_a_noisy_neighbour_of_another_namespace_has_no_name(tmp_path):
    first, *_ = recorded(case_of(another_teams_batch_job), tmp_path)
    assert (first.kind, first.workload) == ("NoisyNeighbor", "api")
    assert "was behind a pod of another namespace" in first.message
    assert "Ask the cluster's admin, or raise the CPU request" in first.advice


def test_a_call_to_another_namespace_ends_at_the_address_that_the_pod_sees(tmp_path):
    addresses = []

    def another_teams_slow_service(scene):
        server = "exec python3 /apps/servers.py sometimes_slow"
        (other := scene.beside()).deploy(neighbours.THEIRS, server, B, 7000)
        other.wait()
        service = get("service", "-n", other.namespace, neighbours.THEIRS)
        addresses.append(service["spec"]["clusterIP"])
        scene.gunicorn("api", A, "--threads 8", env={"PEER": addresses[0]})
        scene.load("http://api:8000/ask/1")

    first, *_ = recorded(case_of(another_teams_slow_service), tmp_path)
    assert (first.kind, first.culprit) == ("SlowPeer", f"{addresses[0]}:7000")
    assert "A peer in another namespace" in first.advice


def test_a_notification_names_nothing_of_another_namespace(apply, namespace):
    wait_for("the namespace", lambda: kubectl("create", "namespace", SINK))
    try:
        run_app(SINK, "sink", B, "-c", PRINTS, labels={"app": "sink"})
        kubectl("expose", "pod", "sink", "-n", SINK, "--port=8000")
        busy = "import os\nos.sched_setaffinity(0, {0})\nwhile True: pass"
        run_app(SINK, neighbours.THEIRS, A, "-c", busy, resources={"requests": {"cpu": "900m"}})
        run_app(namespace, "api", A, "-c", busy, resources={"requests": {"cpu": "10m"}})
        trigger = {"name": "oom", "type": "Event", "reasons": ["SystemOOM"], "delay": "4s"}
        session = apply(
            **{"target": {"nodeNames": [A]}, "presets": ["system", "scheduling"], "mode": "Ring"},
            triggers=[trigger],
            notify=["team"],
        )
        session.reaches("Recording")
        with neighbours.oom_event(A, "SystemOOM"):
            wait_for("the body", lambda: "{" in kubectl("logs", "-n", SINK, "sink"), 90)
        session.patch(stop=True)
        body = kubectl("logs", "-n", SINK, "sink")
    finally:
        kubectl("delete", "pods", "--all", "-n", namespace, "--wait=false")
        kubectl("delete", "namespace", SINK, "--wait=false")
    assert "behind a pod of another namespace" in body
    assert marked.names(body.encode() + neighbours.outputs(session), neighbours.THEIRS) == set()
