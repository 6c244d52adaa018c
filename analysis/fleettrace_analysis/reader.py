"""Reads a trace file as blocks of whole, uncompressed packets, with bounded memory."""

import contextlib
import gzip
import zlib
from collections.abc import Iterator
from pathlib import Path

from isal import isal_zlib

from fleettrace_analysis import _packets, progress

_BLOCK = 1 << 20
_LARGEST_PACKET = 64 << 20
_LARGEST_EXPANDED = 16 << 20
_FREE_EXPANSION, _MOST_EXPANSION = 32 << 20, 200
"""A file may expand to so many bytes, and to so many times its size more."""
_PLAIN, _DEFLATE = 0, 50
_GZIP = b"\x1f\x8b"


class TraceError(Exception):
    """The file cannot be analysed. The message names it and says why."""


class Reader:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.damage = ""
        """Why the reading ended before the end of the trace, or empty if it did not."""
        self.unreadable = 0
        """The bytes of compressed packets that could not be expanded."""
        self._room = 0

    def blocks(self) -> Iterator[bytes]:
        """Raises TraceError if the file cannot be read, or does not begin with a packet."""
        self.damage, self.unreadable = "", 0
        rest, offset = b"", 0
        for piece in self._pieces():
            data = rest + piece
            ranges, size, damaged = _packets.split(data)
            for kind, start, end in ranges:
                part = data[start:end]
                yield from [part] if kind == _PLAIN else _in_blocks(self._expand(kind, part))
            rest, offset = data[size:], offset + size
            if damaged or len(rest) > _LARGEST_PACKET:
                self.damage = f"it is damaged at byte {offset:,}"
                break
        if not offset:
            cause = "it does not begin with a whole trace packet" if rest else "it is empty"
            raise TraceError(f"{self.path} is not a Perfetto trace: {cause}")
        if rest and not self.damage:
            self.damage = f"it is cut off within a packet, after {offset:,} bytes"

    def _pieces(self) -> Iterator[bytes]:
        try:
            with self.path.open("rb") as file:
                if not self.path.is_file():
                    raise TraceError(
                        f"{self.path} must be a regular file, since it is read more than once"
                    )
                source = gzip.GzipFile(fileobj=file) if file.peek(2).startswith(_GZIP) else file
                size = self.path.stat().st_size
                self._room = _FREE_EXPANSION + _MOST_EXPANSION * size
                progress.note_read(0, size)
                while piece := source.read1(_BLOCK):
                    progress.note_read(file.tell(), size)
                    self._spend(len(piece))
                    yield piece
        except (EOFError, zlib.error, gzip.BadGzipFile):
            self.damage = "its gzip compression is cut off or damaged"
        except OSError as error:
            raise TraceError(f"cannot read {self.path}: {error.strerror}") from None

    def _expand(self, kind: int, compressed: bytes) -> bytes:
        with contextlib.suppress(isal_zlib.error):  # type: ignore[arg-type]
            inflater = isal_zlib.decompressobj()
            data = inflater.decompress(compressed, _LARGEST_EXPANDED) if kind == _DEFLATE else b""
            self._spend(len(data))
            if inflater.eof:
                return data
        self.unreadable += len(compressed)
        return b""

    def _spend(self, size: int) -> None:
        self._room -= size
        if self._room < 0:
            raise TraceError(
                f"{self.path} is beyond the limits of the analysis: it expands to more than "
                f"{_MOST_EXPANSION} times its size"
            )


def _in_blocks(packets: bytes) -> list[bytes]:
    if len(packets) <= _BLOCK:
        return [packets]
    return [packets[start:end] for kind, start, end in _packets.split(packets)[0] if kind == _PLAIN]
