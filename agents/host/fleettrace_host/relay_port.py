"""RelayPort at the host: what a relay tells goes into its machine's record."""

from fleettrace.clocks import Exchange
from fleettrace.ipc.channels import Channel
from fleettrace.ipc.relay_port import RelayPort
from fleettrace.ipc.server import Peer
from fleettrace.wire.relay_pb2 import SystemInfo
from fleettrace_host.service import Service


class Relay(RelayPort):
    def __init__(self, service: Service, channel: Channel, peer: Peer) -> None:
        super().__init__(channel, peer)
        self._service = service
        self._machine = service.machines.of(peer)

    def introduced(self, system_info: SystemInfo) -> None:
        self._machine.system_info = system_info.SerializeToString()

    def exchanged(self, exchange: Exchange) -> None:
        if exchange.beats(self._machine.exchange):
            self._machine.exchange = exchange

    def disconnected(self) -> None:
        self._service.lose_relay(self._machine)
