"""The operator's pure parts. Its shell is tested against a real API server, in e2e/."""

import asyncio
import dataclasses
import hashlib
from datetime import UTC, datetime, timedelta

import pytest

from fleettrace.api.status import Artifact, Phase, Problem, Status
from fleettrace.plan.limits import Limits
from fleettrace.report import Progress
from fleettrace_operator import alarms, objects, pods, statuses
from fleettrace_operator.decisions import Action, decide
from fleettrace_operator.fleet import Fleet
from fleettrace_operator.pods import HostPod
from fleettrace_operator.sessions import Session
from fleettrace_operator.settings import Settings
from fleettrace_operator.workqueue import Workqueue
from tests.support.clients import until
from tests.support.jobs import SESSION, plan

T0 = datetime(2026, 1, 1, tzinfo=UTC)
PORTS = [{"name": "relays", "containerPort": 1}, {"name": "control", "containerPort": 2}]
TEMPLATE = {"metadata": {"labels": {}}, "spec": {"containers": [{"ports": PORTS}]}}
SETTINGS = Settings(
    namespace="ops",
    token_file="token",
    host_pod=TEMPLATE,
    agent_pod=TEMPLATE,
    name="fleettrace",
)
DONE = Progress(
    phase=Phase.SUCCEEDED,
    reason="Uploaded",
    recorded=2,
    problems=[Problem(node="c", reason="NodeUnreachable", message="its agent never connected")],
    artifacts=[Artifact(url="s3://traces/t", size_bytes=2048, sha256="ab")],
)


def container(**state):
    return {"podIP": "fd00::1", "containerStatuses": [{"name": "relay", "state": state}]}


RUNNING = container(running={})
UNSCHEDULABLE = {
    "conditions": [
        {
            "type": "PodScheduled",
            "status": "False",
            "reason": "Unschedulable",
            "message": "no memory",
        }
    ]
}
UNPULLABLE = container(waiting={"reason": "ImagePullBackOff", "message": "no such image"})
MISNAMED = container(waiting={"reason": "InvalidImageName", "message": "bad name"})
KILLED = container(terminated={"reason": "OOMKilled", "exitCode": 137, "message": "last line"})
CRASHING = container(waiting={"reason": "CrashLoopBackOff"})
CRASHING["containerStatuses"][0] |= {
    "restartCount": 2,
    "lastState": KILLED["containerStatuses"][0]["state"],
}
UNREADY = {"type": "Ready", "status": "False", "lastTransitionTime": T0.isoformat()}
STRANDED = RUNNING | {"conditions": [UNREADY]}
FINISHED = container(terminated={"exitCode": 0, "message": DONE.last_words().decode()})


def host_body(status, job=None):
    body = objects.host_pod(job or plan(), SETTINGS) | {"status": status}
    body["metadata"] |= {"creationTimestamp": T0.isoformat(), "uid": "pod"}
    return body


def agent_body(node, role, status=RUNNING):
    metadata = {"name": f"{role}-{node}", "uid": "u", "labels": {pods.ROLE_LABEL: role}}
    return {"metadata": metadata, "spec": TEMPLATE["spec"] | {"nodeName": node}, "status": status}


def session(phase, stop=False, **status):
    return Session(SESSION, "1", 1, stop, 3600, Status(phase=phase, **status))


def step(phase, pod=None, progress=None, after=0, has_turn=True, **options):
    host = None if pod is None else HostPod.read(host_body(pod))
    said = (host and host.result) or progress
    return decide(session(phase, **options), host, said, T0 + timedelta(seconds=after), has_turn)


def conditions(status):
    return {it.type: it.reason for it in status.conditions if it.status == "True"}


