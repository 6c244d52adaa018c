"""Waits for the release's pods, for as long as they make progress.

`helm --wait` would wait out its whole timeout for a pod that cannot start, such as one whose claim
has no StorageClass, and for agents that a recording keeps from being replaced.
"""

import math
import time
from collections.abc import Iterator
from typing import NamedTuple
from urllib.parse import quote

from fleettrace_cli import output
from fleettrace_cli.kubectl import obstacles
from fleettrace_cli.kubectl.cluster import Cluster, Json
from fleettrace_cli.kubectl.install import agents
from fleettrace_cli.kubectl.install.steps import Release
from fleettrace_cli.kubectl.obstacles import Obstacle

_PERIOD = 1.0
_STUCK_TIMEOUT = 30.0
"""A pod that is unschedulable or crashes may recover, for example once a node has room."""
_PASSING_TIMEOUT = 90.0
"""For what should pass by itself, and for agents. One on a lost node never becomes ready."""


class Unready(NamedTuple):
    state: str
    obstacle: Obstacle | None
    timeout: float
    """For how many seconds to wait for it while nothing becomes ready."""
    is_failure: bool
    """False if `doctor` should judge it. `doctor` takes an upgrade's old pod for a healthy one."""

    def __str__(self) -> str:
        return f"{self.state}: {self.obstacle.text}" if self.obstacle else self.state


def wait(cluster: Cluster, release: Release, timeout: float) -> list[Unready]:
    """Return what is still not ready when waiting longer would not help."""
    began = changed = time.monotonic()
    before: list[tuple[str, float]] = []
    said: set[str] = set()
    while True:
        now, found = time.monotonic(), list(unready(*_read(cluster, release)))
        for it in found:
            line = f"waiting for {it.state if it.obstacle and it.obstacle.is_passing else it}"
            if line not in said:
                said.add(line)
                output.say(line)
        # The obstacle is left out, since it alternates, as ErrImagePull and ImagePullBackOff do.
        if (progress := [(it.state, it.timeout) for it in found]) != before:
            before, changed = progress, now
        if all(now - changed >= it.timeout for it in found) or now - began >= timeout:
            return found
        time.sleep(_PERIOD)


def held_back(cluster: Cluster, release: Release) -> Iterator[str]:
    """Describe the agents that `wait` does not wait for, because sessions record with them."""
    workloads, pods = _read(cluster, release)
    for body in workloads["daemonset"]:
        held, sessions, _ = agents.outdated(body, pods)
        if held:
            yield (
                f"The upgrade is not complete: daemonset/{body['metadata']['name']} keeps the "
                f"earlier revision on {held} of {body['status']['desiredNumberScheduled']} nodes, "
                f"until the recording of {', '.join(sessions) or 'their sessions'} ends."
            )


def _read(cluster: Cluster, release: Release) -> tuple[dict[str, list[Json]], list[Json]]:
    def listed(group: str, plural: str, selector: str) -> list[Json]:
        path = f"{group}/namespaces/{release.namespace}/{plural}?labelSelector={quote(selector)}"
        return list(cluster.get(path)["items"])

    own = f"app.kubernetes.io/name=fleettrace,app.kubernetes.io/instance={release.name}"
    kinds = "deployment", "statefulset", "daemonset"
    workloads = {it: listed("/apis/apps/v1", f"{it}s", own) for it in kinds}
    return workloads, listed("/api/v1", "pods", own)


def unready(workloads: dict[str, list[Json]], pods: list[Json]) -> Iterator[Unready]:
    """Yield those of the workloads, which are given by their kind, that have not rolled out."""
    for kind, body in ((kind, it) for kind, listed in workloads.items() for it in listed):
        status, are_agents, due = body.get("status", {}), kind == "daemonset", 0
        if are_agents:
            wanted = present = status.get("desiredNumberScheduled", 0)
            held, _, due = agents.outdated(body, pods)
            ready = status.get("numberReady", 0)
            updated = min(status.get("updatedNumberScheduled", 0) + held, wanted)
        else:
            wanted, present = body["spec"]["replicas"], status.get("replicas", 0)
            ready, updated = status.get("readyReplicas", 0), status.get("updatedReplicas", 0)
        is_seen = status.get("observedGeneration", 0) >= body["metadata"]["generation"]
        if is_seen and wanted == present == ready == updated:
            continue
        # While a Deployment has both old and new pods, the old ones count as ready too.
        done = max(min(ready, updated, ready - (present - updated) * (not are_agents)), 0)
        obstacle = _obstacle(body, pods)
        if due and not obstacle:
            obstacle = Obstacle(f"{due} still run the earlier revision", is_passing=True)
        if are_agents or (obstacle and obstacle.is_passing):
            timeout = _PASSING_TIMEOUT
        else:
            timeout = _STUCK_TIMEOUT if obstacle else math.inf
        state = f"{kind}/{body['metadata']['name']}, with {done * is_seen} of {wanted} pods ready"
        yield Unready(state, obstacle, timeout, is_failure=not are_agents or due > 0)


def _obstacle(workload: Json, pods: list[Json]) -> Obstacle | None:
    """Return what keeps one of the workload's new pods from running, if that is known."""
    for condition in workload.get("status", {}).get("conditions", []):
        if condition["type"] == "ReplicaFailure":
            return Obstacle(condition["message"])
    selector = workload["spec"]["selector"]["matchLabels"].items()
    own = [
        it
        for it in pods
        if selector <= it["metadata"]["labels"].items()
        and "deletionTimestamp" not in it["metadata"]
        and it["status"].get("phase") != "Failed"
    ]
    # An older revision's trouble may be the very thing that this upgrade fixes.
    own.sort(key=lambda it: it["metadata"]["creationTimestamp"])
    new = (it for it in own if _revision(it) == _revision(own[-1]))
    found = (it for pod in new for it in obstacles.of_pod(pod))
    return min(found, key=lambda it: it.is_passing, default=None)


def _revision(pod: Json) -> str | None:
    labels: dict[str, str] = pod["metadata"]["labels"]
    return labels.get("pod-template-hash") or labels.get("controller-revision-hash")
