"""The OTLP receiver in the cluster. test_requests.py has real services and a Collector."""

import json

from e2e import extras
from e2e.cluster.chart import NAMESPACE
from e2e.cluster.commands import wait_for
from e2e.sessions import download, kubectl, run_app
from tests.support import trace_processor

SENDER = f"""
import json, secrets, sys, time, urllib.request
for _ in range(3000):
    now = time.time_ns()
    span = dict(traceId=secrets.token_hex(16), spanId=secrets.token_hex(8), name=sys.argv[1])
    span |= dict(startTimeUnixNano=now - 10**6, endTimeUnixNano=now)
    body = json.dumps(dict(resourceSpans=[dict(scopeSpans=[dict(spans=[span])])])).encode()
    headers = {{"Content-Type": "application/json", "User-Agent": "OTel-OTLP-Exporter-Test/1"}}
    url = "http://fleettrace-otlp.{NAMESPACE}.svc:4318/v1/traces"
    try:
        urllib.request.urlopen(urllib.request.Request(url, body, headers), timeout=2)
        print("sent", flush=True)
    except OSError:
        pass
    time.sleep(0.1)
"""

values = extras.values


def run_sender(namespace, name, node, app):
    """Just after the chart is installed, the receiver's Service takes some seconds to answer."""
    run_app(namespace, name, node, "-c", SENDER, name, labels={"app": app})
    wait_for("its first span", lambda: kubectl("logs", "-n", namespace, name))


def test_a_session_gets_its_own_pods_spans_by_their_address(apply, namespace, nodes):
    for name in ("chosen", "other"):
        run_sender(namespace, name, nodes[1], name)
    target = {"podSelector": {"matchLabels": {"app": "chosen"}}}
    session = apply(target=target, presets=["requests"], duration="10s")
    content, report = session.trace(), session.report()
    kubectl("delete", "pods", "--all", "-n", namespace, "--wait=false")
    assert report["problems"] == []
    assert min(report["spans"]["recorded"], report["spans"]["others"]) > 5
    with trace_processor.opened(content) as trace:
        assert trace.faults() == {}
        assert trace.rows(
            "select distinct s.name, p.name from slice s join track t on t.id = s.track_id"
            " join track p on p.id = t.parent_id where s.category = 'otlp.spans'"
        ) == [("chosen", f"{namespace}/chosen")]
    assert json.loads(session.stored("summary.json"))["requests"][0]["hops"][0]["node"] == nodes[1]


def test_each_of_several_hosts_gets_the_spans_of_its_own_nodes(apply, namespace, nodes):
    for node in nodes[:2]:
        run_sender(namespace, node, node, "chosen")
    target = {"podSelector": {"matchLabels": {"app": "chosen"}}}
    session = apply(target=target, presets=["requests"], duration="4s", hosts=2)
    report = session.report()
    kubectl("delete", "pods", "--all", "-n", namespace, "--wait=false")
    assert report["problems"] == []
    for node, artifact in zip(nodes[:2], session.status["artifacts"], strict=True):
        with trace_processor.opened(download(artifact["url"])) as trace:
            names = trace.column("select distinct name from slice where category = 'otlp.spans'")
        assert names == [node]
    summary = json.loads(session.stored("summary.json"))
    assert summary["spanCount"] == report["spans"]["recorded"]
    assert "SeveralHosts" in [it["reason"] for it in summary["limitations"]]


def test_the_doctor_checks_the_receiver(namespace):
    checks = json.loads(kubectl("fleettrace", "doctor", "-n", namespace, "-o", "json"))
    assert {it["check"]: it["result"] for it in checks["checks"]}["otlp"] == "ok"