@pytest.mark.parametrize(
    ("seen", "phase", "action", "words"),
    [
        (dict(phase="Pending"), "Starting", None, ""),
        (dict(phase="Pending", stop=True), "Failed", None, "stopped before"),
        (dict(phase="Starting"), "Starting", Action.CREATE_HOST, ""),
        (dict(phase="Starting", host_pod="h"), "Uploading", None, "is gone"),
        (dict(phase="Pending", has_turn=False), "Pending", None, "maxConcurrentSessions"),
        (dict(phase="Recording", pod=KILLED), "Recording", None, ""),
        (dict(phase="Recording", pod=KILLED, stop=True), "Recording", None, ""),
        (dict(phase="Recording", pod=STRANDED, after=30), "Recording", None, ""),
        (dict(phase="Recording", pod=STRANDED, after=31), "Uploading", None, "was lost"),
        (
            dict(phase="Recording", pod=STRANDED, after=31, progress=Progress(phase="Recording")),
            "Recording",
            None,
            "",
        ),
        (dict(phase="Starting", pod=UNSCHEDULABLE), "Starting", None, "no memory"),
        (
            dict(phase="Starting", pod=UNSCHEDULABLE, after=120),
            "Failed",
            None,
            "Unschedulable: no memory",
        ),
        (dict(phase="Starting", pod=UNPULLABLE, after=120), "Failed", None, "no such image"),
        (dict(phase="Starting", pod=MISNAMED), "Failed", None, "bad name"),
        (dict(phase="Starting", pod={}, stop=True), "Failed", None, "stopped before"),
        (dict(phase="Starting", pod=RUNNING, after=200), "Starting", None, ""),
        (
            dict(phase="Starting", pod=RUNNING, progress=Progress(phase="Recording")),
            "Recording",
            None,
            "",
        ),
        (
            dict(phase="Recording", pod=RUNNING, progress=Progress(phase="Recording"), stop=True),
            "Recording",
            Action.STOP_HOST,
            "",
        ),
        (dict(phase="Recording", pod=RUNNING, after=100), "Recording", None, ""),
        (dict(phase="Recording", pod=RUNNING, after=90_000), "Uploading", None, "does not answer"),
        (
            dict(phase="Recording", pod=CRASHING),
            "Uploading",
            None,
            "OOMKilled, exit code 137; its last lines: last line",
        ),
        (
            dict(
                phase="Recording", pod={"phase": "Failed", "reason": "Evicted", "message": "disk"}
            ),
            "Uploading",
            None,
            "Evicted: disk",
        ),
        (dict(phase="Starting", pod=FINISHED), "Succeeded", None, ""),
        (dict(phase="Succeeded", pod=FINISHED), "Succeeded", Action.DELETE_HOST, ""),
        (dict(phase="Failed", completion_time=T0, after=3599), "Failed", None, ""),
        (dict(phase="Failed", completion_time=T0, after=3600), "Failed", Action.DELETE_SESSION, ""),
    ],
)
def test_the_table_of_phases(seen, phase, action, words):
    decided = step(**seen)
    assert (decided.status.phase, decided.action) == (phase, action)
    assert words in (decided.status.message or "")


@pytest.mark.parametrize("pod", [{}, UNSCHEDULABLE, UNPULLABLE, RUNNING])
def test_no_unfinished_session_waits_for_an_event_that_may_never_come(pod):
    assert 0 < step("Starting", pod).recheck_after <= 120


def test_the_hosts_result_becomes_the_status_and_its_events():
    status = step("Recording", FINISHED, after=5).status
    assert (status.nodes.summary, status.size, status.artifacts) == ("2/3", "2Ki", DONE.artifacts)
    assert conditions(status) == {"Complete": "Uploaded", "Degraded": "NodeUnreachable"}
    events = [(it.type, it.reason) for it in statuses.events(Status(), status)]
    assert events == [("Normal", "Uploaded"), ("Warning", "Degraded")]


def test_salvaging_goes_on_whatever_becomes_of_the_pod():
    lost = dataclasses.replace(session("Recording"), status=step("Recording", CRASHING).status)
    for host in (None, HostPod.read(host_body(RUNNING))):
        assert decide(lost, host, None, T0).action is Action.SALVAGE


def test_sessions_take_their_turns_oldest_first_even_while_the_watch_lags():
    fleet, limits = Fleet(), Limits(max_concurrent_sessions=2)

    def note(uid, phase):
        changes = {"id": SESSION.model_copy(update={"uid": uid}), "created": uid}
        fleet.sessions[uid] = dataclasses.replace(session(phase), **changes)

    def turns(uids):
        return [uid for uid in uids if fleet.has_turn(fleet.sessions[uid], limits)]

    for uid in "234":
        note(uid, "Pending")
    assert turns("432") == ["3", "2"]
    note("1", "Pending")
    assert turns("14") == []
    note("2", "Uploading")
    assert turns("41") == ["1"]


def test_the_same_progress_changes_nothing():
    progress, host = Progress(phase="Recording", received_bytes=1), HostPod.read(host_body(RUNNING))
    first = decide(session("Starting"), host, progress, T0).status
    progress.received_bytes = 999
    later = dataclasses.replace(session("Recording"), status=first)
    assert decide(later, host, progress, T0 + timedelta(seconds=9)).status == first


def test_a_hosts_resources_follow_its_buffers_and_its_file():
    def resources(spec):
        return objects.host_pod(plan(spec), SETTINGS)["spec"]["containers"][0]["resources"]

    assert resources("{}") == {
        "requests": {"memory": "193Mi", "ephemeral-storage": "2112Mi"},
        "limits": {"memory": "465Mi", "ephemeral-storage": "2112Mi"},
    }
    ring = resources("{mode: Ring, bufferSize: 1Gi}")["requests"]
    assert ring == {"memory": "1153Mi", "ephemeral-storage": "4160Mi"}


def test_a_job_for_5000_nodes_fits_into_its_pod():
    nodes = {
        f"gke-prod-pool-{hashlib.sha1(str(n).encode()).hexdigest()[:13]}": {} for n in range(5000)
    }
    job = plan("presets: [system, processes, scheduling, apps]", nodes)
    assert len(HostPod.read(host_body({}, job)).job.nodes) == 5000


