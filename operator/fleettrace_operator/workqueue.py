"""Running a reconciler for each key: never twice at once, and again whenever it is poked."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any

from fleettrace import waiting
from fleettrace.control.client import ControlError
from fleettrace_operator.kube import ApiError

log = logging.getLogger(__name__)

_FIRST_RETRY = 0.1
_QUIET_RETRIES = 1.0
"""A pod that has just started does not answer yet, which is not worth a warning."""


class Workqueue:
    def __init__(
        self, reconcile: Callable[[str], Awaitable[float | None]], longest_retry: float
    ) -> None:
        """`reconcile` returns the seconds until it wants to run again unasked, if it does."""
        self._reconcile = reconcile
        self._longest_retry = longest_retry
        self._pokes: dict[str, asyncio.Event] = {}
        self._workers: set[asyncio.Task[None]] = set()
        self._closed = False

    def poke(self, key: str) -> None:
        if self._closed:
            return
        if key not in self._pokes:
            self._pokes[key] = asyncio.Event()
            waiting.spawn(self._work(key, self._pokes[key]), among=self._workers)
        self._pokes[key].set()

    def close(self) -> None:
        self._closed = True
        for worker in self._workers:
            worker.cancel()

    async def _work(self, key: str, poked: asyncio.Event) -> None:
        retry = _FIRST_RETRY
        while True:
            poked.clear()
            try:
                delay = await self._reconcile(key)
                retry = _FIRST_RETRY
            except Exception as error:
                if not isinstance(error, ApiError | ControlError):
                    log.exception("cannot reconcile %s", key)
                elif retry > _QUIET_RETRIES:
                    log.warning("cannot reconcile %s: %s", key, error)
                delay, retry = retry, min(retry * 1.5, self._longest_retry)
            if delay is None and not poked.is_set():
                del self._pokes[key]
                return
            await waiting.any_of(poked, timeout=delay)


class Errands:
    """At most one long task for each key."""

    def __init__(self) -> None:
        self._tasks: dict[str, tuple[object, asyncio.Task[None]]] = {}

    def ensure(
        self, key: str, version: object, work: Callable[[], Coroutine[Any, Any, None]]
    ) -> None:
        """One of another version is replaced."""
        if key not in self._tasks or self._tasks[key][0] != version:
            self.stop(key)
            self._tasks[key] = (version, waiting.spawn(work()))

    def stop(self, key: str) -> None:
        if key in self._tasks:
            self._tasks.pop(key)[1].cancel()

    def close(self) -> None:
        for key in list(self._tasks):
            self.stop(key)
