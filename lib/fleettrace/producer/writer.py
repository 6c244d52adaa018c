"""Writing one sequence of packets into chunks."""

import asyncio
from collections.abc import Callable

from fleettrace.shm import chunks
from fleettrace.shm.memory import PAGE_HEADER, SharedMemory
from fleettrace.wire.producer_pb2 import Commit

# Two fields of TracePacket, encoded. Appending a field to a message sets it.
_FIRST_ON_SEQUENCE = b"\xb8\x05\x01"
_PREVIOUS_DROPPED = b"\xd0\x02\x01"

_PATIENCE = 1.0
_RETRY = 0.005


class TraceWriter:
    """Not thread-safe. A packet is written whole or not at all, so no chunk needs patching."""

    def __init__(
        self,
        memory: SharedMemory,
        writer_id: int,
        target_buffer: int,
        submit: Callable[[Commit], None],
    ) -> None:
        self.id = writer_id
        self._memory = memory
        self._target_buffer = target_buffer
        self._submit = submit
        self._chunk_id = 0
        self._page: int | None = None
        self._position = self._end = self._count_and_flags = 0
        self._suffix = _FIRST_ON_SEQUENCE
        self._dropped = self._dropped_bytes = 0

    def write(self, packet: bytes) -> bool:
        """Write a serialized TracePacket. If there is no room it is dropped and counted."""
        if not self._has_room(packet):
            self._dropped += 1
            self._dropped_bytes += len(packet)
            self._suffix = _PREVIOUS_DROPPED
            return False
        rest = memoryview(packet + self._suffix)
        self._suffix = b""
        if not self._room():
            self._next_chunk(0)
        while rest := self._append(rest):
            self._set_header(self._count_and_flags | chunks.LAST_CONTINUES)
            self._next_chunk(chunks.FIRST_CONTINUES)
        return True

    async def send(self, packet: bytes) -> bool:
        """As `write`, but gives the service up to a second to make room."""
        for _ in range(int(_PATIENCE / _RETRY)):
            if self._has_room(packet):
                break
            await asyncio.sleep(_RETRY)
        return self.write(packet)

    def flush(self) -> None:
        """Hand over everything written so far, and tell of anything dropped."""
        self._finish_chunk()
        if self._dropped:
            loss = Commit.Loss(
                target_buffer=self._target_buffer,
                cause=Commit.Loss.PRODUCER_FULL,
                count=self._dropped,
                size=self._dropped_bytes,
            )
            self._dropped = self._dropped_bytes = 0
            self._submit(Commit(losses=[loss]))

    def report(self, message: str) -> None:
        shortfall = Commit.Shortfall(target_buffer=self._target_buffer, message=message)
        self._submit(Commit(shortfalls=[shortfall]))

    def _room(self) -> int:
        if self._page is None or self._count_and_flags & chunks.COUNT_MASK == chunks.COUNT_MASK:
            return 0
        return max(self._end - self._position - chunks.SIZE_BYTES, 0)

    def _has_room(self, packet: bytes) -> bool:
        overflow = len(packet) + len(self._suffix) - self._room()
        if overflow < 0:
            return True
        per_page = self._memory.page_size - PAGE_HEADER - chunks.HEADER.size - chunks.SIZE_BYTES
        return self._memory.has_free(max(-(-overflow // per_page), 1))

    def _append(self, data: memoryview) -> memoryview:
        """Write as much as fits as one fragment, and return the rest."""
        size = min(len(data), self._room())
        start = self._position + chunks.SIZE_BYTES
        self._memory.mapping[self._position : start] = chunks.encode_size(size)
        self._position = start + size
        self._memory.mapping[start : self._position] = data[:size]
        self._set_header(self._count_and_flags + 1)
        return data[size:]

    def _set_header(self, count_and_flags: int) -> None:
        self._count_and_flags = count_and_flags
        header = self._end - self._memory.page_size + PAGE_HEADER
        self._memory.words.store(header + 4, self.id | count_and_flags << 16)

    def _next_chunk(self, flags: int) -> None:
        self._finish_chunk()
        self._page = self._memory.acquire()
        assert self._page is not None, "only this process takes pages, and it saw a free one"
        start = self._page * self._memory.page_size + PAGE_HEADER
        self._position = start + chunks.HEADER.size
        self._end = (self._page + 1) * self._memory.page_size
        self._memory.words.store(start, self._chunk_id)
        self._set_header(flags)
        self._chunk_id = (self._chunk_id + 1) & chunks.ID_MASK

    def _finish_chunk(self) -> None:
        if self._page is not None:
            page, self._page = self._page, None
            self._memory.release(page)
            self._submit(
                Commit(chunks=[Commit.Chunk(page=page, target_buffer=self._target_buffer)])
            )
