"""Keeps the routes that the relay has been given, and applies them to each of its machines."""

import asyncio
import logging
import math
from collections.abc import Iterable
from functools import partial

from fleettrace_common.control.routes import Route
from fleettrace_relay import metrics
from fleettrace_relay.dialer import DEFAULT_QUEUE
from fleettrace_relay.host import Host
from fleettrace_relay.machine import Machine

log = logging.getLogger(__name__)

_FIXED = "PERFETTO_RELAY_SOCK_NAME"


class RouteTable:
    def __init__(self, fixed_address: str | None = None, queue: int = DEFAULT_QUEUE) -> None:
        self._queue = queue
        self.machines: set[Machine] = set()
        self.routes: dict[str, Route] = {}
        """The routes that were set through the control API, by route id."""
        self._fixed = {_FIXED: Route(_FIXED, fixed_address, math.inf)} if fixed_address else {}
        self._leases: frozenset[str] = frozenset()
        self._expiries: list[asyncio.TimerHandle] = []
        metrics.PRODUCERS.set_function(lambda: sum(len(it.producers) for it in self.machines))
        metrics.QUEUED.set_function(lambda: sum(it.backlog for it in self._hosts))
        for state, connected in (("connected", True), ("waiting", False)):
            metrics.ROUTES.labels(state).set_function(partial(self._count_hosts, connected))

    @property
    def _hosts(self) -> list[Host]:
        return [host for machine in self.machines for host in machine.hosts.values()]

    def _count_hosts(self, connected: bool) -> int:
        return sum(it.connected == connected for it in self._hosts)

    def add(self, machine: Machine) -> None:
        self.machines.add(machine)
        machine.set_routes(self.routes | self._fixed, self._queue)

    def remove(self, machine: Machine) -> None:
        self.machines.discard(machine)
        machine.set_routes({}, self._queue)

    def set_routes(self, routes: Iterable[Route], leases: Iterable[str] = ()) -> None:
        """Replace all routes, except the fixed one from PERFETTO_RELAY_SOCK_NAME.

        `leases` has the ids of the routes whose histories stay while they have no host.
        """
        self._leases = frozenset(leases)
        for expiry in self._expiries:
            expiry.cancel()
        wanted = {route.id: route for route in routes}
        later = asyncio.get_running_loop().call_later
        self._expiries = [later(it.ttl_seconds, self._expire, it.id) for it in wanted.values()]
        self._change(wanted)

    def close(self) -> None:
        self._fixed = {}
        self.set_routes([])

    def _expire(self, route_id: str) -> None:
        self._change({key: it for key, it in self.routes.items() if key != route_id})

    def _change(self, routes: dict[str, Route]) -> None:
        if routes.keys() != self.routes.keys():
            log.info("routes: %s", {key: it.address for key, it in routes.items()})
        self.routes = routes
        for machine in self.machines:
            machine.set_routes(routes | self._fixed, self._queue, self._leases)
