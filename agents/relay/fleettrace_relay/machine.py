"""A machine whose producers the relay forwards: its own, or in a gateway an external one."""

import asyncio
import itertools
import logging
import os
from collections.abc import Collection, Mapping
from typing import Self

from fleettrace_common.control.routes import Route
from fleettrace_common.ipc.producer_port import Quota
from fleettrace_common.ipc.server import Peer
from fleettrace_common.linux import machine
from fleettrace_common.timing import clocks
from fleettrace_common.timing.clocks import Sync
from fleettrace_common.wire import relay_pb2
from fleettrace_common.wire.history_pb2 import HistoryTerms
from fleettrace_common.wire.producer_pb2 import Commit
from fleettrace_relay.history import Room
from fleettrace_relay.host import Host
from fleettrace_relay.keeper import Keeper
from fleettrace_relay.producer_port import Producer

log = logging.getLogger(__name__)


class Machine:
    def __init__(
        self, identity: Peer, system_info: relay_pb2.SystemInfo, room: Room | None = None
    ) -> None:
        """Without `room` for histories, the machine streams to every host."""
        self.identity = identity
        self.system_info = system_info
        self.sync: Sync | None = None
        """For an external machine, the newest measurement of its clocks against this process's."""
        self.relays = 0
        """For an external machine, how many connections its own relay has open."""
        self.quota = Quota()
        self.producers: set[Producer] = set()
        self.hosts: dict[str, Host] = {}
        """The host of each route, by route id."""
        self._room = room
        self._keepers: dict[str, Keeper] = {}

    @classmethod
    def own(cls, room: Room | None = None) -> Self:
        identity = Peer(os.getpid(), os.geteuid(), machine.id_hint(), machine.name())
        return cls(identity, machine.system_info(machine.name()), room)

    @property
    def can_keep(self) -> bool:
        return self._room is not None

    def keep(self, route_id: str, terms: HistoryTerms | None) -> Keeper | None:
        """Return the keeper of this route's history, or a new one for another session."""
        known = self._keepers.get(route_id)
        if known and not (terms and terms.session == known.terms.session):
            self._keepers.pop(route_id).close()
        if terms and self._room and route_id not in self._keepers:
            self._keepers[route_id] = Keeper(terms, self._room)
        return self._keepers.get(route_id)

    def read_clocks(self) -> relay_pb2.ClockReading:
        reading, now = relay_pb2.ClockReading(), clocks.snapshot()
        if self.sync:
            bounds = self.sync.bounds_at(now[clocks.BOOTTIME])
            reading.skew_ns, reading.error_ns = bounds.offset, bounds.error
            reading.skew_rate, reading.skew_rate_error = self.sync.rate, self.sync.rate_error
            now = Sync.of(bounds, self.sync.remote, now).remote
        for clock_id, timestamp in now.items():
            reading.clocks.add(clock_id=clock_id, timestamp=timestamp)
        return reading

    def set_routes(
        self, routes: Mapping[str, Route], queue: int, leases: Collection[str] = ()
    ) -> None:
        """Keep a Host for exactly these routes. One whose address is unchanged stays connected.

        A history goes with its route, unless its id is among the `leases`.
        """
        for route_id in self._keepers.keys() - {*routes, *leases}:
            self._keepers.pop(route_id).close()
        name = self.identity.machine_name
        routes = {
            key: it for key, it in routes.items() if it.machines is None or name in it.machines
        }
        for route_id, host in list(self.hosts.items()):
            if route_id not in routes or routes[route_id].address != host.address:
                self.hosts.pop(route_id).close()
        for route_id, route in routes.items():
            if route_id in self.hosts:
                self.hosts[route_id].update(route)
            else:
                self.hosts[route_id] = Host(route, self, queue)

    def add_producer(self, producer: Producer) -> None:
        log.info("producer %r connected (pid %d)", producer.name, producer.peer.pid)
        self.producers.add(producer)
        for host in self.hosts.values():
            host.update_forwarding(producer)

    def remove_producer(self, producer: Producer) -> None:
        log.info("producer %r left: %s", producer.name, producer.channel.close_reason)
        self.producers.remove(producer)
        for keeper in self._keepers.values():
            keeper.drop(producer)

    async def sync_hosts(self, producer: Producer) -> None:
        await asyncio.gather(*(host.sync(producer) for host in self.hosts.values()))

    def trigger(self, producer: Producer, names: list[str]) -> None:
        keepers = [it for it in self._keepers.values() if it.may_record(producer)]
        for keeper, name in itertools.product(keepers, names):
            keeper.fire(Commit.Firing(name=name, cause=producer.name, pod_uid=producer.pod))
        hosts = (it for route_id, it in self.hosts.items() if route_id not in self._keepers)
        if not ([it for it in hosts if it.trigger(producer, names)] or keepers):
            log.info("no host takes the triggers %s of %r", names, producer.name)
