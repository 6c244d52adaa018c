"""Waiting until a job's nodes can record, so that its duration counts for all of them."""

import asyncio
import time
from collections import defaultdict

from fleettrace import timeline, waiting
from fleettrace.api import scalars
from fleettrace.plan.job import Job
from fleettrace_host.dispatch import Dispatch
from fleettrace_host.machines import HOST_ID
from fleettrace_host.service import Service

_PATIENCE = 2.0
"""How long after a node's newest registration it may still turn out to have the other sources."""
_PACE = 0.02
_RECHECK = 0.25


class Gathering:
    def __init__(self, service: Service, job: Job) -> None:
        self.wanted = _wanted(job)
        self.offered: defaultdict[str, set[str]] = defaultdict(set)
        """Every data source that each node has registered so far."""
        self.waiting_for = list(job.nodes)
        self.joined: dict[str, float] = {}
        """The nodes that were selected later, and when each should record by."""
        self._service = service
        self._last_change: dict[str, float] = {}

    def widen(self, job: Job) -> None:
        wanted = _wanted(job)
        due = time.monotonic() + scalars.seconds(job.timeouts.node_start)
        self.joined |= dict.fromkeys(wanted.keys() - self.wanted.keys(), due)
        self.wanted = wanted

    async def wait(self, timeout: float, *interruptions: asyncio.Event) -> None:
        deadline = time.monotonic() + timeout
        while not any(it.is_set() for it in interruptions):
            self._service.registered.clear()
            self.look()
            self.waiting_for = [node for node in self.waiting_for if not self._ready(node)]
            if not self.waiting_for or time.monotonic() >= deadline:
                return
            await waiting.any_of(self._service.registered, *interruptions, timeout=_RECHECK)
            await asyncio.sleep(_PACE)

    def look(self) -> None:
        for producer in self._service.producers.values():
            node = producer.machine.name
            if node in self.wanted and producer.machine.id != HOST_ID:
                names = {source.name for source in producer.sources}
                if names and not names <= self.offered[node]:
                    self.offered[node] |= names
                    self._last_change[node] = time.monotonic()

    def _ready(self, node: str) -> bool:
        return node in self.offered and (
            self.wanted[node] <= self.offered[node]
            or time.monotonic() - self._last_change[node] >= _PATIENCE
        )


def _wanted(job: Job) -> dict[str, set[str]]:
    dispatch = Dispatch(job.config)
    return {node: dispatch.sources_for(node) - {timeline.SOURCE} for node in job.nodes}
