"""Feeding each recording host the cluster's timeline. These watches exist only while it records."""

import asyncio
import contextlib
import itertools
import logging
from collections import deque
from collections.abc import Callable, Iterable
from datetime import datetime

from fleettrace import waiting
from fleettrace.api import status
from fleettrace.control.client import ControlClient, ControlError
from fleettrace.plan.job import Job
from fleettrace.timeline import MAX_BATCH, Batch, Entry
from fleettrace_operator.kube import ApiError, Kube
from fleettrace_operator.pods import Body
from fleettrace_operator.timeline import Timeline

log = logging.getLogger(__name__)

_MAX_WAITING = 20_000
_HEARTBEAT = 2.0
_GATHERING = 0.1
_RETRY = 1.0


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
            group.create_task(
                self._watch(f"{own}/events", "involvedObject.kind!=Node", timeline.of_event)
            )
            group.create_task(
                self._watch("/api/v1/events", "involvedObject.kind=Node", timeline.of_event)
            )
            group.create_task(self._watch("/api/v1/nodes", "", timeline.of_node))
            await self._send_all()

    async def _watch(
        self, path: str, fields: str, translate: Callable[[Body, bool, datetime], Iterable[Entry]]
    ) -> None:
        while True:
            try:
                async for body, deleted in self._kube.watch(path, fields):
                    self._add(translate(body, deleted, status.now()))
            except ApiError as error:
                self._trouble = f"the watch of {path.rpartition('/')[2]} failed: {error}"
                log.warning("%s", self._trouble)
            await asyncio.sleep(_RETRY)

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
