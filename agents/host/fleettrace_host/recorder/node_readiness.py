"""Waits until a job's nodes can record, so that its duration counts for all of them."""

import asyncio
import time
from collections import defaultdict

from fleettrace.api import scalars
from fleettrace_common.plan.job import Job
from fleettrace_common.plan.sources import OF_THE_HOST
from fleettrace_common.runtime import waiting
from fleettrace_common.sources import otel
from fleettrace_common.wire.producer_pb2 import Descriptor
from fleettrace_host.machines.machine import HOST_ID, Machine
from fleettrace_host.recorder import scope
from fleettrace_host.service.dispatch import Dispatch
from fleettrace_host.service.service import Service

_REGISTRATION_TIMEOUT = 2.0
"""How many seconds to wait after a node's newest registration for its other data sources."""
_PACE = 0.02
_RECHECK = 0.25


class NodeReadiness:
    def __init__(self, service: Service, job: Job) -> None:
        self.wanted = _wanted(job)
        self.offered: defaultdict[str, set[str]] = defaultdict(set)
        """Every data source that each node has registered so far."""
        self.refused: set[str] = set()
        """The nodes whose agents cannot keep to the session's scope."""
        self.waiting_for = list(job.nodes)
        self.job = job
        self.joined: dict[str, float] = {}
        """The nodes that were selected later, and the time by which each should be recording."""
        self._service = service
        self._last_change: dict[str, float] = {}

    def widen(self, job: Job) -> None:
        wanted = _wanted(job)
        due = time.monotonic() + scalars.seconds(job.timeouts.node_start)
        self.joined |= dict.fromkeys(wanted.keys() - self.wanted.keys(), due)
        self.wanted, self.job = wanted, job

    def admits(self, machine: Machine, source: Descriptor) -> bool:
        return machine.name not in self.refused and scope.admits(source, machine, self.job)

    def lacks_profiler(self, node: str) -> bool:
        return node in self.job.profiled_nodes and otel.PROFILES not in self.offered.get(node, ())

    def awaits_profiler(self, node: str) -> bool:
        return self.lacks_profiler(node) and node not in self.job.absent_profilers

    async def wait(self, timeout: float, *interruptions: asyncio.Event) -> None:
        deadline = time.monotonic() + timeout
        while not any(it.is_set() for it in interruptions):
            self._service.registered.clear()
            self.update_offered()
            self.waiting_for = [node for node in self.waiting_for if not self._ready(node)]
            if self._can_start() or time.monotonic() >= deadline:
                return
            await waiting.any_of(self._service.registered, *interruptions, timeout=_RECHECK)
            await asyncio.sleep(_PACE)

    def update_offered(self) -> None:
        for producer in self._service.producers.values():
            node = producer.machine.name
            if node in self.wanted and producer.machine.id != HOST_ID:
                names = {source.name for source in producer.sources}
                if names and not names <= self.offered[node]:
                    self.offered[node] |= names
                    self._last_change[node] = time.monotonic()
                if any(scope.disqualifies(it, self.job) for it in producer.sources):
                    self.refused.add(node)

    def _can_start(self) -> bool:
        """An absent node is waited for only if it connects after all, or no other node has."""
        return not self.waiting_for or (
            bool(self.offered)
            and all(
                it in self.job.absent_nodes and it not in self.offered for it in self.waiting_for
            )
        )

    def _ready(self, node: str) -> bool:
        if node in self.refused:
            return True
        if node not in self.offered or self.awaits_profiler(node):
            return False
        return (
            self.wanted[node] <= self.offered[node]
            or time.monotonic() - self._last_change[node] >= _REGISTRATION_TIMEOUT
        )


def _wanted(job: Job) -> dict[str, set[str]]:
    dispatch = Dispatch(job.config)
    return {node: dispatch.sources_for(node) - set(OF_THE_HOST) for node in job.nodes}
