"""From pods, nodes and Events to entries of a session's cluster timeline. No I/O happens here."""

from collections.abc import Collection, Iterator
from datetime import datetime
from typing import Any

from fleettrace.timeline import Entry
from fleettrace_operator.pods import Body

_UNSCHEDULED = "Not scheduled"
_LONGEST_MESSAGE = 300


class Timeline:
    def __init__(self, nodes: Collection[str]) -> None:
        self._nodes = nodes
        self._groups: dict[str, str] = {}
        """Where each pod's tracks are, by its uid."""

    def of_pod(self, pod: Body, deleted: bool, now: datetime) -> Iterator[Entry]:
        metadata, status = pod["metadata"], pod.get("status", {})
        uid, node = metadata["uid"], pod["spec"].get("nodeName")
        group = _UNSCHEDULED if not node else f"Node {node}" if node in self._nodes else None

        def entry(group: str, part: str, name: str | None, time: Any, **more: Any) -> Entry:
            track = [group, f"Pod {metadata['name']}", part]
            return Entry(track=track, name=name, time=time or now, pod_uid=uid, **more)

        if self._groups.pop(uid, None) == _UNSCHEDULED != group:
            yield entry(_UNSCHEDULED, "Phase", None, now)
        if group is None:
            return
        phase = "Terminating" if "deletionTimestamp" in metadata else status.get("phase", "Pending")
        since = metadata["creationTimestamp"] if phase == "Pending" else None
        yield entry(group, "Phase", None if deleted else phase, since)
        for container in (
            *status.get("initContainerStatuses", []),
            *status.get("containerStatuses", []),
        ):
            part, restarts = f"Container {container['name']}", container.get("restartCount", 0)
            if last := container.get("lastState", {}).get("terminated"):
                name = f"Ended: {last.get('reason', 'Unknown')}"
                moment = f"{uid}/{part}/{last.get('containerID')}"
                details = {"exitCode": str(last.get("exitCode")), "restarts": str(restarts)}
                yield entry(group, part, name, last.get("finishedAt"), id=moment, details=details)
            state, since = _container_state(container.get("state", {}), restarts)
            yield entry(group, part, None if deleted else state, None if deleted else since)
        if deleted:
            yield entry(group, "Image", None, now)
            yield entry(group, "Events", "Deleted", now, id=f"{uid}/deleted")
        else:
            self._groups[uid] = group

    def of_node(self, node: Body, deleted: bool, now: datetime) -> Iterator[Entry]:
        name = node["metadata"]["name"]
        if name not in self._nodes:
            return
        track = [f"Node {name}", "Conditions"]
        for it in node.get("status", {}).get("conditions", []):
            said, time = f"{it['type']}={it['status']}", it.get("lastTransitionTime") or now
            details = {"reason": it.get("reason", ""), "message": _cut(it.get("message", ""))}
            yield Entry(
                track=track, name=said, time=time, id=f"{name}/{said}/{time}", details=details
            )
        if deleted:
            yield Entry(
                track=track, name="Deleted", time=now, id=f"{node['metadata']['uid']}/deleted"
            )

    def of_event(self, event: Body, deleted: bool, now: datetime) -> Iterator[Entry]:
        about, reason = event.get("involvedObject", {}), event.get("reason") or "Event"
        kind, name, uid = about.get("kind"), about.get("name"), None
        if kind == "Pod":
            uid = about.get("uid")
            # The kubelet's Event can overtake the pod's own change, but it names its node.
            source = event.get("source", {}).get("host")
            group = f"Node {source}" if source in self._nodes else self._groups.get(uid)
            track = [group, f"Pod {name}"] if group else None
        elif kind == "Node":
            track = [f"Node {name}"] if name in self._nodes else None
        else:
            track = ["Namespace", f"{kind} {name}"]
        if deleted or track is None:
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


def event_watches(namespace: str) -> list[tuple[str, str]]:
    """The paths and field selectors of a namespace's Events and of the nodes'."""
    return [
        (f"/api/v1/namespaces/{namespace}/events", "involvedObject.kind!=Node"),
        ("/api/v1/events", "involvedObject.kind=Node"),
    ]


def occurrence(event: Body) -> tuple[str, str | None]:
    """An id and the time of an Event's newest occurrence."""
    series = event.get("series") or {}
    time = series.get("lastObservedTime") or event.get("lastTimestamp") or event.get("eventTime")
    return f"{event['metadata']['uid']}/{series.get('count') or event.get('count')}", time


def _container_state(state: Body, restarts: int) -> tuple[str, str | None]:
    if "running" in state:
        return f"Running (restart {restarts})" if restarts else "Running", state["running"].get(
            "startedAt"
        )
    if ended := state.get("terminated"):
        return f"Terminated: {ended.get('reason', 'Unknown')}", ended.get("finishedAt")
    return f"Waiting: {state.get('waiting', {}).get('reason', 'Unknown')}", None


def _cut(message: str) -> str:
    return message[:_LONGEST_MESSAGE]
