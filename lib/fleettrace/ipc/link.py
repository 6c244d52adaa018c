"""The link: many IPC streams between one relay and one host, which outlive their connection.

Every message is a record: a kind, a number and, for DATA, one ordinary frame. The link knows
nothing of what the frames mean.

Records about streams are numbered, by counting them. Each side keeps those that it sends until the
other acknowledges them, so on a new connection both go on exactly where the other stopped
receiving. The rest belong to one connection, and do not wait in line. An acknowledgement goes
out every second, and doubles as the heartbeat.
"""

import asyncio
import enum
import itertools
import struct
import time
from collections import deque
from collections.abc import Callable

from fleettrace import clocks, waiting
from fleettrace.ipc.channels import MAX_BACKLOG, Channel, SocketChannel
from fleettrace.ipc.framing import MAX_FRAME, ProtocolError
from fleettrace.ipc.pinging import Pinger

MAX_STREAMS = 2048

_RECORD = struct.Struct("<Bq")
_PREFIXED = struct.Struct("<IBq")
_RECORD_COST = 64
"""What Python spends on keeping a record, beyond its bytes."""
_ACKNOWLEDGE_AFTER = 512 << 10
_TICK = 1.0
_OVERDUE = 1.5
_DEAD_TICKS = 3


class _Kind(enum.IntEnum):
    """What the number is: a stream's id, an echo's token, a count of records, a time."""

    OPEN = 1
    DATA = 2
    CLOSE = 3
    CALL = 4
    ECHO = 5
    # These are not numbered.
    ACKNOWLEDGE = 6
    PING = 7
    PONG = 8
    GOODBYE = 9


_DATA, _ACKNOWLEDGE, _PING, _PONG = map(
    int, (_Kind.DATA, _Kind.ACKNOWLEDGE, _Kind.PING, _Kind.PONG)
)


