"""Finding the sessions that alerts concern, and firing their triggers at their hosts.

A firing goes to the host first, and then into status.seenAlerts. If anything fails between the two,
Alertmanager sends the alert again, and the host recognises the firing by its id.
"""

import asyncio
import logging
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence

from fleettrace.api.base import SpecError
from fleettrace.api.scalars import SUBDOMAIN
from fleettrace.api.spec import Spec
from fleettrace.api.status import Phase, SeenAlert, Status
from fleettrace_common.control.client import ControlClient, ControlError
from fleettrace_operator.alerts import hosts, repeats, subject
from fleettrace_operator.alerts.outcome import Outcome, Step
from fleettrace_operator.alerts.payload import PostedAlert
from fleettrace_operator.alerts.scope import Scope
from fleettrace_operator.alerts.subject import Subject
from fleettrace_operator.kube import sessions
from fleettrace_operator.kube.client import ApiError, Json, Kube, Query
from fleettrace_operator.kube.resources import NODES, PODS, SESSIONS
from fleettrace_operator.settings import Exporters
from fleettrace_operator.state import pods
from fleettrace_operator.state.host import HostPod
from fleettrace_operator.state.session import Session

log = logging.getLogger(__name__)

_SESSIONS_AT_ONCE = 8
_LONGEST_NAME = 63


