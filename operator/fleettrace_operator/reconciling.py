"""The shell around `decide`: it gathers what there is to see, and carries the step out."""

import contextlib
import logging
from collections.abc import Callable

from fleettrace.api import status
from fleettrace.api.base import SpecError
from fleettrace.api.spec import Spec
from fleettrace.api.status import Phase, Status
from fleettrace.control.client import ControlClient, ControlError
from fleettrace.plan import job
from fleettrace.report import Progress
from fleettrace_operator import objects, statuses
from fleettrace_operator.decisions import Action, decide
from fleettrace_operator.feeding import Feeds
from fleettrace_operator.fleet import Fleet
from fleettrace_operator.kube import ApiError, Json, Kube
from fleettrace_operator.pods import HostPod
from fleettrace_operator.sessions import Session
from fleettrace_operator.settings import Settings

log = logging.getLogger(__name__)

_ORPHAN_POLL = 1.0


class Reconciler:
    def __init__(
        self,
        fleet: Fleet,
        kube: Kube,
        control: ControlClient,
        settings: Settings,
        on_host_lost: Callable[[HostPod], None],
    ) -> None:
        self._fleet = fleet
        self._kube = kube
        self._control = control
        self._settings = settings
        self._on_host_lost = on_host_lost
        self._feeds = Feeds(kube, control)

    async def reconcile(self, uid: str) -> float | None:
        session, host = self._fleet.sessions.get(uid), self._fleet.hosts.get(uid)
        if host and host.gone and (session is None or session.status.phase.finished):
            del self._fleet.hosts[uid]
            host = None
        if (
            session
            and session.status.phase is Phase.RECORDING
            and host
            and host.live
            and host.control_address
        ):
            self._feeds.start(host.job, host.control_address)
        else:
            self._feeds.stop(uid)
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

    async def _advance(self, session: Session, host: HostPod | None) -> float | None:
        progress = None
        if host and not session.status.phase.finished:
            said = host.result or await self._ask(host)
            progress = said and self._fleet.explain(said, host.job)
        step = decide(session, host, progress, status.now())
        await self._write(session, step.status)
        if step.action is Action.CREATE_HOST:
            await self._create_host(session)
        elif step.action is Action.DELETE_SESSION:
            await self._kube.delete_session(session)
        elif host and step.action is Action.STOP_HOST:
            await self._stop(host)
        elif host and step.action is Action.DELETE_HOST:
            await self._delete(host)
        return step.recheck_after

    async def _ask(self, host: HostPod) -> Progress | None:
        if not (host.live and host.running and host.control_address):
            return None
        try:
            return await self._control.progress(host.control_address, host.job.session.uid)
        except ControlError as error:
            log.debug("%s", error)
            # A watch that had to start over does not tell of what was deleted meanwhile.
            if status.now() > host.start_deadline and not await self._kube.get_pod(host.name):
                self._lose(host)
            return None

    async def _create_host(self, session: Session) -> None:
        # From the API server and not from memory, which could be older than a host that has been.
        body = await self._kube.get_session(session.id)
        if body is None or body["metadata"]["resourceVersion"] != session.resource_version:
            raise ApiError(409, "the session has changed")
        try:
            await self._kube.create_pod(await self._plan(session, body))
        except SpecError as error:
            await self._fail(session, error.reason, str(error))
        except ApiError as error:
            if not error.refused:
                raise
            await self._fail(session, "HostRefused", f"the host pod cannot be created: {error}")

    async def _plan(self, session: Session, body: Json) -> Json:
        spec = Spec.parse(body.get("spec", {}), "spec")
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
        await self._kube.set_status(session, new)
        for event in statuses.events(session.status, new):
            log.info("%s/%s: %s: %s", session.id.namespace, session.id.name, *event[1:])
            try:
                await self._kube.post_event(session.id, event, status.now())
            except ApiError as error:
                log.warning("cannot post an Event: %s", error)

    async def _sweep(self, host: HostPod) -> float | None:
        """Its session is deleted. The host still uploads what it has, within its grace period."""
        await self._stop(host)
        if not host.deleting:
            await self._delete(host)
        # A process that is still starting misses its SIGTERM, so it is asked until it has ended.
        return _ORPHAN_POLL if host.live and status.now() < host.deadline else None

    async def _stop(self, host: HostPod) -> None:
        if host.live and host.running and host.control_address:
            with contextlib.suppress(ControlError):
                await self._control.stop(host.control_address, host.job.session.uid)

    async def _delete(self, host: HostPod) -> None:
        if not await self._kube.delete_pod(host.name):
            self._lose(host)

    def _lose(self, host: HostPod) -> None:
        self._fleet.lose(host)
        self._on_host_lost(host)
