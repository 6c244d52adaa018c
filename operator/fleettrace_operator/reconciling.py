"""The shell around `decide`: it gathers what there is to see, and carries the step out."""

import contextlib
import logging
import math
import time
from collections.abc import Callable
from functools import partial

from fleettrace.api import status
from fleettrace.api.base import SpecError
from fleettrace.api.spec import Spec
from fleettrace.api.status import Phase, Status
from fleettrace.control.client import ControlClient, ControlError
from fleettrace.control.firings import Firing
from fleettrace.plan import job
from fleettrace.report import Progress
from fleettrace_operator import alarms, downloads, metrics, objects, salvaging, statuses
from fleettrace_operator.certificates import Certificates
from fleettrace_operator.decisions import Action, decide
from fleettrace_operator.feeding import Feed
from fleettrace_operator.fleet import Fleet
from fleettrace_operator.kube import ApiError, Json, Kube
from fleettrace_operator.pods import HostPod
from fleettrace_operator.recruiting import Recruiter
from fleettrace_operator.sessions import Session
from fleettrace_operator.settings import Settings
from fleettrace_operator.workqueue import Errands

log = logging.getLogger(__name__)

_ORPHAN_POLL = 1.0
_FIGURES_PACE = 3.0
"""Seconds between writes that only count nodes or losses anew, however many nodes there are."""
_SALVAGE_RETRY = 5.0


