"""A session's turn, its host pod, its triggers and its absent nodes, with no I/O."""

import dataclasses
import hashlib

from fleettrace_common.plan.limits import Limits
from fleettrace_operator.context import Context
from fleettrace_operator.session import host_pod
from fleettrace_operator.session.absent_nodes import AbsentNodes
from fleettrace_operator.session.concurrency import Concurrency
from fleettrace_operator.session.while_recording import k8s_triggers
from fleettrace_operator.state import pods
from fleettrace_operator.state.agent import AgentPod
from fleettrace_operator.state.cache import Cache
from fleettrace_operator.state.host import HostPod
from tests.operator.bodies import (
    DONE,
    RUNNING,
    SETTINGS,
    T0,
    UNPULLABLE,
    agent_body,
    container,
    host_body,
    session,
)
from tests.support.jobs import SESSION, plan


def test_sessions_take_their_turns_oldest_first_even_while_the_watch_lags():
    index = {}
    concurrency = Concurrency(Cache(index, {}, {}), Limits(max_concurrent_sessions=2))

    def note(uid, phase):
        changes = {"id": SESSION.model_copy(update={"uid": uid}), "created": uid}
        index[uid] = [dataclasses.replace(session(phase), **changes)]

    def turns(uids):
        return [uid for uid in uids if not concurrency.why_queued(*index[uid])]

    for uid in "234":
        note(uid, "Pending")
    assert turns("432") == ["3", "2"]
    note("1", "Pending")
    assert turns("14") == []
    note("2", "Uploading")
    assert turns("41") == ["1"]


def test_a_hosts_resources_follow_its_buffers_and_its_file():
    def resources(spec):
        return host_pod.manifest(plan(spec), SETTINGS)["spec"]["containers"][0]["resources"]

    assert resources("{}") == {
        "requests": {"memory": "193Mi", "ephemeral-storage": "2112Mi"},
        "limits": {"memory": "721Mi", "ephemeral-storage": "2112Mi"},
    }
    ring = resources("{mode: Ring, bufferSize: 1Gi}")["requests"]
    assert ring == {"memory": "1153Mi", "ephemeral-storage": "4160Mi"}


def test_a_job_for_5000_nodes_fits_into_its_pod():
    nodes = {
        f"gke-prod-pool-{hashlib.sha1(str(n).encode()).hexdigest()[:13]}": {} for n in range(5000)
    }
    job = plan("presets: [system, processes, scheduling, apps]", nodes)
    assert len(HostPod.read(host_body({}, job)).job.nodes) == 5000


def test_only_fresh_ends_and_events_of_the_sessions_nodes_fire_its_triggers():
    rules = [
        {"name": "end", "type": "ContainerEnd"},
        {"name": "e", "type": "Event", "reasons": ["X"]},
    ]
    job, before = plan({"mode": "Ring", "triggers": rules}), "2025-01-01T00:00:00Z"

    def ended(reason="OOMKilled", node="a", at=None):
        end = {"reason": reason, "finishedAt": at or T0.isoformat(), "containerID": "1"}
        pod = agent_body(node, "app", container(terminated=end))
        return [it.name for it in k8s_triggers.of_pod(job, T0, pod)][:1]

    def told(reason="X", kind="Pod", name="p", at=None):
        event = {"metadata": {"uid": "1"}, "involvedObject": {"kind": kind, "name": name}}
        event |= {"reason": reason, "lastTimestamp": at or T0.isoformat()}
        return [it.name for it in k8s_triggers.of_event(job, T0, event)]

    assert ended() + ended("Error") + told() + told(kind="Node", name="a") == [
        "end",
        "end",
        "e",
        "e",
    ]
    assert ended("Completed") + ended(node="other") + ended(at=before) == []
    assert told("Y") + told(kind="Node") + told(kind="TraceSession") + told(at=before) == []


def test_an_absent_node_is_explained_by_its_agents_pod():
    agents, host = {}, HostPod.read(host_body(RUNNING))
    absent = AbsentNodes(Context(Cache({}, {}, agents), None, None, None, SETTINGS))
    assert "has no agent pod" in absent.explain(DONE, host).problems[0].message
    agents["c"] = [AgentPod.read(agent_body("c", pods.ON_DEMAND_AGENT, UNPULLABLE))]
    assert "ImagePullBackOff: no such image" in absent.explain(DONE, host).problems[0].message
