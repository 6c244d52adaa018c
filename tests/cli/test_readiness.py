"""What `install` waits for, and for how long. test_install.py runs the whole command."""

import math

import pytest

from fleettrace_cli.kubectl.install import readiness, steps
from fleettrace_common.plan.job import RecorderPlan
from tests.operator import bodies
from tests.support.jobs import SESSION, plan

LABELS = {"app": "own"}
UNBOUND = "pod has unbound immediate PersistentVolumeClaims"
REVISION = "fleettrace.dev/revision"
AGENTS = {"desiredNumberScheduled": 3, "currentNumberScheduled": 3, "numberReady": 3}
AGENTS["updatedNumberScheduled"] = 1
UPGRADING = {"replicas": 2, "readyReplicas": 1, "updatedReplicas": 1}


def workload(status, revision="new"):
    template = {"metadata": {"annotations": {REVISION: revision} if revision else {}}}
    spec = {"replicas": 1, "selector": {"matchLabels": LABELS}, "template": template}
    metadata = {"name": "a", "generation": 2}
    return {"metadata": metadata, "spec": spec, "status": {"observedGeneration": 2} | status}


def judged(kind, status, *pods):
    found = readiness.unready({kind: [workload(status)]}, list(pods))
    return [(str(it), it.timeout) for it in found]


def pod(waiting=None, message="", metadata=None, **status):
    if waiting:
        state = {"waiting": {"reason": waiting, "message": message}}
        status["containerStatuses"] = [{"name": "c", "image": "i:1", "state": state}]
    metadata = {"labels": LABELS, "creationTimestamp": "2"} | (metadata or {})
    return {"metadata": metadata, "status": status}


def old_agent(node, **metadata):
    return pod(metadata={"annotations": {REVISION: "old"}} | metadata) | {
        "spec": {"nodeName": node}
    }


def host(*nodes, phase="Running", **job):
    return bodies.host_body({"phase": phase}, plan().model_copy(update={"nodes": [*nodes], **job}))


class Listing:
    """A cluster that has these pods, and one workload of this kind."""

    def __init__(self, kind, body, *pods):
        self._items = {f"{kind}s": [body], "pods": pods}

    def get(self, path):
        return {"items": self._items.get(path.partition("?")[0].rpartition("/")[2], [])}


RELEASE = steps.Release("fleettrace", "ops")


def test_a_workload_is_ready_only_once_its_controller_has_seen_the_change():
    ready = {"replicas": 1, "readyReplicas": 1, "updatedReplicas": 1}
    assert judged("deployment", ready) == []
    assert judged("deployment", ready | {"observedGeneration": 1}) == [
        ("deployment/a, with 0 of 1 pods ready", math.inf)
    ]


@pytest.mark.parametrize(
    ("reason", "obstacle", "timeout"),
    [
        ("ContainerCreating", "", math.inf),
        ("ImagePullBackOff", ": ImagePullBackOff in the container c, with the image i:1", 30),
    ],
)
def test_the_old_pod_of_an_upgrade_does_not_count(reason, obstacle, timeout):
    assert judged("deployment", UPGRADING, pod(), pod(reason)) == [
        (f"deployment/a, with 0 of 1 pods ready{obstacle}", timeout)
    ]


@pytest.mark.parametrize(
    "other",
    [
        {"metadata": {"labels": LABELS | {"pod-template-hash": "old"}, "creationTimestamp": "1"}},
        {"metadata": {"deletionTimestamp": "3"}},
        {"phase": "Failed"},
    ],
)
def test_the_trouble_of_an_old_or_ended_pod_is_no_obstacle(other):
    pods = pod("ContainerCreating"), pod("CrashLoopBackOff", **other)
    assert judged("deployment", UPGRADING, *pods) == [
        ("deployment/a, with 0 of 1 pods ready", math.inf)
    ]


@pytest.mark.parametrize(
    ("cause", "is_passing"),
    [
        ('secret "fleettrace-store" not found', True),
        (UNBOUND, True),
        ('secret "proxy" not found', False),
        ("Insufficient memory", False),
    ],
)
def test_what_passes_by_itself_is_named_only_if_it_does_not(cause, is_passing, capsys):
    condition = {"type": "PodScheduled", "status": "False", "message": cause}
    is_scheduled = cause.startswith("secret")
    store = (
        pod("CreateContainerConfigError", cause) if is_scheduled else pod(conditions=[condition])
    )
    (left,) = readiness.wait(Listing("statefulset", workload({"replicas": 1}), store), RELEASE, 0)
    assert (cause not in capsys.readouterr().err) == is_passing
    assert (str(left).endswith(cause), left.timeout) == (True, 90 if is_passing else 30)


@pytest.mark.parametrize(
    "hosts",
    [
        [],
        [host("c")],
        [host("a", "b", phase="Succeeded")],
        [host("a", "b", recorder=RecorderPlan(endless=True))],
    ],
)
def test_outdated_agents_that_no_session_holds_are_waited_for_and_then_a_failure(hosts):
    cluster = Listing("daemonset", workload(AGENTS), old_agent("a"), old_agent("b"), *hosts)
    (left,) = readiness.wait(cluster, RELEASE, 0)
    assert str(left) == "daemonset/a, with 1 of 3 pods ready: 2 still run the earlier revision"
    assert (left.timeout, left.is_failure) == (90, True)
    assert not list(readiness.held_back(cluster, RELEASE))


def test_an_outdated_agent_on_a_lost_node_is_left_to_doctor():
    lost = old_agent("a", deletionTimestamp="3")
    (left,) = readiness.unready({"daemonset": [workload(AGENTS)]}, [lost])
    assert not left.is_failure


@pytest.mark.parametrize(
    ("revision", "sessions"),
    [("new", f"{SESSION.namespace}/{SESSION.name}"), (None, "their sessions")],
    ids=["standing", "on demand"],
)
def test_agents_that_a_session_holds_are_named_and_not_waited_for(revision, sessions):
    pods = old_agent("a"), old_agent("b"), host("a", "b")
    cluster = Listing("daemonset", workload(AGENTS, revision), *pods)
    assert readiness.wait(cluster, RELEASE, 0) == []
    (said,) = readiness.held_back(cluster, RELEASE)
    assert said.endswith(f"revision on 2 of 3 nodes, until the recording of {sessions} ends.")
