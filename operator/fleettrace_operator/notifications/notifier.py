"""Sending one notification for each snapshot, and each time that a trigger runs out, to webhooks.

What is still to be sent follows from the status: every listed snapshot and every ignoredSince that
has no entry in status.notifications. An entry is written after its delivery, so an operator that is
killed between the two repeats that one notification, with the same id.
"""

import asyncio
import contextlib
import logging
from collections import defaultdict
from collections.abc import Awaitable, Callable
from functools import partial

from fleettrace.api import status
from fleettrace.api.status import MAX_LISTED_SNAPSHOTS, Notification, Status
from fleettrace.report import SessionId
from fleettrace_common.runtime import waiting
from fleettrace_operator import metrics
from fleettrace_operator.context import Context
from fleettrace_operator.kube import sessions
from fleettrace_operator.kube.client import ApiError
from fleettrace_operator.notifications import formats, ignored, snapshots, webhook
from fleettrace_operator.notifications.contents import Contents
from fleettrace_operator.notifications.ignored import Episode
from fleettrace_operator.notifications.message import Message
from fleettrace_operator.notifications.snapshots import Snapshot
from fleettrace_operator.notifications.webhook import DeliveryError
from fleettrace_operator.state.session import Event, Session

log = logging.getLogger(__name__)

_PAUSES = (1.0, 4.0, 15.0, 40.0, 60.0, 120.0)
"""The seconds between the attempts at one notification."""
_POSTS_AT_ONCE = 4
"""This is for each webhook, so that one that hangs does not hold up the others."""
_MOST_RUNNING = 256
"""How many messages are worked on at once. The others wait in their sessions' statuses."""
_RECHECK = 5.0

_News = Snapshot | Episode
_Gather = Callable[[], Awaitable[Message]]


