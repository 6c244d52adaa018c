"""The routes that the relay has been given, which each of its machines follows."""

import asyncio
import logging
from collections.abc import Iterable

from fleettrace.control.routes import Route
from fleettrace_relay.machines import Machine

log = logging.getLogger(__name__)

_FIXED = "PERFETTO_RELAY_SOCK_NAME"


class Routing:
    def __init__(self, fixed_address: str | None = None) -> None:
        self.machines: set[Machine] = set()
        self.addresses: dict[str, str] = {}
        """By route id."""
        self._fixed = {_FIXED: fixed_address} if fixed_address else {}
        self._expiries: list[asyncio.TimerHandle] = []

    def add(self, machine: Machine) -> None:
        self.machines.add(machine)
        machine.follow(self.addresses | self._fixed)

    def remove(self, machine: Machine) -> None:
        self.machines.discard(machine)
        machine.follow({})

    def set_routes(self, routes: Iterable[Route]) -> None:
        """Keep exactly these, besides the fixed one."""
        for expiry in self._expiries:
            expiry.cancel()
        wanted = {route.id: route for route in routes}
        later = asyncio.get_running_loop().call_later
        self._expiries = [later(it.ttl_seconds, self._expire, it.id) for it in wanted.values()]
        self._change({route.id: route.address for route in wanted.values()})

    def close(self) -> None:
        self._fixed = {}
        self.set_routes([])

    def _expire(self, route_id: str) -> None:
        self._change({key: it for key, it in self.addresses.items() if key != route_id})

    def _change(self, addresses: dict[str, str]) -> None:
        if addresses != self.addresses:
            log.info("routes: %s", addresses)
        self.addresses = addresses
        for machine in self.machines:
            machine.follow(addresses | self._fixed)
