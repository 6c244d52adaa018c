"""Firing a recording's triggers for what happens in Kubernetes: Events, and containers that end.

No firing is queued, so none can be dropped: a watch waits until the host has taken each one. The
same firing can be sent again, as by a new operator, and the host recognises it by its id.
"""

import asyncio
import logging
from collections.abc import Callable, Iterator, Mapping
from datetime import datetime, timedelta

from fleettrace.api import status
from fleettrace.api.base import KIND
from fleettrace.api.status import Status
from fleettrace_common.control.client import ControlClient, ControlError
from fleettrace_common.control.firings import Firing
from fleettrace_common.plan.job import Job
from fleettrace_operator.session.while_recording import k8s_event_entries, scoped_events
from fleettrace_operator.state import pods, workloads
from fleettrace_operator.state.host import HostPod
from fleettrace_operator.state.pods import Body

log = logging.getLogger(__name__)

_RETRY = 1.0
_LATE = timedelta(seconds=5)
"""What happened this shortly before a gap may not have reached the host any more."""
_CATCHING_UP = timedelta(seconds=15)
"""A host that recorded for less than this may not have been told of the gap before it."""

_Handled = Mapping[str, datetime]
"""By trigger, the time up to which an earlier host has dealt with what matches it."""


class K8sTriggers:
    def __init__(
        self, control: ControlClient, hosts: list[HostPod], so_far: Status, *, keeps: bool
    ) -> None:
        self._control = control
        self._hosts = hosts
        self._failures = 0
        self._since, self._handled = cutoffs(so_far, keeps=keeps)

    def follow(self, hosts: list[HostPod]) -> None:
        self._hosts = hosts

    async def on_pod(self, body: Body) -> None:
        await self._fire(of_pod, body)

    async def on_event(self, body: Body) -> None:
        await self._fire(of_event, body)

    async def _fire(
        self, find: Callable[[Job, datetime, Body, _Handled], Iterator[Firing]], body: Body
    ) -> None:
        """Retries until a host has each firing, or the recording ends and cancels this.

        Of several hosts, one is told, and it tells the others.
        """
        found = (
            it for host in self._hosts for it in find(host.job, self._since, body, self._handled)
        )
        firings = list({(it.name, it.id): it for it in found}.values())
        while firings:
            host = self._hosts[self._failures % len(self._hosts)]
            try:
                await self._control.fire(host.reachable_at or "", host.job.session.uid, firings[0])
                del firings[0]
            except ControlError as error:
                self._failures += 1
                log.debug("%s", error)
                await asyncio.sleep(_RETRY)


def cutoffs(so_far: Status, *, keeps: bool) -> tuple[datetime, _Handled]:
    """The time before which nothing fires, and each trigger's own. A new host knows no earlier id.

    `keeps` says whether the nodes hold their own history, and so record on through a gap.
    """
    start = so_far.start_time or status.now()
    listed = so_far.recorder.gaps if so_far.recorder else ()
    gaps = sorted(((it.end_time, it.start_time) for it in listed if it.end_time), reverse=True)
    since = resumed = max(start, gaps[0][0]) if gaps else start
    for end, began in gaps if keeps else ():
        if end > since - _CATCHING_UP:
            since = max(start, min(since, began - _LATE))
    second = timedelta(seconds=1)
    fired = {it.name: it.last_time + second for it in so_far.triggers or () if it.last_time}
    return since, {name: min(time, resumed) for name, time in fired.items()}


def of_pod(
    job: Job, since: datetime, pod: Body, handled: _Handled | None = None
) -> Iterator[Firing]:
    said, name, node = pod.get("status", {}), pod["metadata"]["name"], pod["spec"].get("nodeName")
    if node not in job.cluster_nodes:
        return
    for container in (
        *said.get("initContainerStatuses", []),
        *said.get("containerStatuses", []),
        *said.get("ephemeralContainerStatuses", []),
    ):
        for state in ("lastState", "state"):
            end = container.get(state, {}).get("terminated") or {}
            names = _listening(job, "ContainerEnd", end.get("reason"))
            if not _is_new(end.get("finishedAt"), names, since, handled):
                continue
            for trigger in () if pods.was_stopped(pod, container, state) else names:
                yield Firing(
                    name=trigger,
                    id=str(end.get("containerID")),
                    cause=f"{end['reason']}: container {container['name']} of pod {name}",
                    pod=f"{job.session.namespace}/{name}",
                    node=node,
                    time=end["finishedAt"],
                    subject=f"{workloads.of(pod)}/{container['name']}",
                )


def of_event(
    job: Job, since: datetime, event: Body, handled: _Handled | None = None
) -> Iterator[Firing]:
    if job.only_namespace:
        event = scoped_events.without_shared_message(event)
    about, (moment, time) = event.get("involvedObject", {}), k8s_event_entries.occurrence(event)
    kind, name = about.get("kind", ""), about.get("name", "")
    relevant = name in job.cluster_nodes if kind == "Node" else kind != KIND
    names = _listening(job, "Event", event.get("reason"))
    if relevant and _is_new(time, names, since, handled):
        said = event["reason"], f"{kind} {name}", event.get("message")
        for trigger in names:
            yield Firing(
                name=trigger,
                id=moment,
                time=datetime.fromisoformat(time) if time else None,
                cause=": ".join(filter(None, said))[:200],
                pod=f"{job.session.namespace}/{name}" if kind == "Pod" else None,
                node=name if kind == "Node" else event.get("source", {}).get("host"),
                subject=f"{event['reason']} {workloads.guess(kind, name)}",
            )


def _is_new(time: str | None, names: list[str], since: datetime, handled: _Handled | None) -> bool:
    """What may have fired one of its triggers fires none, since they share one snapshot."""
    own = (it for name, it in (handled or {}).items() if name in names)
    return time is not None and datetime.fromisoformat(time) >= max([since, *own])


def _listening(job: Job, kind: str, reason: str | None) -> list[str]:
    """The names of the triggers. The narrowest comes first, because it names the snapshot."""
    triggers = sorted(job.triggers, key=lambda it: len(it.reasons))
    return [it.name for it in triggers if it.type == kind and reason in it.reasons]
