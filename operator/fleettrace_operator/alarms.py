"""Firing a recording's triggers for what happens in Kubernetes: Events, and containers that end.

A new operator tells of old happenings again, and the host knows them by their ids.
"""

import asyncio
import contextlib
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from datetime import datetime
from functools import partial

from fleettrace import waiting
from fleettrace.api.base import KIND
from fleettrace.api.spec import Trigger
from fleettrace.control.client import ControlClient, ControlError
from fleettrace.control.firings import Firing
from fleettrace.plan.job import Job
from fleettrace_operator import timeline
from fleettrace_operator.kube import Kube
from fleettrace_operator.pods import Body

_MAX_WAITING = 256
"""Beyond the triggers' counts, so that those that are dropped would only have been ignored."""
_RETRY = 1.0


def wanted(job: Job) -> bool:
    return any(it.type in ("Event", "ContainerEnd") for it in job.triggers)


def of_pod(job: Job, since: datetime, pod: Body) -> Iterator[Firing]:
    status, name = pod.get("status", {}), pod["metadata"]["name"]
    if pod["spec"].get("nodeName") not in job.cluster_nodes:
        return
    for container in (
        *status.get("initContainerStatuses", []),
        *status.get("containerStatuses", []),
    ):
        for state in ("lastState", "state"):
            end = container.get(state, {}).get("terminated") or {}
            if _is_since(end.get("finishedAt"), since):
                cause = f"{end.get('reason')}: container {container['name']} of pod {name}"
                for trigger in _listening(job.triggers, "ContainerEnd", end.get("reason")):
                    yield Firing(name=trigger.name, id=str(end.get("containerID")), cause=cause)


def of_event(job: Job, since: datetime, event: Body) -> Iterator[Firing]:
    about, (moment, time) = event.get("involvedObject", {}), timeline.occurrence(event)
    kind, name = about.get("kind"), about.get("name")
    relevant = name in job.cluster_nodes if kind == "Node" else kind != KIND
    if relevant and _is_since(time, since):
        for trigger in _listening(job.triggers, "Event", event.get("reason")):
            cause = f"{event['reason']}: {kind} {name}: {event.get('message', '')}"
            yield Firing(name=trigger.name, id=moment, cause=cause[:200])


def _is_since(time: str | None, since: datetime) -> bool:
    return time is not None and datetime.fromisoformat(time) >= since


def _listening(triggers: Iterable[Trigger], kind: str, reason: str | None) -> list[Trigger]:
    return [it for it in triggers if it.type == kind and reason in it.reasons]


async def sound(kube: Kube, control: ControlClient, job: Job, since: datetime, host: str) -> None:
    """Until cancelled."""
    unsent: deque[Firing] = deque(maxlen=_MAX_WAITING)
    news = asyncio.Event()

    def take(find: Callable[[Job, datetime, Body], Iterable[Firing]], body: Body, _: bool) -> None:
        unsent.extend(find(job, since, body))
        news.set()

    own, kinds = f"/api/v1/namespaces/{job.session.namespace}", {it.type for it in job.triggers}
    async with asyncio.TaskGroup() as group:
        if "ContainerEnd" in kinds:
            labels = str((await kube.spec_of(job.session)).target.pod_selector or "")
            group.create_task(kube.follow(f"{own}/pods", partial(take, of_pod), labels=labels))
        if "Event" in kinds:
            for path, fields in timeline.event_watches(job.session.namespace):
                group.create_task(kube.follow(path, partial(take, of_event), fields))
        while True:
            news.clear()
            with contextlib.suppress(ControlError):
                while unsent:
                    await control.fire(host, job.session.uid, unsent[0])
                    unsent.popleft()
            await waiting.any_of(news, timeout=_RETRY if unsent else None)
