"""The relay's two registers, producers and routes, kept introduced to each other."""

import asyncio
import logging
from collections.abc import Iterable

from fleettrace.control.routes import Route
from fleettrace_relay.hosts import Host
from fleettrace_relay.producers import Producer

log = logging.getLogger(__name__)


class Relay:
    def __init__(self, fixed_address: str | None) -> None:
        self.producers: set[Producer] = set()
        self.routes: dict[str, Host] = {}
        self._fixed = [Host(fixed_address, self.producers)] if fixed_address else []
        self._expiries: dict[str, asyncio.TimerHandle] = {}

    def add_producer(self, producer: Producer) -> None:
        log.info("producer %r connected (pid %d)", producer.name, producer.peer.pid)
        self.producers.add(producer)
        for host in (*self._fixed, *self.routes.values()):
            host.lend(producer)

    def remove_producer(self, producer: Producer) -> None:
        log.info("producer %r left: %s", producer.name, producer.channel.close_reason)
        self.producers.remove(producer)

    def set_routes(self, routes: Iterable[Route]) -> None:
        """Keep exactly these, besides the fixed one. One that is unchanged is not disturbed."""
        wanted = {route.id: route for route in routes}
        for route_id, host in list(self.routes.items()):
            if route_id not in wanted or wanted[route_id].address != host.address:
                self._remove(route_id)
        for route in wanted.values():
            if route.id in self.routes:
                self._expiries[route.id].cancel()
            else:
                log.info("route %r leads to %s", route.id, route.address)
                self.routes[route.id] = Host(route.address, self.producers)
            self._expiries[route.id] = asyncio.get_running_loop().call_later(
                route.ttl_seconds, self._remove, route.id
            )

    def close(self) -> None:
        self.set_routes([])
        for host in self._fixed:
            host.close()

    def _remove(self, route_id: str) -> None:
        log.info("route %r is over", route_id)
        self._expiries.pop(route_id).cancel()
        self.routes.pop(route_id).close()
