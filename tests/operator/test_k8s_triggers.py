"""Which ends of containers and which Events fire a trigger, and what each firing says."""

from datetime import timedelta

import pytest

from fleettrace.api.status import Gap, Recorder, Status, TriggerStatus
from fleettrace_operator.session.while_recording import k8s_triggers
from tests.operator.bodies import T0
from tests.support.jobs import plan

TRIGGERS = [
    {"name": "crash", "type": "ContainerEnd"},
    {"name": "oom", "type": "ContainerEnd", "reasons": ["OOMKilled"]},
    {"name": "event", "type": "Event", "reasons": ["Unhealthy"]},
]
JOB = plan({"mode": "Ring", "triggers": TRIGGERS})
RUNNING = {"running": {}}


def at(seconds):
    return T0 + timedelta(seconds=seconds)


def ended(code, second=100, reason=None):
    reason = reason or ("Error" if code else "Completed")
    end = {"exitCode": code, "reason": reason, "finishedAt": at(second).isoformat()}
    return {"terminated": end | {"containerID": f"{code}-{second}"}}


def pod(state, last=None, *, deleted=None, sidecar=None, restart="Always", **status):
    """`deleted` has the second at which the grace period ends, and its length."""
    metadata = {
        "name": "api-7d9f8b6c5d-x2x9z",
        "namespace": "shop",
        "labels": {"pod-template-hash": "7d9f8b6c5d"},
        "ownerReferences": [{"kind": "ReplicaSet", "name": "api-7d9f8b6c5d", "controller": True}],
    }
    if deleted:
        metadata["deletionTimestamp"] = at(deleted[0]).isoformat()
        metadata["deletionGracePeriodSeconds"] = deleted[1]
    spec = {"nodeName": "a", "restartPolicy": restart}
    status["containerStatuses"] = [{"name": "app", "state": state, "lastState": last or {}}]
    if sidecar:
        spec["initContainers"] = [{"name": "proxy", "restartPolicy": "Always"}]
        status["initContainerStatuses"] = [{"name": "proxy", "state": sidecar}]
    return {"metadata": metadata, "spec": spec, "status": {"phase": "Running"} | status}


def event(kind="Pod", name="api", second=100, **more):
    about = {"kind": kind, "name": name, "namespace": "shop"}
    said = {"reason": "Unhealthy", "lastTimestamp": at(second).isoformat()}
    return {"metadata": {"uid": "1"}, "involvedObject": about} | said | more


STOPPED = {
    "in the second of its deletion": pod(ended(143), deleted=(130, 30)),
    "on a node whose clock is behind": pod(ended(143), deleted=(131, 30)),
    "with 1 on SIGTERM": pod(ended(1), deleted=(130, 30)),
    "with 2 after its preStop hook": pod(ended(2), deleted=(120, 30)),
    "killed after its grace period": pod(ended(137), deleted=(100, 30)),
    "finally deleted, by an old API server": pod(ended(1), deleted=(99, 0), phase="Failed"),
    "finally deleted, by a new API server": pod(ended(1), deleted=(104, 0), phase="Failed"),
    "for a node's shutdown": pod(ended(1), phase="Failed", reason="Terminated"),
    "before the kubelet says why": pod(ended(143)),
    "for a critical pod": pod(ended(137), phase="Failed", reason="Preempting"),
    "a Job's sidecar": pod(ended(0), sidecar=ended(1), restart="Never", phase="Succeeded"),
    "a slow sidecar": pod(ended(0, 70), sidecar=ended(137), restart="OnFailure"),
}
REAL = {
    "a crash": pod(ended(1)),
    "a crash just before the deletion": pod(ended(1), deleted=(131, 30)),
    "a crash before the run that is stopped": pod(ended(143, 110), ended(1), deleted=(112, 0)),
    "a segfault while it stops": pod(ended(139), deleted=(120, 30)),
    "an OOM kill while it stops": pod(ended(137, reason="OOMKilled"), deleted=(120, 30)),
    "a failed liveness probe": pod(RUNNING, ended(143)),
    "a failed liveness probe of a Job": pod(ended(143), restart="Never", phase="Failed"),
    "an eviction": pod(ended(137), phase="Failed", reason="Evicted"),
    "an eviction, deleted later": pod(ended(137), deleted=(200, 0), reason="Evicted"),
    "a sidecar while its Job runs": pod(RUNNING, sidecar=ended(143), restart="Never"),
    "a sidecar before its Job's end": pod(ended(0, 101), sidecar=ended(1), restart="Never"),
    "a sidecar while its app restarts": pod(ended(0, 99), sidecar=ended(1)),
    "a Job, but not its sidecar": pod(
        ended(1), sidecar=ended(143, 101), restart="Never", phase="Failed"
    ),
}


