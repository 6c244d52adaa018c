"""Giving each new host its room in the store, so that no two are promised the same bytes."""

import asyncio
import time
from weakref import WeakValueDictionary

from fleettrace.api.base import SpecError
from fleettrace_common.plan import room
from fleettrace_common.plan.job import Job
from fleettrace_common.stores.folders import StoreError
from fleettrace_operator.context import Context
from fleettrace_operator.state import stored

_WATCH_LAG = 120.0
"""Within so many seconds, the cache has a host pod that was made."""


class Rooms:
    def __init__(self, context: Context) -> None:
        self._cache, self._settings = context.cache, context.settings
        self._measuring = WeakValueDictionary[str, asyncio.Lock]()
        self._given: dict[tuple[str, int | None], tuple[float, Job]] = {}
        """Each slot's newest job while the cache may lack its pod, and since when."""

    async def confine(self, job: Job) -> Job:
        """Return the job as its host is to get it. Raises SpecError."""
        namespace, slot = job.session.namespace, (job.session.uid, job.host_number)
        async with self._measuring.setdefault(namespace, asyncio.Lock()):
            # A job competes neither with the one it replaces, nor with itself in a repeated round.
            self._given.pop(slot, None)
            others = [it for it in self._running() if it.folder != job.folder]
            try:
                usage = await stored.usage(self._settings, job.store, namespace, others)
            except StoreError as error:
                value = self._settings.limits.of(namespace).chart_value("max_stored_size")
                message = f"cannot measure the namespace's traces for the chart's limits.{value}"
                raise SpecError(f"spec.storage: {message}: {error}", "StoreUnavailable") from None
            if usage:
                job = room.confine(job, usage)
                self._given[slot] = time.monotonic(), job
            return job

    def _running(self) -> list[Job]:
        cached = {it.job.folder for it in self._cache.hosts()}
        self._given = {
            slot: (since, job)
            for slot, (since, job) in self._given.items()
            if job.folder not in cached
            and time.monotonic() < since + _WATCH_LAG
            and (session := self._cache.session(job.session.uid))
            and not session.status.phase.finished
        }
        return [it.job for it in self._cache.live_hosts()] + [it for _, it in self._given.values()]
