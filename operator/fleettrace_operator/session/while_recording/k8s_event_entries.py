"""Turning pods, nodes and Events into entries of the source k8s.events. No I/O happens here."""

from collections.abc import Collection, Iterator
from datetime import datetime
from typing import Any, NamedTuple

from fleettrace_common.sources.timeline import Entry
from fleettrace_operator.session.while_recording import scoped_events
from fleettrace_operator.state import workloads
from fleettrace_operator.state.pods import Body, uid_on_node

_UNSCHEDULED = "Not scheduled"
_LONGEST_MESSAGE = 300
_CONTAINER_KINDS = ("initContainerStatuses", "containerStatuses", "ephemeralContainerStatuses")
"""Sidecars are among the init containers."""


class _PodTracks(NamedTuple):
    group: str
    name: str
    containers: dict[str, tuple[str, ...]]
    """For each container's track, the ids of the container's last runs."""
    uid_on_node: str


class Translator:
    def __init__(self, nodes: Collection[str], *, is_scoped: bool = False) -> None:
        self._is_scoped = is_scoped
        self.nodes = nodes
        """The session's nodes. Pods on other nodes give no entries."""
        self._pods: dict[str, _PodTracks] = {}
        self._uids: dict[str, str] = {}
        """Each pod's uid by its uid on its node, which is what a static pod's Events have."""
        self._owners: dict[tuple[str, str], str] = {}
        """The newest pod on each pod's tracks. A StatefulSet uses the same name again."""
        self._node_names: dict[str, str] = {}

    def of_pod(self, pod: Body, now: datetime) -> Iterator[Entry]:
        metadata, status = pod["metadata"], pod.get("status", {})
        uid, node, title = metadata["uid"], pod["spec"].get("nodeName"), f"Pod {metadata['name']}"
        group = _UNSCHEDULED if not node else f"Node {node}" if node in self.nodes else None

        def entry(group: str, part: str, name: str | None, time: Any, **more: Any) -> Entry:
            track = [group, title, part]
            return Entry(track=track, name=name, time=time or now, pod_uid=uid, **more)

        if (before := self._remove(uid)) and before.group == _UNSCHEDULED != group:
            yield entry(_UNSCHEDULED, "Phase", None, now)
        if group is None:
            return
        containers = {
            f"Container {it['name']}": it
            for kind in _CONTAINER_KINDS
            for it in status.get(kind, [])
        }
        runs = {part: _runs(it) for part, it in containers.items()}
        self._pods[uid] = _PodTracks(group, title, runs, uid_on_node(pod))
        self._uids[uid_on_node(pod)] = self._owners[group, title] = uid
        phase = "Terminating" if "deletionTimestamp" in metadata else status.get("phase", "Pending")
        since = metadata["creationTimestamp"] if phase == "Pending" else None
        details = {"namespace": metadata["namespace"], "workload": workloads.of(pod)}
        # The kubelet gives these to each container that has none, so cgroups do not show whose.
        if limits := (pod["spec"].get("resources") or {}).get("limits"):
            details["limits"] = ",".join(sorted(limits))
        # The analysis tells a pod's retransmits by its address.
        address = None if pod["spec"].get("hostNetwork") else status.get("podIP")
        if address and phase == "Running":
            details["ip"] = address
        yield entry(group, "Phase", phase, since, details=details)
        for part, container in containers.items():
            restarts = container.get("restartCount", 0)
            for state in _unseen_runs(container, before.containers.get(part, ())) if before else ():
                yield entry(group, part, *state)
            if last := container.get("lastState", {}).get("terminated"):
                name = f"Ended: {last.get('reason', 'Unknown')}"
                moment = f"{uid}/{part}/{last.get('containerID')}"
                details = {"exitCode": str(last.get("exitCode")), "restarts": str(restarts)}
                yield entry(group, part, name, last.get("finishedAt"), id=moment, details=details)
            yield entry(group, part, *_container_state(container.get("state", {}), restarts))

    def of_node(self, node: Body, now: datetime) -> Iterator[Entry]:
        name = node["metadata"]["name"]
        if name not in self.nodes:
            return
        self._node_names[node["metadata"]["uid"]] = name
        track = [f"Node {name}", "Conditions"]
        for it in node.get("status", {}).get("conditions", []):
            said, time = f"{it['type']}={it['status']}", it.get("lastTransitionTime") or now
            message = "" if self._is_scoped else _cut(it.get("message", ""))
            details = {"reason": it.get("reason", ""), "message": message}
            yield Entry(
                track=track, name=said, time=time, id=f"{name}/{said}/{time}", details=details
            )

    def of_deletion(self, uid: str, now: datetime) -> Iterator[Entry]:
        """End the slices of a pod, and mark the deletion of a pod or a node."""
        deleted: dict[str, Any] = {"name": "Deleted", "time": now, "id": f"{uid}/deleted"}
        if pod := self._remove(uid):
            is_replaced = (pod.group, pod.name) in self._owners
            for part in () if is_replaced else ("Phase", *pod.containers, "Image"):
                yield Entry(track=[pod.group, pod.name, part], name=None, time=now, pod_uid=uid)
            yield Entry(track=[pod.group, pod.name, "Events"], pod_uid=uid, **deleted)
        elif node := self._node_names.pop(uid, None):
            yield Entry(track=[f"Node {node}", "Conditions"], **deleted)

    def of_event(self, event: Body, now: datetime) -> Iterator[Entry]:
        if self._is_scoped:
            if not scoped_events.has_public_reason(event):
                return
            event = scoped_events.without_shared_message(event)
        about, reason = event.get("involvedObject", {}), event.get("reason") or "Event"
        kind, name, uid = about.get("kind"), about.get("name"), None
        if kind == "Pod":
            uid = self._uids.get(about.get("uid"), about.get("uid"))
            # The kubelet's Event can overtake the pod's own change, but it names its node.
            source = event.get("source", {}).get("host")
            known = self._pods[uid].group if uid in self._pods else None
            group = f"Node {source}" if source in self.nodes else known
            track = [group, f"Pod {name}"] if group else None
        elif kind == "Node":
            track = [f"Node {name}"] if name in self.nodes else None
        else:
            track = ["Namespace", f"{kind} {name}"]
        if track is None:
            return
        moment, stated = occurrence(event)
        time: Any = stated or now
        details = {"type": event.get("type", ""), "message": _cut(event.get("message", ""))}
        yield Entry(
            track=[*track, "Events"],
            name=reason,
            time=time,
            id=moment,
            pod_uid=uid,
            details=details,
        )
        if kind == "Pod" and reason in ("Pulling", "Pulled", "Failed"):
            state = reason if reason == "Pulling" else None
            yield Entry(
                track=[*track, "Image"], name=state, time=time, pod_uid=uid, details=details
            )

    def _remove(self, uid: str) -> _PodTracks | None:
        if pod := self._pods.pop(uid, None):
            if self._uids.get(pod.uid_on_node) == uid:
                del self._uids[pod.uid_on_node]
            if self._owners.get((pod.group, pod.name)) == uid:
                del self._owners[pod.group, pod.name]
        return pod


