"""Telling `kubectl fleettrace doctor` what became of the last alerts.

Every replica writes to the annotations of one ConfigMap, which the chart makes. Those who may read
it need not have any right in an alert's namespace, so it gets no pod, summary or other label.
"""

import asyncio
import json
import logging
import math
import time
from collections.abc import Sequence
from http import HTTPStatus

from fleettrace.api import status
from fleettrace.api.base import GROUP
from fleettrace_operator.alerts.outcome import Outcome, Step
from fleettrace_operator.alerts.payload import short
from fleettrace_operator.kube.client import ApiError, Json, Kube
from fleettrace_operator.kube.resources import CONFIG_MAPS

log = logging.getLogger(__name__)

_PACE = 1.0
_UNAUTHORIZED_PACE = 60.0
"""Anybody can send a wrong token, and must not keep the API server busy that way."""
_REASONS = {
    Step.NO_SUBJECT: "its labels name neither a namespace nor a node alone",
    Step.NO_SESSION: "no session that it could be about records with a trigger of the type Alert",
    Step.NO_TRIGGER: "no trigger of {} matches its name and labels",
    Step.NOT_SELECTED: "the podSelector of {} matches none of the pods that it is about",
    Step.NOT_RECORDED: "{} does not record its node",
    Step.POSTPONED: "no host of {} could take it, so Alertmanager was told to try again",
}


class Journal:
    def __init__(self, kube: Kube, name: str) -> None:
        self._kube = kube
        self._name = name
        self._unwritten: dict[str, str] = {}
        self._has_news = asyncio.Event()
        self._last_unauthorized = -math.inf

    def note_answer(self, code: int) -> None:
        if code == HTTPStatus.UNAUTHORIZED:
            if time.monotonic() < self._last_unauthorized + _UNAUTHORIZED_PACE:
                return
            self._last_unauthorized = time.monotonic()
        self._note("last-request", {"code": code})

    def note_outcomes(self, outcomes: Sequence[Outcome]) -> None:
        """Of one request's alerts that fired nothing, the one that came closest is kept."""
        if fired := [it for it in outcomes if it.step is Step.MATCHED]:
            self._note("last-matched", _entry(fired[-1]) | {"trigger": fired[-1].trigger})
        if missed := [it for it in outcomes if it.step in _REASONS]:
            closest = max(missed, key=lambda it: it.step)
            entry = _entry(closest) | {"reason": _REASONS[closest.step].format(closest.session)}
            self._note("last-missed", entry | {"disbelieved": closest.subject.is_disbelieved})

    async def keep_writing(self) -> None:
        while True:
            await self._has_news.wait()
            self._has_news.clear()
            annotations, self._unwritten = self._unwritten, {}
            try:
                await self._kube.annotate(CONFIG_MAPS, self._name, annotations)
            except ApiError as error:
                log.warning("cannot note the last alert in the ConfigMap %s: %s", self._name, error)
            await asyncio.sleep(_PACE)

    def _note(self, key: str, entry: Json) -> None:
        self._unwritten[f"{GROUP}/{key}"] = json.dumps(entry | {"time": status.now().isoformat()})
        self._has_news.set()


def _entry(outcome: Outcome) -> Json:
    alert, subject = outcome.alert, outcome.subject
    return {
        "name": alert.name,
        "fingerprint": alert.fingerprint,
        "startTime": alert.starts_at.isoformat(),
        "namespace": short(subject.namespace),
        "node": "" if subject.namespace else short(subject.node),
        "session": outcome.session,
    }