class Link:
    """Only the relay opens streams; the host passes `accept` to be given them."""

    def __init__(self, accept: Callable[[Channel], object] | None = None) -> None:
        self.carrier: SocketChannel | None = None
        self.cut = asyncio.Event()
        """Set while there is no carrier."""
        self.closed = asyncio.Event()
        self.close_reason = ""
        self.connections = 0
        self.received = 0
        """Numbered records."""
        self.backlog = 0
        """The memory in records that are not acknowledged yet."""
        self.max_backlog = MAX_BACKLOG
        self.on_silence: Callable[[float], None] = lambda seconds: None
        """Called each second while the other side is overdue."""
        self.on_resume: Callable[[], None] = lambda: None
        self.on_close: Callable[[], None] = lambda: None
        self.pinger = Pinger(self._ping)
        self._accept = accept
        self._streams: dict[int, Stream] = {}
        self._numbers = itertools.count(1)
        self._calls: dict[int, asyncio.Event] = {}
        self._unsent: deque[bytes] = deque()
        self._unacknowledged: deque[bytes] = deque()
        self._acknowledged = 0
        self._owed = 0
        """Bytes received since the last acknowledgement."""
        self._heard = time.monotonic()
        self._silent_ticks = 0
        self._timer: asyncio.TimerHandle | None = None
        self.cut.set()

    @property
    def silence(self) -> float:
        seconds = time.monotonic() - self._heard
        return seconds if seconds > _OVERDUE or self.carrier is None else 0.0

    def attach(self, carrier: SocketChannel, peer_received: int) -> None:
        """Go on over this connection. Raises ProtocolError if the count cannot be right."""
        self._acknowledge(peer_received)
        self._unsent.extendleft(reversed(self._unacknowledged))
        self._unacknowledged.clear()
        if self.carrier:
            self.carrier.close("a newer connection has taken over")
        self.carrier = carrier
        self.cut.clear()
        self.connections += 1
        self._heard, self._silent_ticks = time.monotonic(), 0
        carrier.decoder.limit = MAX_FRAME + _RECORD.size
        carrier.on_message = self._receive
        carrier.on_drained = self._pump
        carrier.when_closed(self._detach)
        self._timer = self._timer or asyncio.get_running_loop().call_later(_TICK, self._tick)
        self.on_resume()
        self.pinger.restart()
        self._pump()

    def open(self) -> Channel:
        if self.closed.is_set():
            raise ConnectionError(self.close_reason)
        stream = self._add(next(self._numbers))
        self.send(_Kind.OPEN, stream.id)
        return stream

    def close(self, reason: str) -> None:
        """For good."""
        if self.closed.is_set():
            return
        self.close_reason = reason
        self.closed.set()
        self._tell(_Kind.GOODBYE, 0)
        if self.carrier:
            self.carrier.close(reason)
        if self._timer:
            self._timer.cancel()
        self._unsent.clear()
        self._unacknowledged.clear()
        for stream in list(self._streams.values()):
            stream.close(reason)
        self.on_close()

    def send(self, kind: int, number: int, frame: bytes = b"") -> None:
        if self.closed.is_set():
            return
        record = _PREFIXED.pack(_RECORD.size + len(frame), kind, number) + frame
        self._unsent.append(record)
        self.backlog += len(record) + _RECORD_COST
        if self.backlog > self.max_backlog:
            self.close(f"the peer has left {self.backlog} bytes unacknowledged")
        else:
            self._pump()

    async def caught_up(self, patience: float) -> None:
        """Wait for an echo, which stands in line both ways."""
        if (left := patience - self.silence) > 0:
            token = next(self._numbers)
            self._calls[token] = asyncio.Event()
            try:
                self.send(_Kind.CALL, token)
                await waiting.any_of(self._calls[token], self.closed, timeout=left)
            finally:
                del self._calls[token]

    def forget(self, stream_id: int) -> None:
        if self._streams.pop(stream_id, None):
            self.send(_Kind.CLOSE, stream_id)

    def _pump(self) -> None:
        carrier = self.carrier
        while self._unsent and carrier and not carrier.backlog:
            self._unacknowledged.append(record := self._unsent.popleft())
            carrier.send_prefixed(record)

    def _tell(self, kind: int, number: int) -> None:
        if self.carrier:
            self.carrier.send_prefixed(_PREFIXED.pack(_RECORD.size, kind, number))

    def _ping(self, now: int) -> None:
        self._tell(_PING, now)
        if self.carrier:
            self.carrier.hurry()

    def _acknowledge(self, count: int) -> None:
        if not 0 <= count - self._acknowledged <= len(self._unacknowledged):
            raise ProtocolError(f"the peer claims {count} link records, which cannot be")
        for _ in range(count - self._acknowledged):
            self.backlog -= len(self._unacknowledged.popleft()) + _RECORD_COST
        self._acknowledged = count

    def _tick(self) -> None:
        """Ticks are counted and not seconds, so that this side's own pause is not the other's."""
        self._timer = asyncio.get_running_loop().call_later(_TICK, self._tick)
        self._silent_ticks += 1
        if self.carrier and self._silent_ticks > _DEAD_TICKS:
            self.carrier.close("it has gone silent")
        self._owed = 0
        self._tell(_ACKNOWLEDGE, self.received)
        if self._silent_ticks > 1 and (seconds := self.silence):
            self.on_silence(seconds)

    def _detach(self, carrier: SocketChannel) -> None:
        if carrier is self.carrier:
            self.carrier = None
            self.cut.set()

    def _add(self, stream_id: int) -> "Stream":
        stream = self._streams[stream_id] = Stream(self, stream_id)
        stream.identity = self.carrier.identity if self.carrier else None
        return stream

    def _receive(self, record: bytes) -> None:
        if len(record) < _RECORD.size:
            raise ProtocolError("a link record is cut short")
        kind, number = _RECORD.unpack_from(record)
        if kind in (_PING, _PONG):
            now = clocks.now()
            if kind == _PING:
                self._tell(_PONG, now)
            else:
                self.pinger.answered(number, now)
            return
        self._heard, self._silent_ticks = time.monotonic(), 0
        if kind < _ACKNOWLEDGE:
            self.received += 1
            self._owed += len(record) + _RECORD_COST
            if self._owed > _ACKNOWLEDGE_AFTER:
                self._owed = 0
                self._tell(_ACKNOWLEDGE, self.received)
        if kind != _DATA:
            self._obey(kind, number)
        # A record for an unknown stream has crossed this side's CLOSE.
        elif stream := self._streams.get(number):
            stream.deliver(record[_RECORD.size :])

    def _obey(self, kind: int, number: int) -> None:
        match kind:
            case _Kind.ACKNOWLEDGE:
                self._acknowledge(number)
            case _Kind.OPEN if self._accept and number not in self._streams:
                if len(self._streams) < MAX_STREAMS:
                    self._accept(self._add(number))
                else:
                    self.send(_Kind.CLOSE, number)
            case _Kind.CLOSE:
                if stream := self._streams.pop(number, None):
                    stream.close("the peer closed the stream")
            case _Kind.CALL:
                self.send(_Kind.ECHO, number)
            case _Kind.ECHO:
                if echoed := self._calls.get(number):
                    echoed.set()
            case _Kind.GOODBYE:
                self.backlog = 0  # The peer wants no more of it.
                self.close("the peer closed the link")
            case _:
                raise ProtocolError(f"unexpected link record of kind {kind} for {number}")


class Stream(Channel):
    def __init__(self, link: Link, stream_id: int) -> None:
        super().__init__()
        self.id = stream_id
        self.link = link

    @property
    def backlog(self) -> int:
        return self.link.backlog

    @property
    def silence(self) -> float:
        return self.link.silence

    async def caught_up(self, patience: float) -> None:
        await self.link.caught_up(patience)

    def send(self, message: bytes, fd: int | None = None) -> None:
        if len(message) > MAX_FRAME:
            # The other end would close the whole link over it.
            self.close(f"a frame of {len(message)} bytes is too large to send")
        if not self.closed.is_set():
            self.link.send(_DATA, self.id, message)

    def _release(self) -> None:
        self.link.forget(self.id)