class Notifier:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._begun: dict[str, dict[str, int]] = {}
        """By session, the id of all that this process has taken up, with a snapshot's number."""
        self._tasks: dict[str, asyncio.Task[None]] = {}
        """By the id of the snapshot or the episode."""
        self._reading = asyncio.Lock()
        self._turns = defaultdict[str, asyncio.Semaphore](lambda: asyncio.Semaphore(_POSTS_AT_ONCE))
        for name in context.settings.webhooks:
            for result in ("sent", "retried", "failed"):
                metrics.NOTIFICATIONS.labels(name, result)

    async def reconcile(self, uid: str) -> float | None:
        session = self._context.cache.session(uid)
        if not (session and session.notify):
            self._begun.pop(uid, None)
            return None
        listed, earlier = list(snapshots.listed(session)), self._begun.get(uid, {})
        episodes = list(ignored.episodes(session))
        current = {it.id for it in listed} | {it.id for it in episodes}
        begun = self._begun[uid] = {key: it for key, it in earlier.items() if key in current}
        entries = session.status.notifications or ()
        done = {(it.id, it.webhook): it.snapshot for it in entries if not it.trigger}
        latest = partial(self._context.cache.session, uid)
        for snapshot in (it for it in listed if it.id not in begun):
            names = [it for it in session.notify if (snapshot.id, it) not in done]
            if names and snapshot.id not in self._tasks:
                if len(self._tasks) >= _MOST_RUNNING:
                    return _RECHECK
                contents = Contents(self._context, session, snapshot, self._reading)
                self._begin(session.id, snapshot, partial(contents.gather, latest), names)
                # In a list of mostly handovers, the numbers that were passed over are theirs.
                if snapshot is listed[0] and len(listed) > MAX_LISTED_SNAPSHOTS // 2:
                    last = max((*earlier.values(), *done.values()), default=0)
                    await self._report_missed(session, last)
            begun[snapshot.id] = snapshot.number
        for episode in (it for it in episodes if it.id not in begun):
            names = [it for it in session.notify if not episode.was_told(it, entries)]
            if names and episode.id not in self._tasks:
                if len(self._tasks) >= _MOST_RUNNING:
                    return _RECHECK
                gather = partial(ignored.gather, self._context, session, episode, latest)
                self._begin(session.id, episode, gather, names)
            begun[episode.id] = 0
        return None

    def close(self) -> None:
        for task in self._tasks.values():
            task.cancel()

    async def _report_missed(self, session: Session, last: int) -> None:
        """Snapshots can leave the status with no notification. `last` is the last that got one."""
        recorder = session.status.recorder
        if recorder and (count := recorder.unlisted_snapshots - last) > 0:
            for name in session.notify:
                metrics.NOTIFICATIONS.labels(name, "failed").inc(count)
            text = f"{count} snapshots got no notification, as they left the status too soon"
            await self._warn(session.id, text)

    def _begin(self, session: SessionId, news: _News, gather: _Gather, names: list[str]) -> None:
        async def notify() -> None:
            try:
                message = await gather()
                await asyncio.gather(*(self._deliver(news, message, it) for it in names))
            except Exception:
                metrics.TASK_FAILURES.inc()
                await self._warn(session, f"the operator failed to notify of {news}; see its log")
                raise
            finally:
                del self._tasks[news.id]

        self._tasks[news.id] = waiting.spawn(notify())

    async def _deliver(self, news: _News, message: Message, name: str) -> None:
        entry = Notification(id=message.id, snapshot=message.snapshot, webhook=name)
        if message.ignored:
            entry.trigger, entry.ignored_since = message.trigger, message.ignored.since
        try:
            await self._post(message, name)
        except DeliveryError as error:
            entry.failure = str(error)
            await self._warn(message.session, f"the webhook {name} was not told of {news}: {error}")
        metrics.NOTIFICATIONS.labels(name, "failed" if entry.failure else "sent").inc()
        await self._record(message.session, entry)

    async def _post(self, message: Message, name: str) -> None:
        if not (target := self._context.settings.webhooks_of(message.session.namespace).get(name)):
            raise DeliveryError("it is no longer among the chart's webhooks for this namespace")
        body = formats.body(message, target.format)
        for pause in (*_PAUSES, None):
            try:
                async with self._turns[name]:
                    await webhook.post(target, body)
                return
            except DeliveryError as error:
                if error.is_final or pause is None:
                    raise
                log.warning("retrying the webhook %s in %gs: %s", name, pause, error)
                metrics.NOTIFICATIONS.labels(name, "retried").inc()
                await asyncio.sleep(pause)

    async def _record(self, session: SessionId, entry: Notification) -> None:
        def add(current: Status) -> None:
            ids = {snapshots.id_of(session, it) for it in status.snapshots_in(current.artifacts)}
            # Of an ignored trigger, only the newest episode is kept.
            by_age = sorted(
                (*(current.notifications or ()), entry),
                key=lambda it: it.ignored_since.timestamp() if it.ignored_since else 0,
            )
            entries = {(it.trigger or it.id, it.webhook): it for it in by_age}.values()
            # A host that restarts can list fewer snapshots for a moment.
            recent = max(it.snapshot for it in entries) - MAX_LISTED_SNAPSHOTS
            kept = (it for it in entries if it.trigger or it.id in ids or it.snapshot > recent)
            current.notifications = sorted(kept, key=lambda it: (it.snapshot, it.webhook))

        for pause in _PAUSES:
            try:
                await sessions.change_status(self._context.kube, session, add)
                return
            except ApiError as error:
                log.warning("cannot note a notification in %s: %s", session.name, error)
                await asyncio.sleep(pause)

    async def _warn(self, session: SessionId, text: str) -> None:
        name = f"{session.namespace}/{session.name}"
        log.warning("%s: %s", name, text, extra={"session": name})
        with contextlib.suppress(ApiError):
            event = Event("Warning", "NotificationFailed", text)
            await sessions.post_event(self._context.kube, session, event, status.now())
