"""RelayPort at the host: what a relay tells goes into its machine's record."""

from fleettrace.clocks import Sync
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
        self._machine.relay = self
        if self.link:
            self.link.on_resume = self._resumed

    def introduced(self, system_info: SystemInfo) -> None:
        self._machine.system_info = system_info.SerializeToString()

    def synced(self, sync: Sync) -> None:
        sync = self._machine.sync = sync.after(self._machine.sync)
        for tally in self._service.live_tallies(self._machine):
            tally.align(sync)

    def disconnected(self) -> None:
        if self._machine.relay is self:
            self._machine.relay = None
        for tally in self._service.live_tallies(self._machine):
            tally.link_lost = True

    def _resumed(self) -> None:
        for tally in self._service.live_tallies(self._machine):
            tally.link_cuts += 1