class Dispatcher:
    """Dispatches the firing alerts of one request."""

    def __init__(
        self,
        kube: Kube,
        control: ControlClient,
        exporters: Exporters,
        alerts: Sequence[PostedAlert],
    ) -> None:
        self._kube = kube
        self._control = control
        self._alerts = alerts
        self._outcomes = {it.fingerprint: _at_first(it, exporters) for it in alerts}
        self._turns = asyncio.Semaphore(_SESSIONS_AT_ONCE)

    async def run(self) -> list[Outcome]:
        """Returns each alert's outcome. Raises ApiError if sessions or nodes cannot be listed."""
        subjects = [it.subject for it in self._outcomes.values() if it.step is Step.NO_SESSION]
        if subjects:
            query = Query(SESSIONS, _only({"" if it.address else it.namespace for it in subjects}))
            listening = [it async for it in self._kube.items(query) if _listens(it)]
            if listening and any(it.address for it in subjects):
                await self._find_nodes()
            await asyncio.gather(*map(self._offer, listening))
        return [self._outcomes[it.fingerprint] for it in self._alerts]

    async def _find_nodes(self) -> None:
        """An address that several nodes have, as behind a NAT, stands for none of them."""
        nodes = defaultdict[str, set[str]](set)
        async for node in self._kube.items(Query(NODES)):
            name, listed = node["metadata"]["name"], node.get("status", {}).get("addresses") or ()
            for address in (name, *(it["address"] for it in listed)):
                nodes[subject.normal_address(address)].add(name)
        for key, it in self._outcomes.items():
            if len(found := nodes[it.subject.address]) == 1:
                self._outcomes[key] = it._replace(subject=Subject(node=min(found)))

    async def _offer(self, body: Json) -> None:
        try:
            session, spec = Session.read(body), Spec.parse(body["spec"], "spec")
        except SpecError:
            return  # The session fails by itself, and says why.
        fresh = []
        for trigger, alert in self._matches(session, spec):
            if repeats.is_repeat(_as_seen(trigger, alert), session.status.seen_alerts or ()):
                self._note(alert, Step.REPEATED, session)
            else:
                fresh.append((trigger, alert))
        if not fresh:
            return
        try:
            async with self._turns:
                await self._fire_all(session, spec, fresh)
        except (ApiError, ControlError) as error:
            self._postpone([it for _, it in fresh], session, error)

    def _matches(self, session: Session, spec: Spec) -> Iterator[tuple[str, PostedAlert]]:
        for alert in self._alerts:
            if self._subject(alert).may_concern(session.id.namespace):
                self._note(alert, Step.NO_TRIGGER, session)
                for trigger in spec.triggers:
                    if trigger.alert and trigger.alert.matches(alert.labels):
                        yield trigger.name, alert

    async def _fire_all(
        self, session: Session, spec: Spec, matches: list[tuple[str, PostedAlert]]
    ) -> None:
        if session.status.phase is not Phase.RECORDING:
            raise ControlError("it is still starting")
        query = Query(PODS, self._kube.namespace, f"{pods.SESSION_LABEL}={session.id.uid}")
        host_pods = [HostPod.read(it) async for it in self._kube.items(query)]
        scope = await self._scope(session, spec, [self._subject(it) for _, it in matches])
        seen, fired, waiting = session.status.seen_alerts or [], [], []
        is_scoped = any(it.job.only_namespace for it in host_pods)
        caller = hosts.Caller(self._control, session.id.uid)
        for trigger, alert in matches:
            about, entry = scope.completed(self._subject(alert)), _as_seen(trigger, alert)
            try:
                if not scope.includes(about):
                    step = Step.NOT_SELECTED
                elif repeats.is_repeat(entry, seen):
                    step = Step.REPEATED
                elif addresses := hosts.addresses(session.status, host_pods, about.node):
                    await caller.fire(addresses, alert.firing(trigger, about, is_scoped=is_scoped))
                    step, seen = Step.MATCHED, repeats.added(entry, seen)
                    fired.append(entry)
                else:
                    step = Step.NOT_RECORDED
                self._note(alert, step, session, trigger)
            except ControlError as error:
                waiting.append((alert, error))
        if waiting:
            self._postpone([it for it, _ in waiting], session, waiting[0][1])

        def remember(status: Status) -> None:
            for it in fired:
                status.seen_alerts = repeats.added(it, status.seen_alerts or ())

        if fired:
            await sessions.change_status(self._kube, session.id, remember)

    async def _scope(self, session: Session, spec: Spec, subjects: list[Subject]) -> Scope:
        selector = spec.target.pod_selector
        scope = Scope(subjects, has_pod_selector=selector is not None)
        # The pods of a workload can have any name.
        if names := {it.pod for it in subjects if it.pod or (it.workload and selector)}:
            fields = f"metadata.name={only}" if (only := _only(names)) else ""
            query = Query(PODS, session.id.namespace, str(selector or ""), fields)
            async for pod in self._kube.items(query):
                scope.add(pod)
        return scope

    def _subject(self, alert: PostedAlert) -> Subject:
        return self._outcomes[alert.fingerprint].subject

    def _postpone(self, alerts: list[PostedAlert], session: Session, error: Exception) -> None:
        name = f"{session.id.namespace}/{session.id.name}"
        log.warning("%s cannot take an alert yet: %s", name, error, extra={"session": name})
        for alert in alerts:
            self._note(alert, Step.POSTPONED, session)

    def _note(self, alert: PostedAlert, step: Step, session: Session, trigger: str = "") -> None:
        if step > (before := self._outcomes[alert.fingerprint]).step:
            name = f"{session.id.namespace}/{session.id.name}"
            self._outcomes[alert.fingerprint] = Outcome(alert, before.subject, step, name, trigger)


def _at_first(alert: PostedAlert, exporters: Exporters) -> Outcome:
    if alert.is_signal:
        return Outcome(alert, Subject(), Step.IS_SIGNAL)
    about = subject.of(alert.labels, exporters)
    return Outcome(alert, about, Step.NO_SESSION if str(about) else Step.NO_SUBJECT)


def _listens(session: Json) -> bool:
    spec = session.get("spec", {})
    return (
        session.get("status", {}).get("phase") in hosts.LISTENING
        and not spec.get("stop")
        and any(it.get("type") == "Alert" for it in spec.get("triggers") or ())
    )


def _only(names: set[str]) -> str | None:
    """The one name to narrow a list to, if there is one and it is safe in a request."""
    name = min(names)
    is_safe = len(name) <= _LONGEST_NAME and re.fullmatch(SUBDOMAIN, name)
    return name if len(names) == 1 and is_safe else None


def _as_seen(trigger: str, alert: PostedAlert) -> SeenAlert:
    return SeenAlert(trigger=trigger, fingerprint=alert.fingerprint, start_time=alert.starts_at)
