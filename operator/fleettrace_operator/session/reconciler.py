"""Reconciling one session: a driver runs it until it has finished, and then it is cleaned up."""

from collections.abc import Callable

from fleettrace.api import status
from fleettrace_operator.context import Context
from fleettrace_operator.kube import sessions
from fleettrace_operator.kube.client import ApiError
from fleettrace_operator.session import status_builder
from fleettrace_operator.session.bundled_store import BundledStore
from fleettrace_operator.session.concurrency import Concurrency
from fleettrace_operator.session.driver import Driver
from fleettrace_operator.session.hosts import Hosts
from fleettrace_operator.state.host import HostPod
from fleettrace_operator.state.session import Session

_ORPHAN_POLL = 1.0


class Reconciler:
    def __init__(self, context: Context, on_missing: Callable[[Session | HostPod], None]) -> None:
        """`on_missing` is told of an object that the cache has, but the API server does not."""
        self._context = context
        self._on_missing = on_missing
        self._concurrency = Concurrency(context.cache, context.settings.limits)
        self._hosts = Hosts(context, on_missing)
        self._bundled_store = BundledStore(context.kube, context.settings)
        self._drivers: dict[str, Driver] = {}

    async def reconcile(self, uid: str) -> float | None:
        """Returns the seconds until it should run again by itself, or None."""
        session = self._context.cache.session(uid)
        if session is None or session.status.phase.finished:
            self._context.cache.release_hosts(uid)
            self._drivers.pop(uid, None)
        if session is None:
            delays = [await self._end_orphan(it) for it in self._context.cache.hosts_of(uid)]
            return min(filter(None, delays), default=None)
        try:
            if session.status.phase.finished:
                return await self._clean_up(session)
            if uid not in self._drivers:
                self._drivers[uid] = Driver(self._context, self._hosts, self._bundled_store)
            return await self._drivers[uid].advance(session, self._concurrency.why_queued(session))
        except ApiError as error:
            # A conflict means that a newer version is on its way, and that will be reconciled.
            if error.code not in (404, 409):
                raise
            if await sessions.get(self._context.kube, session.id) is None:
                self._on_missing(session)
            return 1.0

    async def _clean_up(self, session: Session) -> float | None:
        """Delete a finished session's host pods, and the session when its time has come."""
        if (current := status_builder.for_current_generation(session)) != session.status:
            session = await sessions.set_status(self._context.kube, session, current)
        for host in self._context.cache.hosts_of(session.id.uid):
            if not (host.deleting or host.gone):
                await self._hosts.delete(host)
        if (left := session.seconds_to_live(status.now())) > 0:
            return left
        if not await sessions.delete(self._context.kube, session):
            self._on_missing(session)
        return None

    async def _end_orphan(self, host: HostPod) -> float | None:
        """Stop a host whose session is deleted. It uploads what it has, within its grace period."""
        is_lost = not await self._hosts.stop(host) and host.is_on_lost_node(status.now())
        if is_lost or not host.deleting:
            await self._hosts.delete(host, at_once=is_lost)
        # A process that is still starting misses its SIGTERM, so it is asked until it has ended.
        return _ORPHAN_POLL if host.live and status.now() < host.deadline else None
