"""A flight recorder with --keep, as someone on call would use it."""

import json
import os
import time

import pytest

from e2e.cluster.chart import NAMESPACE
from e2e.cluster.commands import wait_for
from e2e.incidents import waits
from e2e.incidents.scene import Scene
from e2e.sessions import Session, download, kubectl, standing_agents
from fleettrace.summary import Summary

MINUTES = float(os.environ.get("RECORDER_MINUTES", "2"))


@pytest.fixture
def scene(namespace, is_local):
    if not is_local:
        pytest.skip("only the local cluster's nodes can mount the servers")
    with Scene(namespace) as made:
        yield made
    kubectl("delete", "deployments,pods", "--all", "-n", namespace)


def record(namespace, *flags):
    kubectl("fleettrace", "record", "-n", namespace, "--name=it", "--detach", *flags)
    session = Session(namespace, "it")
    session.reaches("Recording")
    return session


def sent_by_agents():
    """All the bytes that each agent's pod has sent, with their headers, and the time."""
    sent = []
    for pod in standing_agents().values():
        where = ("-n", NAMESPACE, pod["metadata"]["name"], "-c", "relay")
        table = kubectl("exec", *where, "--", "cat", "/proc/net/dev")
        sent.append((int(table.partition("eth0:")[2].split()[8]), time.monotonic()))
    return sent


def summary_of(session, number):
    def done():
        analysis = session.status.get("analysis", {})
        return analysis.get("snapshot") == number and analysis["state"] != "Running" and analysis

    analysis = wait_for("the snapshot's findings", done, 300)
    assert analysis["state"] == "Done", analysis
    return Summary.model_validate_json(download(analysis["summaryUrl"]))


@pytest.mark.alone
@pytest.mark.timeout(900)
@pytest.mark.parametrize("quiet", [12, pytest.param(240, marks=pytest.mark.slow)])
def test_an_incident_that_is_over_is_named_although_the_host_was_killed(scene, kill, quiet):
    namespace = scene.namespace
    waits.a_report_that_holds_a_row_lock(scene)
    scene.wait()
    session = record(
        namespace, "deploy/api", "--keep=5m", "--trigger=slow-call=500ms", "--max-count=1"
    )
    (early,) = wait_for("a snapshot", lambda: session.status["artifacts"])
    assert session.status["triggers"][0]["lastPod"].startswith(f"{namespace}/api-")
    time.sleep(5)
    kubectl("delete", "deployment/report", "-n", namespace, "--cascade=foreground")
    ended = time.monotonic()
    kill(session.host_pod(), "host")
    wait_for("the next host", lambda: session.status["recorder"]["takeovers"])
    session.reaches("Recording")
    time.sleep(max(ended + quiet * 0.5 - time.monotonic(), 3))
    before = sent_by_agents()
    time.sleep(max(ended + quiet - time.monotonic(), 6))
    rates = [
        (b - a) / (end - start)
        for (a, start), (b, end) in zip(before, sent_by_agents(), strict=True)
    ]
    print("bytes a second from each agent:", rates)
    # Just after a host's start, the clocks are measured more often.
    assert max(rates) < (1000 if quiet > 60 else 5000)
    wait_for("the history's length", lambda: session.status["history"]["leastSeconds"] > quiet, 20)
    session.patch(snapshotRequests=1)
    summary = summary_of(session, 2)
    print(kubectl("fleettrace", "analyze", "-n", namespace, "it", "--snapshot=2"))
    first = next(it for it in summary.findings if it.own)
    assert (first.kind, first.workload) == ("LockWait", "api"), summary.findings
    assert first.culprit.startswith(f"{namespace}/report-")
    assert [it.pod.partition("-")[0] for it in first.path][-1] == "report"
    assert summary.trigger_ns - first.during.end_ns > quiet * 1e9
    assert session.status["artifacts"][0] == early
    report = json.loads(
        download(session.status["artifacts"][1]["url"].replace("trace.pftrace", "report.json"))
    )
    assert [it for it in report["problems"] if it["node"]] == []
    assert max(it["clockErrorNs"] for it in report["nodes"]) < 5e6


@pytest.mark.slow
@pytest.mark.timeout(MINUTES * 60 + 600)
def test_rollouts_and_a_crash_loop_do_not_hide_an_incident(scene, nodes):
    """RECORDER_MINUTES says for how long."""
    namespace, day_long = scene.namespace, "while :; do sleep 1; done"
    graceful = {"terminationGracePeriodSeconds": 3}
    scene.deploy("web", day_long, nodes[0], replicas=2, pod=graceful, lasts=86400)
    scene.deploy("stubborn", f"trap '' TERM; {day_long}", nodes[1], pod=graceful, lasts=86400)
    dies = "until [ -e die ]; do sleep 0.2; done; rm die; exit 1"
    scene.deploy("api", dies, nodes[2], lasts=86400)
    scene.wait()
    session = record(namespace, "--keep=5m", "--trigger=crash", "--trigger=oom")
    rollouts, end = 0, time.monotonic() + (MINUTES - 1) * 60

    def roll():
        kubectl("rollout", "restart", "-n", namespace, "deploy/web", "deploy/stubborn")
        kubectl("scale", "-n", namespace, "deploy/web", f"--replicas={1 + rollouts % 3}")
        kubectl("rollout", "status", "-n", namespace, "deploy/web", "deploy/stubborn")
        time.sleep(8)

    roll()
    assert "triggers" not in session.status
    scene.deploy("loop", "sleep 5; exit 1", nodes[0])
    while time.monotonic() < end:
        rollouts += 1
        roll()
        time.sleep(min(MINUTES * 2, max(end - time.monotonic(), 0)))
    wait_for(
        "the loop to be ignored", lambda: session.status["triggers"][0].get("ignoredSince"), 300
    )
    (crash,) = session.status["triggers"]
    assert {it.partition("/")[0] for it in crash["recentSubjects"]} == {"loop"}
    assert 2 <= crash["fired"] <= 2 + (MINUTES - 1) // 60
    kubectl("exec", "-n", namespace, "deploy/api", "--", "touch", "die")
    summary = summary_of(session, crash["fired"] + 1)
    assert summary.subject.workload == f"{namespace}/api"
    assert "TriggerIgnored" in kubectl("get", "events", "-n", namespace)
    print(rollouts, "rollouts", kubectl("fleettrace", "status", "-n", namespace, "it"))
