"""The host's RelayPort, which stores a relay's system information and clock measurements.

It also counts the cuts and the loss of the relay's link. Chunks do not come this way: a relay
forwards them to ProducerPort.
"""

from fleettrace_common.ipc import relay_port
from fleettrace_common.ipc.channels import Channel
from fleettrace_common.ipc.server import Peer
from fleettrace_common.timing.clocks import Sync
from fleettrace_common.wire.relay_pb2 import SystemInfo
from fleettrace_host.machines import trace_clock
from fleettrace_host.service.service import Service


class RelayPort(relay_port.RelayPort):
    def __init__(self, service: Service, channel: Channel, peer: Peer) -> None:
        super().__init__(channel, peer)
        self._service = service
        self._machine = service.machines.of(peer)
        self._machine.relay = self
        if self._machine.keeps:  # The relay before did, and this one has yet to say so.
            self._machine.keeps = False
            for machine_stats in service.live_machine_stats(self._machine):
                machine_stats.whole_since = trace_clock.now()
        if self.link:
            self.link.on_resume = self._resumed

    def introduced(self, system_info: SystemInfo) -> None:
        self._machine.system_info = system_info.SerializeToString()

    def synced(self, sync: Sync) -> None:
        self._machine.sync = sync
        if self._machine.on_sync:
            self._machine.on_sync(sync)
        for machine_stats in self._service.live_machine_stats(self._machine):
            machine_stats.add_measurement(sync)

    def disconnected(self) -> None:
        if self._machine.relay is self:
            self._machine.relay = None
        for machine_stats in self._service.live_machine_stats(self._machine):
            machine_stats.link_lost = True

    def _resumed(self) -> None:
        for machine_stats in self._service.live_machine_stats(self._machine):
            machine_stats.link_cuts += 1