def occurrence(event: Body) -> tuple[str, str | None]:
    """An id and the time of an Event's newest occurrence."""
    series = event.get("series") or {}
    time = series.get("lastObservedTime") or event.get("lastTimestamp") or event.get("eventTime")
    return f"{event['metadata']['uid']}/{series.get('count') or event.get('count')}", time


def _runs(container: Body) -> tuple[str, ...]:
    """Return the ids of the runs that this status of a container tells of."""
    ends = (container.get(it, {}).get("terminated", {}) for it in ("lastState", "state"))
    current = container if "running" in container.get("state", {}) else {}
    return tuple(it["containerID"] for it in (*ends, current) if "containerID" in it)


def _unseen_runs(container: Body, shown: tuple[str, ...]) -> Iterator[tuple[str, str | None]]:
    """Yield the states of runs that ended so soon that the kubelet never reported them running."""
    restarts = container.get("restartCount", 0)
    # While a container waits to restart, its count is still that of its last run.
    earlier = restarts if "waiting" in container.get("state", {}) else max(restarts - 1, 0)
    for state, number in (("lastState", earlier), ("state", restarts)):
        end = container.get(state, {}).get("terminated", {})
        if end.get("startedAt") and end.get("containerID") not in shown:
            yield _running(number), end["startedAt"]
            yield _container_state({"terminated": end}, number)


def _running(restarts: int) -> str:
    return f"Running (restart {restarts})" if restarts else "Running"


def _container_state(state: Body, restarts: int) -> tuple[str, str | None]:
    if "running" in state:
        return _running(restarts), state["running"].get("startedAt")
    if ended := state.get("terminated"):
        return f"Terminated: {ended.get('reason', 'Unknown')}", ended.get("finishedAt")
    return f"Waiting: {state.get('waiting', {}).get('reason', 'Unknown')}", None


def _cut(message: str) -> str:
    return message[:_LONGEST_MESSAGE]
