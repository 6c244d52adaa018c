"""The operator's work while a session records, when its watches and its own tasks fail."""

from datetime import timedelta
from pathlib import Path

import pytest
from prometheus_client import REGISTRY

from fleettrace.api import status
from fleettrace.api.status import Artifact
from fleettrace_operator.kube import client, sessions
from fleettrace_operator.kube.client import ApiError
from fleettrace_operator.kube.watch import Watch
from fleettrace_operator.state.host import HostPod
from tests.operator.cluster import RUNNING
from tests.support.clients import until

pytestmark = pytest.mark.usefixtures("operator")

TRIGGERS = [
    {"name": "oom", "type": "ContainerEnd", "reasons": ["OOMKilled"]},
    {"name": "error", "type": "ContainerEnd", "reasons": ["Error"]},
]
RING = {"mode": "Ring", "triggers": TRIGGERS, "dataSources": [{"name": "linux.sys_stats"}]}


def failures():
    return REGISTRY.get_sample_value("fleettrace_operator_task_failures_total")


async def test_one_oom_kill_is_not_lost_among_299_other_ends(cluster):
    await cluster.record(**RING)
    cluster.host_accepts = False
    cluster.put_pod("victim", ended="OOMKilled")
    for number in range(299):
        cluster.put_pod(f"other-{number}", ended="Error")
    await until(lambda: cluster.refusals > 1)
    cluster.host_accepts = True
    await until(lambda: cluster.firings.count("error") == 299)
    assert cluster.firings.count("oom") == 1


async def test_a_watch_that_falls_silent_is_replaced_and_misses_nothing(cluster, monkeypatch):
    monkeypatch.setattr(client, "LONGEST_SILENCE", 0.5)
    await cluster.record(**RING)
    await until(lambda: cluster.api.requests["watch", "pods"] > 1)
    lists = cluster.api.requests["list", "pods"]
    cluster.api.silence_watches()
    cluster.put_pod("victim", ended="OOMKilled")
    assert await until(lambda: cluster.firings) == ["oom"]
    assert cluster.api.requests["list", "pods"] == lists, "it resumes, and does not list again"


async def test_every_connection_to_the_api_server_is_probed(cluster):
    """The kernel lists a socket that has a keep-alive timer with the timer's kind, 2."""

    def timers():
        rows = map(str.split, Path("/proc/net/tcp").read_text().splitlines())
        to_it = (it for it in rows if it[2].endswith(f":{cluster.api_port:04X}") and it[3] == "01")
        return {it[5][:2] for it in to_it}

    await cluster.record()
    assert await until(lambda: timers() == {"02"})


async def test_a_task_that_raises_is_reported_and_restarted(cluster, monkeypatch):
    run, before, faults = Watch.run, failures(), [RuntimeError("a bug")]

    async def run_with_a_fault(watch, kube):
        if watch.query.namespace == "shop" and faults:
            raise faults.pop()
        await run(watch, kube)

    monkeypatch.setattr(Watch, "run", run_with_a_fault)
    await cluster.record(**RING)
    cluster.put_pod("victim", ended="OOMKilled")
    assert await until(lambda: cluster.firings) == ["oom"]
    (event,) = (it for it in cluster.api.all("events") if it["reason"] == "OperatorError")
    assert (event["type"], "a bug" in event["message"]) == ("Warning", True)
    assert failures() == before + 1


async def test_an_object_that_cannot_be_read_is_reported_and_blocks_no_other(cluster):
    await cluster.record()
    cluster.api.put("pods", {"metadata": {"name": "odd", "namespace": "shop"}})
    cluster.put_pod("web")
    await until(lambda: cluster.track("Node a", "Pod web", "Phase"))
    assert cluster.trouble == "cannot read the Pod odd"


async def test_a_pod_deleted_while_the_watch_was_down_has_its_slices_ended(cluster):
    pod = cluster.put_pod("web")
    await cluster.record()
    await until(lambda: cluster.track("Node a", "Pod web", "Phase"))
    with cluster.api.gap():
        cluster.api.delete("pods", pod)
    assert await until(lambda: cluster.track("Node a", "Pod web", "Events")) == ["Deleted"]
    assert cluster.track("Node a", "Pod web", "Phase") == ["Running", None]
    assert cluster.track("Node a", "Pod web", "Container app") == ["Running", None]


async def test_a_node_that_joins_brings_its_pods_and_drops_nothing_unsent(cluster):
    cluster.put_pod("early", node="c")
    await cluster.record()
    await until(lambda: cluster.api.requests["watch", "pods"] > 1)
    cluster.host_accepts = False
    cluster.api.delete("pods", cluster.put_pod("brief"))
    cluster.add_node("c")
    await until(lambda: "c" in cluster.host_nodes)
    cluster.host_accepts = True
    assert await until(lambda: cluster.track("Node c", "Pod early", "Phase")) == ["Running"]
    assert cluster.track("Node a", "Pod brief", "Events") == ["Deleted"]


async def test_a_snapshot_outlasts_failed_status_writes_and_its_hosts_loss(
    cluster, operator, monkeypatch
):
    async def failing(kube, session, new):
        refused.append(new)
        raise ApiError(503, "etcd has no leader")

    refused, cluster.progress.start_time = [], status.now()
    await cluster.record(mode="Ring", triggers=[{"name": "slow"}])
    snapshot = Artifact(url="s3://traces/1", size_bytes=1, sha256="", trigger="slow")
    with monkeypatch.context() as outage:
        outage.setattr(sessions, "set_status", failing)
        cluster.progress.artifacts = [snapshot]
        await until(lambda: refused)
        lost = cluster.api.delete("pods", cluster.host_pod())
        await until(lambda: refused[-1].recorder.takeovers)
        assert cluster.host_pod() is None, "a takeover that is not stored makes no pod"
    successor = await until(cluster.host_pod)
    assert successor["metadata"]["name"] != lost["metadata"]["name"]
    assert HostPod.read(successor).job.recorder.snapshots == [snapshot]
    assert cluster.status()["artifacts"] == [snapshot.to_json()]


async def test_with_keep_an_end_in_a_gap_fires_once_the_next_host_records(cluster):
    cluster.progress.start_time = status.now()
    await cluster.record(**RING, keep="5m")
    cluster.api.delete("pods", cluster.host_pod())
    successor = await until(cluster.host_pod)
    cluster.put_pod("victim", ended="OOMKilled")
    cluster.progress.start_time = status.now() + timedelta(seconds=1)
    cluster.set_host(successor, RUNNING)
    assert await until(lambda: cluster.firings, 5) == ["oom"]
