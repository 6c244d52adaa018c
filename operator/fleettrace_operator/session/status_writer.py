"""Writing a session's status to the API server, with an Event for each change that matters."""

import logging
import math
import time

from fleettrace.api import status
from fleettrace.api.status import Status
from fleettrace_operator import downloads, metrics
from fleettrace_operator.context import Context
from fleettrace_operator.kube import sessions
from fleettrace_operator.kube.client import ApiError
from fleettrace_operator.session import status_builder
from fleettrace_operator.state.session import Session

log = logging.getLogger(__name__)

_FIGURES_PACE = 3.0
"""The seconds between status writes that only count nodes or losses anew."""
_HISTORY_PACE = 60.0
"""A Ring's history changes for as long as it records, so that is written less and less often."""


class StatusWriter:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._written = -math.inf

    async def write(self, session: Session, new: Status) -> Session:
        """Returns the session as it is stored."""
        pace = _FIGURES_PACE
        if new.start_time and new == session.status.model_copy(update={"history": new.history}):
            age = (status.now() - new.start_time).total_seconds()
            pace = min(max(age / 20, pace), _HISTORY_PACE)
        is_due = time.monotonic() > self._written + pace
        if new == session.status or not (is_due or status_builder.is_news(session.status, new)):
            return session
        if new.host_pod:
            new.download = new.download or downloads.grant(session.id, self._context.settings)
        stored = await sessions.set_status(self._context.kube, session, new)
        self._written = time.monotonic()
        if new.phase.finished and not session.status.phase.finished:
            metrics.FINISHED.labels(new.phase, str(bool(new.nodes.problems)).lower()).inc()
        for event in status_builder.events(session.status, stored.status):
            name = f"{session.id.namespace}/{session.id.name}"
            log.info("%s: %s: %s", name, *event[1:], extra={"session": name})
            try:
                await sessions.post_event(self._context.kube, session.id, event, status.now())
            except ApiError as error:
                log.warning("cannot post an Event: %s", error)
        return stored
