"""The labels of the operator's pods, and helpers that read any pod's status."""

from collections.abc import Mapping
from datetime import datetime, timedelta
from typing import Any, NamedTuple

from fleettrace.api.base import GROUP
from fleettrace_common.ipc import addresses

Body = Mapping[str, Any]

ROLE_LABEL = f"{GROUP}/role"
SESSION_LABEL = f"{GROUP}/session-uid"
LAST_HOST_ANNOTATION = f"{GROUP}/last-host"
JOB_ANNOTATION = f"{GROUP}/job"
REVISION_ANNOTATION = f"{GROUP}/revision"
MIRROR_ANNOTATION = "kubernetes.io/config.mirror"
HOST = "host"
ANSWER = "answer"
STANDING_AGENT = "standing-agent"
ON_DEMAND_AGENT = "on-demand-agent"
GATEWAY = "gateway"
RECEIVER = "otlp-receiver"
PROFILER = "profiler"

RUNNING = "spec.nodeName!=,status.phase!=Succeeded,status.phase!=Failed"
"""The field selector for pods that have a node and have not ended."""

HOST_CONTAINER, RELAY_CONTAINER, RECEIVER_CONTAINER = "host", "relay", "receiver"
_OWN_CONTAINERS = (
    HOST_CONTAINER,
    RELAY_CONTAINER,
    RECEIVER_CONTAINER,
    "probes",
    "stock-probes",
    "profiler",
    "store",
)
"""A mesh or a webhook can add others, at any position."""
_ROUTINE_WAITS = ("ContainerCreating", "PodInitializing")
_HOPELESS_WAITS = ("InvalidImageName", "ErrImageNeverPull")
_STOPPED_BY_KUBELET = ("Terminated", "Preempting")
"""A pod's reasons after a graceful node shutdown, and after it made way for a critical pod."""
_SIGTERM = 143
_FAULTS = (132, 134, 135, 136, 139)
"""The exit codes for SIGILL, SIGABRT, SIGBUS, SIGFPE and SIGSEGV."""
_CLOCK_ERROR = 2
"""By how many seconds a node's clock may be behind that of the API server."""


class Trouble(NamedTuple):
    """Why a pod does not run, in Kubernetes' words."""

    reason: str
    message: str

    @property
    def hopeless(self) -> bool:
        return self.reason in _HOPELESS_WAITS


def container_statuses(body: Body) -> list[Body]:
    return list(body.get("status", {}).get("containerStatuses", []))


def status_of(body: Body, container: str) -> Body:
    return next((it for it in container_statuses(body) if it["name"] == container), {})


def address(body: Body, container: str, port_name: str) -> str | None:
    if ip := body.get("status", {}).get("podIP"):
        for own in (it for it in body["spec"]["containers"] if it["name"] == container):
            for port in own.get("ports", []):
                if port.get("name") == port_name:
                    return addresses.join(ip, port["containerPort"])
    return None


def trouble_of(body: Body) -> Trouble | None:
    if unplaced := failed_condition(body, "PodScheduled"):
        return Trouble(unplaced.get("reason", "Unschedulable"), unplaced.get("message", ""))
    own = [it for it in container_statuses(body) if it["name"] in _OWN_CONTAINERS]
    # An injected container matters only if it keeps the pod's own from starting.
    blocking = not any(map(is_running, own))
    for container in (*own, *body.get("status", {}).get("initContainerStatuses", []) * blocking):
        waiting = container.get("state", {}).get("waiting", {})
        if waiting.get("reason") not in (None, *_ROUTINE_WAITS):
            cause = crash(container, 300) if waiting["reason"] == "CrashLoopBackOff" else None
            message = f"{container['name']}: {cause}" if cause else waiting.get("message", "")
            return Trouble(waiting["reason"], message)
    return None


def crash(container: Body, most: int = 1500) -> str | None:
    """How the container last failed, with the end of its log, or None if it never has."""
    for state in ("state", "lastState"):
        end = container.get(state, {}).get("terminated")
        if end and end.get("exitCode"):
            log = (
                f"; its last lines: {end['message'].strip()[-most:]}" if end.get("message") else ""
            )
            return f"{end.get('reason', 'Error')}, exit code {end['exitCode']}{log}"
    return None


def was_stopped(pod: Body, container: Body, state: str) -> bool:
    """Whether the Error in a container's `state` or `lastState` came from being told to stop.

    The kubelet reports the pod again at each change, so an end in doubt can count as stopped: a
    real one was in an earlier status, or will be in the next.
    """
    end, status = container[state]["terminated"], pod["status"]
    code, finished = end.get("exitCode"), datetime.fromisoformat(end["finishedAt"])
    if end.get("reason") != "Error" or code in _FAULTS or status.get("reason") == "Evicted":
        return False
    deleted, grace = map(pod["metadata"].get, ("deletionTimestamp", "deletionGracePeriodSeconds"))
    if deleted and grace:
        before = timedelta(seconds=grace + _CLOCK_ERROR * (code == _SIGTERM))
        if finished >= datetime.fromisoformat(deleted) - before:
            return True
    if state == "lastState":
        return False
    # The status can show that the containers have ended a moment before it says why.
    is_early = status.get("phase") == "Running" and not any(
        map(is_running, container_statuses(pod))
    )
    return (
        # The final deletion has no grace period, and no longer tells when the first was asked for.
        bool(deleted and not grace)
        or status.get("reason") in _STOPPED_BY_KUBELET
        or (code == _SIGTERM and is_early)
        or _has_outlived_pod(pod, container["name"], finished)
    )


def _has_outlived_pod(pod: Body, name: str, finished: datetime) -> bool:
    """Whether this is a sidecar that ended after the containers that it serves were done."""
    spec, status = pod["spec"], pod["status"]
    sidecars = {
        it["name"] for it in spec.get("initContainers", []) if it.get("restartPolicy") == "Always"
    }
    if name not in sidecars or spec.get("restartPolicy") == "Always":
        return False
    others = (*status.get("initContainerStatuses", []), *container_statuses(pod))
    ends = [it["state"].get("terminated") for it in others if it["name"] not in sidecars]
    times = (it["finishedAt"] for it in ends if it and it.get("finishedAt"))
    is_done = all(ends) or status.get("phase") == "Failed"
    return is_done and all(datetime.fromisoformat(it) <= finished for it in times)


def is_running(container: Body) -> bool:
    return "running" in container.get("state", {})


def failed_condition(body: Body, kind: str) -> Body | None:
    conditions = body.get("status", {}).get("conditions", [])
    return next((it for it in conditions if (it["type"], it["status"]) == (kind, "False")), None)


def uid_on_node(pod: Body) -> str:
    """The uid by which the node's cgroups know a pod. A static pod's is the hash of its file."""
    metadata = pod["metadata"]
    owners = [it["kind"] for it in metadata.get("ownerReferences", [])]
    hashed = metadata.get("annotations", {}).get(MIRROR_ANNOTATION)
    return str(hashed if hashed and "Node" in owners else metadata["uid"])