class Reconciler:
    def __init__(
        self,
        fleet: Fleet,
        kube: Kube,
        control: ControlClient,
        certificates: Certificates | None,
        settings: Settings,
        on_host_lost: Callable[[HostPod], None],
    ) -> None:
        self._fleet = fleet
        self._kube = kube
        self._control = control
        self._settings = settings
        self._on_host_lost = on_host_lost
        self._certificates = certificates
        self._errands = self._feeds, self._recruiters, self._alarms = (
            Errands(),
            Errands(),
            Errands(),
        )
        self._written: dict[str, float] = {}
        self._provided: set[str] = set()
        """The sessions whose host pod is known to have its Secret."""

    def close(self) -> None:
        for errands in self._errands:
            errands.close()

    async def reconcile(self, uid: str) -> float | None:
        session, host = self._fleet.sessions.get(uid), self._fleet.hosts.get(uid)
        if host and host.gone and (session is None or session.status.phase.finished):
            del self._fleet.hosts[uid]
            host = None
        if host is None:
            self._provided.discard(uid)
            self._written.pop(uid, None)
        self._run_errands(uid, session, host)
        if session is None:
            return await self._sweep(host) if host else None
        try:
            return await self._advance(session, host)
        except ApiError as error:
            # A conflict means that a newer version is on its way, and that will poke.
            if error.code not in (404, 409):
                raise
            if await self._kube.get_session(session.id) is None:
                self._fleet.sessions.pop(uid, None)
            return 1.0

    def _run_errands(self, uid: str, session: Session | None, host: HostPod | None) -> None:
        recording = session is not None and session.status.phase is Phase.RECORDING
        if not (session and recording and host and (address := host.reachable_at)):
            for errands in self._errands:
                errands.stop(uid)
            return
        recruiter = partial(Recruiter, self._kube, self._fleet, self._settings, host)
        self._recruiters.ensure(uid, None, lambda: recruiter().run())
        if host.job.has_timeline:
            feed = partial(Feed, self._kube, self._control, host.job, address)
            self._feeds.ensure(uid, len(host.job.nodes), lambda: feed().run())
        if alarms.wanted(host.job):
            since = session.status.start_time or status.now()
            sound = partial(alarms.sound, self._kube, self._control, host.job, since, address)
            self._alarms.ensure(uid, len(host.job.nodes), sound)

    async def _advance(self, session: Session, host: HostPod | None) -> float | None:
        progress, phase = None, session.status.phase
        if host and not phase.finished and not statuses.is_salvaging(session.status):
            said = host.result or await self._ask(session, host)
            if said and said.abridged:
                spec = await self._spec(session)
                said = await salvaging.unabridged(session, spec, self._settings, said)
            progress = said and self._fleet.explain(said, host)
        has_turn = phase is Phase.PENDING and self._fleet.has_turn(session, self._settings.limits)
        step = decide(session, host, progress, status.now(), has_turn)
        last = self._written.get(session.id.uid, -math.inf)
        if statuses.is_news(session.status, step.status) or time.monotonic() > last + _FIGURES_PACE:
            await self._write(session, step.status)
        if step.action is Action.CREATE_HOST:
            await self._create_host(session)
        elif step.action is Action.SALVAGE:
            return await self._salvage(session, host)
        elif host and phase is step.status.phase is Phase.STARTING and not host.running:
            await self._provide(session, host)
        elif step.action is Action.DELETE_SESSION:
            await self._kube.delete_session(session)
        elif host and step.action is Action.STOP_HOST:
            await self._stop(host)
        elif host and step.action is Action.DELETE_HOST:
            await self._delete(host)
        return step.recheck_after

    async def _ask(self, session: Session, host: HostPod) -> Progress | None:
        if not (address := host.reachable_at):
            return None
        try:
            progress = await self._control.progress(address, host.job.session.uid)
            if progress.revision < host.job.revision:
                await self._control.widen(address, host.job)
            requests = session.snapshot_requests
            if progress.phase is Phase.RECORDING and progress.snapshot_requests < requests:
                name = next(it.name for it in host.job.triggers if it.type == "Manual")
                firing = Firing(name=name, id=str(requests), cause="by hand", requests=requests)
                await self._control.fire(address, session.id.uid, firing)
            return progress
        except ControlError as error:
            log.debug("%s", error)
            # A watch that had to start over does not tell of what was deleted meanwhile.
            if status.now() > host.start_deadline and not await self._kube.get_pod(host.name):
                self._lose(host)
            return None

    async def _create_host(self, session: Session) -> None:
        try:
            pod = await self._plan(session, await self._spec(session))
            await self._provide(session, HostPod.read(await self._kube.create_pod(pod)))
        except SpecError as error:
            await self._fail(session, error.reason, str(error))
        except ApiError as error:
            if not error.refused:
                raise
            await self._fail(session, "HostRefused", f"the host pod cannot be created: {error}")

    async def _provide(self, session: Session, host: HostPod) -> None:
        if self._certificates and session.id.uid not in self._provided:
            await self._certificates.provide(host)
            self._provided.add(session.id.uid)

    async def _salvage(self, session: Session, host: HostPod | None) -> float | None:
        if host and not host.gone:
            await self._kube.delete_pod(host.name, at_once=True)
        new = await salvaging.attempt(session, await self._spec(session), self._settings, host)
        await self._write(session, new)
        return None if new.phase.finished else _SALVAGE_RETRY

    async def _spec(self, session: Session) -> Spec:
        """From the API server, since memory could be older than a host that has been."""
        body = await self._kube.get_session(session.id)
        if body is None or body["metadata"]["resourceVersion"] != session.resource_version:
            raise ApiError(409, "the session has changed")
        return Spec.parse(body.get("spec", {}), "spec")

    async def _plan(self, session: Session, spec: Spec) -> Json:
        pods = None
        if selector := spec.target.pod_selector:
            pods = await self._kube.pods_by_node(session.id.namespace, str(selector))
        nodes = await self._kube.node_labels()
        planned = job.make(session.id, spec, self._settings, nodes, pods)
        planned.on_demand_nodes = self._fleet.without_standing_agent(sorted(planned.cluster_nodes))
        return objects.host_pod(planned, self._settings)

    async def _fail(self, session: Session, reason: str, message: str) -> None:
        failure = Progress(phase=Phase.FAILED, reason=reason, message=message)
        await self._write(session, statuses.after(session, failure, None, status.now()))

    async def _write(self, session: Session, new: Status) -> None:
        if new == session.status:
            return
        if new.host_pod:
            new.download = new.download or downloads.grant(session.id, self._settings)
        await self._kube.set_status(session, new)
        self._written[session.id.uid] = time.monotonic()
        if new.phase.finished and not session.status.phase.finished:
            metrics.FINISHED.labels(new.phase, str(bool(new.nodes.problems)).lower()).inc()
        for event in statuses.events(session.status, new):
            name = f"{session.id.namespace}/{session.id.name}"
            log.info("%s: %s: %s", name, *event[1:], extra={"session": name})
            try:
                await self._kube.post_event(session.id, event, status.now())
            except ApiError as error:
                log.warning("cannot post an Event: %s", error)

    async def _sweep(self, host: HostPod) -> float | None:
        """Its session is deleted. The host still uploads what it has, within its grace period."""
        answers = await self._stop(host)
        if not answers and host.is_stranded(status.now()):
            await self._kube.delete_pod(host.name, at_once=True)
        elif not host.deleting:
            await self._delete(host)
        # A process that is still starting misses its SIGTERM, so it is asked until it has ended.
        return _ORPHAN_POLL if host.live and status.now() < host.deadline else None

    async def _stop(self, host: HostPod) -> bool:
        if address := host.reachable_at:
            with contextlib.suppress(ControlError):
                await self._control.stop(address, host.job.session.uid)
                return True
        return False

    async def _delete(self, host: HostPod) -> None:
        if not await self._kube.delete_pod(host.name):
            self._lose(host)

    def _lose(self, host: HostPod) -> None:
        self._fleet.lose(host)
        self._on_host_lost(host)