def test_routes_and_on_demand_agents_last_as_long_as_the_host_pod():
    fleet, job = Fleet(), plan("target: {nodeNames: [a, b]}")
    for node, role in [
        ("a", pods.STANDING_AGENT),
        ("c", pods.STANDING_AGENT),
        ("c", pods.ON_DEMAND_AGENT),
    ]:
        fleet.note_pod(agent_body(node, role), gone=False)
    assert fleet.without_standing_agent("abc") == ["b", "c"]
    job.on_demand_nodes = ["b"]
    deleted = host_body(RUNNING, job)
    deleted["metadata"]["deletionTimestamp"] = T0.isoformat()
    fleet.note_pod(deleted, gone=False)
    assert [it.address for it in fleet.routes_for("a", T0)] == ["[fd00::1]:1"]
    assert (fleet.routes_for("c", T0), fleet.on_demand_nodes()) == ([], {"b"})
    fleet.note_pod(host_body(FINISHED, job), gone=False)
    assert (fleet.routes_for("a", T0), fleet.on_demand_nodes()) == ([], set())


def test_outdated_agents_go_a_quarter_at_a_time_and_never_from_a_recording():
    fleet = Fleet("new")

    def note(node, revision, status=RUNNING):
        body = agent_body(node, pods.STANDING_AGENT, status)
        body["metadata"]["annotations"] = {pods.REVISION_ANNOTATION: revision}
        fleet.note_pod(body, gone=False)

    def replaced():
        return "".join(it.node for it in fleet.agents_to_replace())

    for node in "abcdefgh":
        note(node, "old")
    fleet.note_pod(host_body(RUNNING, plan("target: {nodeNames: [a, b]}")), gone=False)
    assert replaced() == "cd"
    note("c", "new")
    note("d", "new", UNPULLABLE)
    assert replaced() == "e"
    note("e", "new", UNPULLABLE)
    assert replaced() == ""


def test_only_fresh_ends_and_events_of_the_sessions_nodes_fire_its_triggers():
    rules = [
        {"name": "end", "type": "ContainerEnd"},
        {"name": "e", "type": "Event", "reasons": ["X"]},
    ]
    job, before = plan({"mode": "Ring", "triggers": rules}), "2025-01-01T00:00:00Z"

    def ended(reason="OOMKilled", node="a", at=None):
        end = {"reason": reason, "finishedAt": at or T0.isoformat(), "containerID": "1"}
        pod = agent_body(node, "app", container(terminated=end))
        return [it.name for it in alarms.of_pod(job, T0, pod)]

    def told(reason="X", kind="Pod", name="p", at=None):
        event = {"metadata": {"uid": "1"}, "involvedObject": {"kind": kind, "name": name}}
        event |= {"reason": reason, "lastTimestamp": at or T0.isoformat()}
        return [it.name for it in alarms.of_event(job, T0, event)]

    assert ended() + ended("Error") + told() + told(kind="Node", name="a") == [
        "end",
        "end",
        "e",
        "e",
    ]
    assert ended("Completed") + ended(node="other") + ended(at=before) == []
    assert told("Y") + told(kind="Node") + told(kind="TraceSession") + told(at=before) == []


def test_the_largest_status_stays_small_and_figures_alone_are_no_news():
    url = f"s3://{'b' * 63}/{'n' * 63}/{'n' * 63}/{'u' * 36}/snapshots/32-{'t' * 63}/trace.pftrace"
    artifact = Artifact(url=url, size_bytes=1 << 40, sha256="f" * 64, trigger="t" * 63, time=T0)
    problem = Problem(node="n" * 63, reason="SourceIncomplete", message="m" * 300)
    said = Progress(phase="Recording", artifacts=[artifact] * 33, problems=[problem] * 20)
    old = step("Recording", RUNNING, said).status
    assert len(old.model_dump_json()) < 32 << 10
    assert Progress.model_validate_json(said.last_words()).abridged
    for change, is_news in (({"recorded": 7}, False), ({"reason": "DiskFull"}, True)):
        new = step("Recording", RUNNING, said.model_copy(update=change)).status
        assert (new != old, statuses.is_news(old, new)) == (True, is_news)


def test_an_absent_node_is_explained_by_its_agents_pod():
    fleet, host = Fleet(), HostPod.read(host_body(RUNNING))
    assert "has no agent pod" in fleet.explain(DONE, host).problems[0].message
    fleet.note_pod(agent_body("c", pods.ON_DEMAND_AGENT, UNPULLABLE), gone=False)
    assert "ImagePullBackOff: no such image" in fleet.explain(DONE, host).problems[0].message


async def test_a_key_is_retried_and_a_poke_during_its_work_is_not_lost():
    calls = []

    async def reconcile(key):
        calls.append(key)
        if len(calls) == 1:
            raise RuntimeError
        if len(calls) == 2:
            queue.poke(key)
            await asyncio.sleep(0)
            assert len(calls) == 2

    queue = Workqueue(reconcile, longest_retry=1)
    queue.poke("k")
    queue.poke("k")
    await until(lambda: len(calls) >= 3)
    assert calls == ["k"] * 3