@pytest.mark.parametrize("case", STOPPED)
def test_a_container_that_was_told_to_stop_has_not_crashed(case):
    assert list(k8s_triggers.of_pod(JOB, T0, STOPPED[case])) == []


@pytest.mark.parametrize("case", REAL)
def test_a_real_end_fires_once(case):
    (firing,) = (it for it in k8s_triggers.of_pod(JOB, T0, REAL[case]) if it.name == "crash")
    assert firing.id.endswith("-100")


def test_one_end_has_one_id_and_its_narrowest_trigger_comes_first():
    first, second = k8s_triggers.of_pod(JOB, T0, pod(ended(137, reason="OOMKilled")))
    assert (first.name, second.name, first.id) == ("oom", "crash", second.id)
    assert (first.pod, first.node, first.subject) == ("shop/api-7d9f8b6c5d-x2x9z", "a", "api/app")


@pytest.mark.parametrize(
    ("kind", "name", "subject"),
    [
        ("Pod", "my-api-7d9f8b6c5d-x2x9z", "my-api"),
        ("Pod", "agent-x2x9z", "agent"),
        ("Pod", "db-12", "db"),
        ("Pod", "backup-29453760-x2x9z", "backup"),
        ("Pod", "shard-3-x2x9z", "shard"),
        ("Pod", "my-nginx", "my-nginx"),
        ("ReplicaSet", "api-7d9f8b6c5d", "api"),
        ("Job", "backup-29453760", "backup"),
        ("Node", "a", "a"),
        ("Deployment", "api-2", "api-2"),
    ],
)
def test_an_events_subject_is_its_reason_and_its_workload_or_node(kind, name, subject):
    source = {"host": "b"} if kind == "Pod" else {}
    (firing,) = k8s_triggers.of_event(JOB, T0, event(kind, name, source=source))
    assert firing.subject == f"Unhealthy {subject}"
    places = {"Pod": (f"shop/{name}", "b"), "Node": (None, "a")}
    assert (firing.pod, firing.node) == places.get(kind, (None, None))


@pytest.mark.parametrize(
    ("keeps", "gaps", "fired", "fires"),
    [
        (False, [(90, 110)], {}, False),
        (False, [(80, 100), (90, None)], {}, True),
        (True, [], {"oom": 120, "event": 120}, True),
        (True, [(90, 110)], {}, True),
        (True, [(90, 110)], {"oom": 99, "event": 99}, True),
        (True, [(90, 110)], {"oom": 100, "event": 100}, False),
        (True, [(80, 95)], {"oom": 120, "event": 120}, True),
        (True, [(102, 110)], {}, True),
        (True, [(120, 130)], {}, False),
        (True, [(90, 110), (113, 130)], {}, True),
        (True, [(90, 110), (500, 510)], {}, False),
        (True, [(90, 600), (500, 510)], {}, True),
    ],
)
def test_what_happened_at_second_100_fires_after_these_gaps(keeps, gaps, fired, fires):
    listed = [Gap(start_time=at(a), end_time=b and at(b), reason="", message="") for a, b in gaps]
    triggers = [TriggerStatus(name=name, last_time=at(it)) for name, it in fired.items()]
    status = Status(start_time=T0, recorder=Recorder(gaps=listed), triggers=triggers)
    since, handled = k8s_triggers.cutoffs(status, keeps=keeps)
    firings = [
        *k8s_triggers.of_pod(JOB, since, pod(ended(137, reason="OOMKilled")), handled),
        *k8s_triggers.of_event(JOB, since, event(), handled),
    ]
    assert [it.name for it in firings] == ["oom", "crash", "event"] * fires
