"""The serving end of RelayPort: a relay describes its machine, and has its clocks read."""

import abc

from fleettrace import clocks
from fleettrace.clocks import Exchange, Reading
from fleettrace.ipc.channels import Channel
from fleettrace.ipc.framing import ProtocolError
from fleettrace.ipc.server import Call, Peer, Port, method
from fleettrace.wire import relay_pb2 as wire

SERVICE = "RelayPort"

_MAX_SYSTEM_INFO = 4 << 10
_MAX_CLOCKS = 16
_MAX_READING = 1 << 62


class RelayPort(Port, abc.ABC):
    def __init__(self, channel: Channel, peer: Peer) -> None:
        super().__init__(channel, peer)
        self._ping: Reading | None = None

    @abc.abstractmethod
    def introduced(self, system_info: wire.SystemInfo) -> None: ...

    @abc.abstractmethod
    def exchanged(self, exchange: Exchange) -> None: ...

    @method("InitRelay", wire.Introduction)
    def _introduce(self, introduction: wire.Introduction, call: Call) -> None:
        if (size := introduction.system_info.ByteSize()) > _MAX_SYSTEM_INFO:
            raise ProtocolError(f"a SystemInfo of {size} bytes is too large")
        self.introduced(introduction.system_info)
        call.reply()

    @method("SyncClock", wire.ClockReading)
    def _sync_clock(self, message: wire.ClockReading, call: Call) -> None:
        own = clocks.snapshot()
        call.reply()
        theirs = message.clocks[:_MAX_CLOCKS]
        remote = {it.clock_id: it.timestamp for it in theirs if it.timestamp < _MAX_READING}
        if clocks.BOOTTIME not in remote:
            return
        if message.phase == wire.ClockReading.PING:
            self._ping = Reading(remote, own)
        elif self._ping:
            error = min(message.error_ns, _MAX_READING)
            self.exchanged(Exchange(self._ping, Reading(remote, own), error))
            self._ping = None
