"""A machine that the relay speaks for: its own, or in a gateway each guest's."""

from __future__ import annotations

import logging
import os
from collections.abc import Mapping
from typing import Self

from fleettrace import clocks, machine
from fleettrace.clocks import Exchange
from fleettrace.control.routes import Route
from fleettrace.ipc.server import Peer
from fleettrace.wire import relay_pb2
from fleettrace_relay.hosts import Host
from fleettrace_relay.producers import Producer

log = logging.getLogger(__name__)


class Machine:
    def __init__(self, identity: Peer, system_info: relay_pb2.SystemInfo) -> None:
        self.identity = identity
        self.system_info = system_info
        self.exchange: Exchange | None = None
        """How a guest's clocks stand to this process's."""
        self.relays = 0
        """How many connections a guest's own relay has open."""
        self.producers: set[Producer] = set()
        self.hosts: dict[str, Host] = {}
        """By route id."""

    @classmethod
    def own(cls) -> Self:
        identity = Peer(os.getpid(), os.geteuid(), machine.id_hint(), machine.name())
        return cls(identity, machine.system_info(machine.name()))

    def read_clocks(self) -> relay_pb2.ClockReading:
        reading, now = relay_pb2.ClockReading(), clocks.snapshot()
        if self.exchange:
            reading.error_ns, now = (
                min(self.exchange.error, 1 << 62),
                self.exchange.remote_clocks(now),
            )
        for clock_id, timestamp in now.items():
            reading.clocks.add(clock_id=clock_id, timestamp=timestamp)
        return reading

    def follow(self, routes: Mapping[str, Route]) -> None:
        """Keep exactly these hosts. One whose address and pods are unchanged is not disturbed."""
        for route_id, host in list(self.hosts.items()):
            route = routes.get(route_id)
            if not route or (route.address, route.pods) != (host.address, host.pods):
                self.hosts.pop(route_id).close()
        for route_id, route in routes.items():
            if route_id not in self.hosts:
                self.hosts[route_id] = Host(route.address, route.pods, self)

    def add_producer(self, producer: Producer) -> None:
        log.info("producer %r connected (pid %d)", producer.name, producer.peer.pid)
        self.producers.add(producer)
        for host in self.hosts.values():
            host.lend(producer)

    def remove_producer(self, producer: Producer) -> None:
        log.info("producer %r left: %s", producer.name, producer.channel.close_reason)
        self.producers.remove(producer)

    def trigger(self, producer: Producer, names: list[str]) -> None:
        if not [host for host in self.hosts.values() if host.trigger(producer, names)]:
            log.info("no host takes the triggers %s of %r", names, producer.name)
