"""The link: many IPC streams between one relay and one host, on one connection.

The relay binds the service `fleettrace.Link` and calls `Open`. From the answer on, every message on
the connection is a record: a kind, a stream id and, for DATA, one ordinary frame. The link knows
nothing of what the frames mean. A stock host does not offer the service.
"""

import enum
import itertools
import struct
from collections.abc import Callable

from fleettrace.ipc.channels import Channel, SocketChannel
from fleettrace.ipc.client import Client
from fleettrace.ipc.framing import MAX_FRAME, ProtocolError
from fleettrace.ipc.server import Call, Peer, Port, method
from fleettrace.wire import frame_pb2, relay_pb2

SERVICE = "fleettrace.Link"
VERSION = 1
MAX_STREAMS = 2048

_RECORD = struct.Struct("<BI")


class _Kind(enum.IntEnum):
    OPEN = 1
    DATA = 2
    CLOSE = 3


class Link:
    """Only the relay opens streams; the host passes `accept` to be given them."""

    def __init__(
        self, carrier: SocketChannel, accept: Callable[[Channel], object] | None = None
    ) -> None:
        self.carrier = carrier
        self._accept = accept
        self._streams: dict[int, _Stream] = {}
        self._stream_ids = itertools.count(1)
        carrier.decoder.limit = MAX_FRAME + _RECORD.size
        carrier.on_message = self._receive
        carrier.when_closed(self._close_streams)

    def open(self) -> Channel:
        if self.carrier.closed.is_set():
            raise ConnectionError(self.carrier.close_reason)
        stream = self._add(next(self._stream_ids))
        self.send(_Kind.OPEN, stream.id)
        return stream

    def send(self, kind: _Kind, stream_id: int, frame: bytes = b"") -> None:
        self.carrier.send(_RECORD.pack(kind, stream_id) + frame)

    def forget(self, stream_id: int) -> None:
        if self._streams.pop(stream_id, None):
            self.send(_Kind.CLOSE, stream_id)

    def _add(self, stream_id: int) -> "_Stream":
        stream = self._streams[stream_id] = _Stream(self, stream_id)
        return stream

    def _receive(self, record: bytes) -> None:
        if len(record) < _RECORD.size:
            raise ProtocolError("a link record is cut short")
        kind, stream_id = _RECORD.unpack_from(record)
        # A record for an unknown stream has crossed this side's CLOSE.
        if kind == _Kind.DATA:
            if stream := self._streams.get(stream_id):
                stream.deliver(record[_RECORD.size :])
        elif kind == _Kind.CLOSE:
            if stream := self._streams.pop(stream_id, None):
                stream.close("the peer closed the stream")
        elif kind != _Kind.OPEN or self._accept is None or stream_id in self._streams:
            raise ProtocolError(f"unexpected link record of kind {kind} for stream {stream_id}")
        elif len(self._streams) >= MAX_STREAMS:
            self.send(_Kind.CLOSE, stream_id)
        else:
            self._accept(self._add(stream_id))

    def _close_streams(self, carrier: Channel) -> None:
        for stream in list(self._streams.values()):
            stream.close(carrier.close_reason)


class _Stream(Channel):
    def __init__(self, link: Link, stream_id: int) -> None:
        super().__init__()
        self.id = stream_id
        self._link = link

    @property
    def backlog(self) -> int:
        return self._link.carrier.backlog

    def send(self, message: bytes, fd: int | None = None) -> None:
        if len(message) > MAX_FRAME:
            # The other end would close the whole link over it.
            self.close(f"a frame of {len(message)} bytes is too large to send")
        if not self.closed.is_set():
            self._link.send(_Kind.DATA, self.id, message)

    def _release(self) -> None:
        self._link.forget(self.id)


async def offer(carrier: SocketChannel) -> Link | None:
    """Turn a new connection into a link. None when the host has no such thing."""
    port = await Client(carrier).bind(SERVICE)
    if port is None:
        return None
    await port.call("Open", relay_pb2.LinkOffer(version=VERSION), frame_pb2.Empty)
    return Link(carrier)


class LinkPort(Port):
    """The host's end of the offer."""

    def __init__(self, accept: Callable[[Channel], object], channel: Channel, peer: Peer) -> None:
        super().__init__(channel, peer)
        self._accept = accept

    @method("Open", relay_pb2.LinkOffer)
    def _open(self, offered: relay_pb2.LinkOffer, call: Call) -> None:
        if offered.version != VERSION or not isinstance(self.channel, SocketChannel):
            call.reject()
            return
        call.reply()
        Link(self.channel, self._accept)
