"""RelayPort: a relay describes its machine, and reads its clocks against the host's."""

from fleettrace import clocks
from fleettrace.ipc.channels import Channel
from fleettrace.ipc.framing import ProtocolError
from fleettrace.ipc.server import Call, Peer, Port, method
from fleettrace.messages import TracePacket
from fleettrace.wire import relay_pb2 as wire
from fleettrace_host.machines import Exchange, Reading
from fleettrace_host.service import Service

_MAX_SYSTEM_INFO = 4 << 10
_MAX_CLOCKS = 16


class RelayPort(Port):
    def __init__(self, service: Service, channel: Channel, peer: Peer) -> None:
        super().__init__(channel, peer)
        self._service = service
        self._machine = service.machines.of(peer)
        self._ping: Reading | None = None

    def disconnected(self) -> None:
        self._service.lose_relay(self._machine)

    @method("InitRelay", wire.Introduction)
    def _introduce(self, introduction: wire.Introduction, call: Call) -> None:
        described = introduction.system_info.SerializeToString()
        if len(described) > _MAX_SYSTEM_INFO:
            raise ProtocolError(f"a SystemInfo of {len(described)} bytes is too large")
        # Parsed in full now, so that a malformed one costs this connection and not a trace.
        TracePacket().system_info.ParseFromString(described)
        self._machine.system_info = described
        call.reply()

    @method("SyncClock", wire.ClockReading)
    def _sync_clock(self, message: wire.ClockReading, call: Call) -> None:
        own = clocks.snapshot()
        call.reply()
        reading = Reading({it.clock_id: it.timestamp for it in message.clocks[:_MAX_CLOCKS]}, own)
        if clocks.BOOTTIME not in reading.remote:
            return
        if message.phase == wire.ClockReading.PING:
            self._ping = reading
        elif self._ping:
            self._machine.consider(Exchange(self._ping, reading))
            self._ping = None
