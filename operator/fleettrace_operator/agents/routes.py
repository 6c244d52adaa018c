"""Giving each agent its routes: the host pods that its node's relay should send to."""

from collections import defaultdict
from dataclasses import replace
from datetime import datetime, timedelta
from typing import NamedTuple

from fleettrace.api import status
from fleettrace_common.control.client import ControlError
from fleettrace_common.control.routes import OUTSIDE, Route
from fleettrace_common.plan.job import Job
from fleettrace_operator.context import Context
from fleettrace_operator.state.cache import Cache


class _Sent(NamedTuple):
    restarts: int
    routes: frozenset[tuple[str, str, frozenset[str] | None]]
    leases: frozenset[str]


def routes_for(cache: Cache, node: str, now: datetime) -> list[Route]:
    return [
        Route(
            host.job.session.uid,
            host.relay_address,
            (host.recording_deadline - now).total_seconds(),
            _pods(cache, host.job, node),
            machines=frozenset(host.job.external_nodes) if node == OUTSIDE else None,
        )
        for host in cache.live_hosts()
        if host.relay_address and now < host.recording_deadline and host.needs(node)
    ]


def _pods(cache: Cache, job: Job, node: str) -> frozenset[str] | None:
    """The pods whose producers the host may record. A profiler leaves out other pods itself."""
    if job.pods is None:
        return None
    profilers = cache.profilers_on(node) if node in job.profiled_nodes else []
    return frozenset([*job.pods.get(node, ()), *(it.uid for it in profilers)])


class Router:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._sent: defaultdict[str, dict[str, _Sent]] = defaultdict(dict)
        """The routes that each agent has, by node and then by the pod's uid."""
        self._leases: frozenset[str] = frozenset()
        """The sessions whose histories the relays hold on to, even without a route."""

    def update_lease(self, uid: str) -> list[str]:
        """Note whether this session still has a history. Returns the nodes that must be told."""
        session = self._context.cache.session(uid)
        if session and session.has_history:
            self._leases |= {uid}
        elif uid in self._leases:
            self._leases -= {uid}
            return list(self._sent)
        return []

    async def reconcile(self, node: str) -> None:
        routes = routes_for(self._context.cache, node, status.now())
        wanted = frozenset((route.id, route.address, route.pods) for route in routes)
        before = self._sent.pop(node, {})
        leases = frozenset(it.id.uid for it in self._context.cache.sessions() if it.has_history)
        failure = None
        for agent in self._context.cache.agents_on(node):
            if agent.control_address is None:
                continue
            try:
                if before.get(agent.uid) != (sent := _Sent(agent.restarts, wanted, leases)):
                    await self._context.control.set_routes(
                        agent.control_address, [self._certified(it, node) for it in routes], leases
                    )
                self._sent[node][agent.uid] = sent
            except ControlError as error:
                # An old route expires by itself, so an empty list is not worth a retry.
                failure = error if routes else failure
        if failure:
            raise failure

    def _certified(self, route: Route, node: str) -> Route:
        if not (certificates := self._context.certificates):
            return route
        until = status.now() + timedelta(seconds=route.ttl_seconds)
        return replace(route, credentials=certificates.for_relay(route.id, node, until))
