"""Rings that Kubernetes triggers, with nobody acting."""

import json
from datetime import UTC, datetime

import pytest
import yaml

from e2e.cluster.chart import NAMESPACE
from e2e.cluster.commands import wait_for
from e2e.cluster.layout import ROOT
from e2e.sessions import PICKED, download, kubectl, run_app
from tests.support import trace_processor, traces

GROWER = """
import os, time
while not os.path.exists("/tmp/grow"):
    time.sleep(0.1)
kept = []
while True:
    kept.append(b"x" * (4 << 20))
    time.sleep(0.25)
"""


@pytest.mark.alone
def test_an_oom_kill_lands_a_snapshot_of_the_seconds_before_on_every_node(apply, namespace, nodes):
    options = {"labels": {"app": "checkout"}, "resources": {"limits": {"memory": "96Mi"}}}
    for node in nodes:
        run_app(namespace, f"on-{node}", node, "-c", GROWER, restarts=False, **options)
    spec = yaml.safe_load((ROOT / "examples/flight-recorder.yaml").read_text())["spec"]
    session = apply(**spec | {"bufferSize": "512Ki", "keep": None})
    session.reaches("Recording")
    kubectl("exec", "-n", namespace, f"on-{nodes[1]}", "--", "touch", "/tmp/grow")
    (snapshot,) = wait_for("a snapshot", lambda: session.status["artifacts"])
    status = session.status
    assert (status["phase"], snapshot["trigger"]) == ("Recording", "oom")
    assert status["triggers"][0]["lastCause"] == f"OOMKilled: container app of pod on-{nodes[1]}"
    assert session.condition("Degraded")["status"] == "False"
    report = json.loads(download(snapshot["url"].replace("trace.pftrace", "report.json")))
    assert all("overwritten" in it["loss"] for it in report["nodes"])
    content = download(snapshot["url"])
    machines = traces.machine_names(content)
    assert sorted(machines.values()) == nodes
    with trace_processor.opened(content) as trace:
        fired = trace.value("select ts from slice where name = 'oom'")
        for seconds in (1, 2, 3, 4):
            between = f"ts between {fired - seconds * 10**9} and {fired - (seconds - 1) * 10**9}"
            rows = f"(select * from counter join track t on t.id = track_id where {between})"
            assert trace.machines_with(rows) == set(machines)
        assert trace.machines_with("(select * from sched join cpu using (ucpu))") == set(machines)
        grown = trace.value(
            "select max(value) from counter c join process_counter_track t on t.id = c.track_id"
            " join process p using (upid) where t.name = 'mem.rss.anon' and p.name glob '*python*'"
            " and upid in (select upid from counter c join process_counter_track t"
            " on t.id = c.track_id where t.name = 'mem.rss.anon' and value < 20e6)"
        )
        assert grown > 60e6
        assert trace.value(f"select count(*) from track where name glob '*on-{nodes[1]}*'") > 0
    session.patch(stop=True)
    assert session.reaches("Succeeded")["artifacts"][1:] == [snapshot]


def test_an_event_stops_a_ring(apply, namespace):
    trigger = {"name": "bad", "type": "Event", "reasons": ["Unhealthy"], "action": "Stop"}
    session = apply(target=PICKED, mode="Ring", triggers=[trigger])
    session.reaches("Recording")
    event = {
        "apiVersion": "v1",
        "kind": "Event",
        "metadata": {"name": "e"},
        "involvedObject": {"kind": "Pod", "name": "p", "namespace": namespace},
        "reason": "Unhealthy",
        "message": "the probe failed",
        "lastTimestamp": datetime.now(UTC).isoformat(),
    }
    kubectl("create", "-n", namespace, "-f", "-", input=json.dumps(event))
    report = session.report()
    assert (report["endReason"], report["degraded"]) == ("Triggered", False)
    assert session.status["triggers"][0]["lastCause"] == "Unhealthy: Pod p: the probe failed"


def test_a_new_host_takes_over_from_one_that_is_deleted(apply):
    session = apply(target=PICKED, mode="Ring", triggers=[{"name": "unused"}], duration="10m")
    first = session.reaches("Recording")["hostPod"]
    session.patch(snapshotRequests=1)
    (snapshot,) = wait_for("a snapshot", lambda: session.status["artifacts"])
    kubectl("delete", "pod", "-n", NAMESPACE, first)
    wait_for("its successor", lambda: session.status.get("hostPod", first) != first)
    session.reaches("Recording")
    session.patch(stop=True)
    status = session.reaches("Succeeded")
    assert [it.get("trigger") for it in status["artifacts"]] == [None, "manual", "_handover"]
    assert status["artifacts"][1] == snapshot
    assert [it["reason"] for it in status["recorder"]["gaps"]] == ["HostTerminated"]
    assert [it["reason"] for it in status["nodes"]["problems"]] == ["HostReplaced"]
    assert len(traces.machine_names(download(status["artifacts"][0]["url"]))) == 2
