"""A trace file's framing: each packet is field 1 of an endless Trace message."""

import zlib
from collections.abc import Iterable, Iterator

from fleettrace.messages import TracePacket
from fleettrace.wire.consumer_pb2 import Packets

_PREVIOUS_DROPPED = TracePacket(previous_packet_dropped=1).SerializeToString()
_COMPRESSION_BATCH = 480 << 10
"""Perfetto's tools expect a compressed packet to stay under 512 KiB."""


def frame(packets: Iterable[bytes]) -> bytes:
    return Packets(packets=packets).SerializeToString()


def unframe(data: bytes) -> Iterable[bytes]:
    return Packets.FromString(data).packets


def mark_after_gap(data: bytes) -> bytes:
    """Set previous_packet_dropped on the first of these framed packets."""
    first, *rest = unframe(data)
    return frame([first + _PREVIOUS_DROPPED, *rest])


def join(pieces: Iterable[bytes], compress: bool) -> bytes:
    return b"".join(compressed(pieces) if compress else pieces)


def compressed(pieces: Iterable[bytes]) -> list[bytes]:
    """From pieces of whole, framed packets. The result is never longer than they are."""
    return [_compressed(b"".join(it)) for it in batches(pieces, _COMPRESSION_BATCH)]


def batches(pieces: Iterable[bytes], most_bytes: int, most: int = 0) -> Iterator[list[bytes]]:
    """A piece that is larger is a batch of its own."""
    batch: list[bytes] = []
    size = 0
    for piece in pieces:
        if batch and (size + len(piece) > most_bytes or len(batch) == most):
            yield batch
            batch, size = [], 0
        batch.append(piece)
        size += len(piece)
    yield batch


def _compressed(batch: bytes) -> bytes:
    packet = TracePacket(compressed_packets=zlib.compress(batch, level=1))
    return min(batch, frame([packet.SerializeToString()]), key=len)
