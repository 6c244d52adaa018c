"""The serving end of RelayPort: a relay describes its machine, and has its clocks read."""

import abc
import asyncio

from fleettrace import clocks, waiting
from fleettrace.clocks import BOOTTIME, Bounds, Snapshot, Sync
from fleettrace.ipc.channels import Channel
from fleettrace.ipc.framing import ProtocolError
from fleettrace.ipc.link import Stream
from fleettrace.ipc.server import Call, Peer, Port, method
from fleettrace.wire import relay_pb2 as wire

SERVICE = "RelayPort"

_MAX_SYSTEM_INFO = 4 << 10
_MAX_CLOCKS = 16
_MAX_READING = 1 << 61
_FIRST_MEASURING = 0.9
_LATER_MEASURING = 0.1
"""Seconds. The later ones only watch for drift, and a host can have thousands of relays."""


class RelayPort(Port, abc.ABC):
    def __init__(self, channel: Channel, peer: Peer) -> None:
        super().__init__(channel, peer)
        self.link = channel.link if isinstance(channel, Stream) else None
        self._ping: tuple[int, int] | None = None
        """The remote boot clock as a PING was sent, and this one as it arrived."""
        self._reading: wire.ClockReading | None = None
        self._measuring: asyncio.Task[None] | None = None

    @abc.abstractmethod
    def introduced(self, system_info: wire.SystemInfo) -> None: ...

    @abc.abstractmethod
    def synced(self, sync: Sync) -> None: ...

    async def measure(self, budget: float = _LATER_MEASURING, *, insist: bool = False) -> bool:
        """Only over a link can this side do so whenever it likes."""
        if not (self.link and (reading := self._reading)):
            return False
        found = await self.link.pinger.measure(budget, insist=insist)
        if found and abs(found.offset + reading.skew_ns) < _MAX_READING:
            self._conclude(found, reading, reading.skew_ns)
        return found is not None

    @method("InitRelay", wire.Introduction)
    def _introduce(self, introduction: wire.Introduction, call: Call) -> None:
        if (size := introduction.system_info.ByteSize()) > _MAX_SYSTEM_INFO:
            raise ProtocolError(f"a SystemInfo of {size} bytes is too large")
        self.introduced(introduction.system_info)
        call.reply()

    @method("SyncClock", wire.ClockReading)
    def _sync_clock(self, reading: wire.ClockReading, call: Call) -> None:
        arrived = clocks.now()
        call.reply()
        if (sent := _snapshot(reading).get(BOOTTIME)) is None:
            return
        if reading.phase == wire.ClockReading.PING:
            self._ping = (sent, arrived)
        elif self._ping:
            (ping_sent, ping_arrived), self._ping = self._ping, None
            low = max(ping_sent - ping_arrived, sent - arrived)
            self._conclude(Bounds(low, sent - ping_arrived), reading)

    @method("MeasureClock", wire.ClockReading)
    def _measure_clock(self, reading: wire.ClockReading, call: Call) -> None:
        async def answer() -> None:
            if await self.measure(budget, insist=True):
                call.reply()
            else:
                call.reject()

        if BOOTTIME not in _snapshot(reading) or (self._measuring and not self._measuring.done()):
            call.reject()
            return
        budget = _LATER_MEASURING if self._reading else _FIRST_MEASURING
        self._reading = reading
        self._measuring = waiting.spawn(answer())

    def _conclude(self, found: Bounds, reading: wire.ClockReading, skew: int = 0) -> None:
        bounds = found.moved(skew, min(reading.error_ns, _MAX_READING))
        self.synced(Sync.of(bounds, _snapshot(reading), clocks.snapshot()))


def _snapshot(reading: wire.ClockReading) -> Snapshot:
    theirs = reading.clocks[:_MAX_CLOCKS]
    return {it.clock_id: it.timestamp for it in theirs if it.timestamp < _MAX_READING}
