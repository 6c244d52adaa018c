"""The triggers that are being ignored, and gathering what a notification says of one."""

import asyncio
import contextlib
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from datetime import datetime

from fleettrace.api.base import SpecError
from fleettrace.api.spec import Trigger
from fleettrace.api.status import Notification, TriggerStatus
from fleettrace_common.plan import triggers
from fleettrace_operator.context import Context
from fleettrace_operator.kube import sessions
from fleettrace_operator.kube.client import ApiError
from fleettrace_operator.notifications import message, snapshots
from fleettrace_operator.notifications.message import Message
from fleettrace_operator.notifications.snapshots import Snapshot
from fleettrace_operator.state.session import Session

_POLL = 1.0
_WAIT = 60.0
"""For how many seconds to wait for the trigger's first snapshot, which may be on its way."""


@dataclass(frozen=True)
class Episode:
    """The time from a trigger's ignoredSince until the whole of its maxCount is back."""

    id: str
    since: datetime
    state: TriggerStatus

    def __str__(self) -> str:
        return f"the ignored trigger {self.state.name}"

    def was_told(self, webhook: str, entries: Iterable[Notification]) -> bool:
        own = (it for it in entries if (it.trigger, it.webhook) == (self.state.name, webhook))
        return any(it.ignored_since and it.ignored_since >= self.since for it in own)


def episodes(session: Session) -> Iterator[Episode]:
    for state in session.status.triggers or ():
        if since := state.ignored_since:
            key = f"{session.id.uid} {state.name} ignored {since.timestamp()}"
            yield Episode(snapshots.hashed(key), since, state)


async def gather(
    context: Context, session: Session, episode: Episode, latest: Callable[[], Session | None]
) -> Message:
    """`latest` returns the session as it is now, or None once it is deleted."""
    name, deadline = episode.state.name, time.monotonic() + _WAIT
    while not _last_snapshot(session, name) and time.monotonic() < deadline:
        if session.status.phase.finished or not latest():
            break
        await asyncio.sleep(_POLL)
        session = latest() or session
    state = next((it.state for it in episodes(session) if it.id == episode.id), episode.state)
    trigger, last = await _trigger(context, session, name), _last_snapshot(session, name)
    return message.compose_ignored(episode.id, session.id, state, trigger, last)


def _last_snapshot(session: Session, trigger: str) -> Snapshot | None:
    own = [it for it in snapshots.listed(session) if it.files[0].trigger == trigger]
    return own[-1] if own else None


async def _trigger(context: Context, session: Session, name: str) -> Trigger | None:
    with contextlib.suppress(ApiError, SpecError):
        if body := await sessions.get(context.kube, session.id):
            listed = triggers.of(context.settings.spec_of(body))
            return next((it for it in listed if it.name == name), None)
    return None
