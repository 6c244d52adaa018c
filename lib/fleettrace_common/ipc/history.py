"""The format of a node's history, which a relay keeps and a host reads.

A history is a list of blocks. Each is a zstd frame of records, and can be read without the ones
before it. A record is a kind, a length and that many bytes.
"""

import enum
import struct
import sys
from collections.abc import Iterator

from fleettrace_common.ipc.framing import ProtocolError

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

SERVICE = "fleettrace.History"
BLOCK_SIZE = 1 << 20
"""A block ends with the record that takes it beyond this size."""
LARGEST_BLOCK = 2 * BLOCK_SIZE
MOST_NOTES, LARGEST_NOTE = 4096, 400
MOST_FROZEN = 8

HEADER = struct.Struct("<BI")
_LEVEL = 3


class Record(enum.IntEnum):
    NOTE = 1
    """A ClockNote. They all come first, in a block of their own."""
    PRODUCER = 2
    """A HistoryProducer. The other kinds are its messages, as ProducerPort has them."""
    COMMIT = 3
    WRITER_REGISTERED = 4
    WRITER_UNREGISTERED = 5


def record(kind: Record, content: bytes) -> bytes:
    return HEADER.pack(kind, len(content)) + content


def compressed(records: bytes | bytearray) -> bytes:
    return zstd.compress(records, _LEVEL)


def records(block: bytes) -> Iterator[tuple[int, bytes]]:
    """Raises ProtocolError if the block is broken."""
    try:
        decompressor = zstd.ZstdDecompressor()
        data, at = decompressor.decompress(block, LARGEST_BLOCK), 0
        if not decompressor.eof:
            raise ProtocolError("a block of the history is too large, or cut short")
        while at < len(data):
            kind, size = HEADER.unpack_from(data, at)
            at += HEADER.size + size
            yield kind, data[at - size : at]
    except (zstd.ZstdError, struct.error) as error:
        raise ProtocolError(f"a block of the history is broken: {error}") from None
