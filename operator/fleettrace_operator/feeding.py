"""Feeding each recording host the cluster's timeline. These watches exist only while it records."""

import asyncio
import contextlib
import itertools
from collections import deque
from collections.abc import Callable, Iterable
from datetime import datetime

from fleettrace import waiting
from fleettrace.api import status
from fleettrace.control.client import ControlClient, ControlError
from fleettrace.plan.job import Job
from fleettrace.timeline import MAX_BATCH, Batch, Entry
from fleettrace_operator.kube import Kube
from fleettrace_operator.pods import Body
from fleettrace_operator.timeline import Timeline, event_watches

_MAX_WAITING = 20_000
_HEARTBEAT = 2.0
_GATHERING = 0.1


class Feed:
    def __init__(self, kube: Kube, control: ControlClient, job: Job, address: str) -> None:
        self._kube = kube
        self._control = control
        self._job = job
        self._address = address
        self._waiting: deque[Entry] = deque()
        self._news = asyncio.Event()
        self._trouble: str | None = None

    async def run(self) -> None:
        timeline = Timeline(self._job.cluster_nodes)
        own = f"/api/v1/namespaces/{self._job.session.namespace}"
        async with asyncio.TaskGroup() as group:
            group.create_task(self._watch(f"{own}/pods", "", timeline.of_pod))
            for path, fields in event_watches(self._job.session.namespace):
                group.create_task(self._watch(path, fields, timeline.of_event))
            group.create_task(self._watch("/api/v1/nodes", "", timeline.of_node))
            await self._send_all()

    async def _watch(
        self, path: str, fields: str, translate: Callable[[Body, bool, datetime], Iterable[Entry]]
    ) -> None:
        def take(body: Body, deleted: bool) -> None:
            self._add(translate(body, deleted, status.now()))

        def note(trouble: str) -> None:
            self._trouble = trouble

        await self._kube.follow(path, take, fields, on_error=note)

    def _add(self, entries: Iterable[Entry]) -> None:
        for entry in entries:
            if len(self._waiting) < _MAX_WAITING:
                self._waiting.append(entry)
                self._news.set()
            else:
                self._trouble = (
                    f"more than {_MAX_WAITING} changes waited, and the rest were dropped"
                )

    async def _send_all(self) -> None:
        """An empty batch tells the host that nothing has happened, and that it would know."""
        while True:
            self._news.clear()
            entries = list(itertools.islice(self._waiting, MAX_BATCH))
            with contextlib.suppress(ControlError):
                batch = Batch(entries=entries, trouble=self._trouble)
                await self._control.tell(self._address, self._job.session.uid, batch)
                for _ in entries:
                    self._waiting.popleft()
            if not self._waiting:
                await waiting.any_of(self._news, timeout=_HEARTBEAT)
            await asyncio.sleep(_GATHERING)
