"""What `install` waits for, and for how long. test_install.py runs the whole command."""

import math

import pytest

from fleettrace_cli.kubectl.install import readiness

LABELS = {"app": "own"}
UNBOUND = "pod has unbound immediate PersistentVolumeClaims"
HOST = {"metadata": {"labels": {"fleettrace.dev/role": "host"}}, "status": {}}
AGENTS = {"desiredNumberScheduled": 3, "numberReady": 3, "updatedNumberScheduled": 1}


def judged(kind, status, *pods):
    spec = {"replicas": 1, "selector": {"matchLabels": LABELS}}
    body = {"metadata": {"name": "a", "generation": 2}, "spec": spec}
    body["status"] = {"observedGeneration": 2} | status
    return [(str(it), it.timeout) for it in readiness.unready({kind: [body]}, list(pods))]


def pod(waiting=None, **status):
    if waiting:
        state = {"waiting": {"reason": waiting}}
        status["containerStatuses"] = [{"name": "c", "image": "i:1", "state": state}]
    return {"metadata": {"labels": LABELS}, "status": status}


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
    status = {"replicas": 2, "readyReplicas": 1, "updatedReplicas": 1}
    assert judged("deployment", status, pod(), pod(reason)) == [
        (f"deployment/a, with 0 of 1 pods ready{obstacle}", timeout)
    ]


def test_a_pod_whose_claim_is_pending_is_waited_for_briefly():
    condition = {"type": "PodScheduled", "status": "False", "message": UNBOUND}
    assert judged("statefulset", {"replicas": 1}, pod(conditions=[condition])) == [
        (f"statefulset/a, with 0 of 1 pods ready: {UNBOUND}", 30)
    ]


def test_outdated_agents_are_waited_for_unless_a_session_records():
    assert judged("daemonset", AGENTS) == [("daemonset/a, with 1 of 3 pods ready", 90)]
    assert judged("daemonset", AGENTS, HOST) == []
