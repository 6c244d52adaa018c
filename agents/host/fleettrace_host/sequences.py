"""One writer's chunks, put back into their order.

Chunks can arrive out of order, arrive again with more in them (after a scrape), or wait for
patches. They are held by id, and the one that is next in line is read as far as it is final: to its
end if it is complete and patched, and else up to its last fragment. A chunk that never comes is
skipped by `skip`, and the packet after it is marked. A relay names the chunks that it drops, and
such a gap stands in line like a chunk.
"""

from dataclasses import dataclass

from fleettrace.shm import chunks
from fleettrace.wire.producer_pb2 import Commit
from fleettrace_host._packets import Reader
from fleettrace_host.runs import Output
from fleettrace_host.tallies import Cause

RUN_SIZE = 64 << 10

_HALF_OF_IDS = 1 << 31
_REORDER_WINDOW = 1 << 16
_HOLDING_COST = 200
"""What Python spends on keeping a chunk, beyond its bytes."""


@dataclass(slots=True)
class _Chunk:
    data: bytes
    flags: int
    count: int
    complete: bool
    gap: tuple[int, int, int] | None = None
    """In place of data: chunks, packets and bytes."""


class Sequence:
    """Packets leave it when a run is full, and at `drain`."""

    def __init__(
        self, output: Output, trusted: bytes, clock: bytes = b"", run_size: int = RUN_SIZE
    ) -> None:
        self._reader = Reader(output, trusted, clock, run_size)
        self._stats = output.stats
        self._chunks: dict[int, _Chunk] = {}
        self._held = 0
        self._begun = False
        self._stuck_at: int | None = None

    @property
    def held(self) -> int:
        """The memory that waits here for other chunks."""
        return self._held + self._reader.held

    def take(self, commit: bytes, position: int) -> int:
        """Read the chunks that need no holding, straight from a serialized Commit."""
        return position if self._chunks else int(self._reader.take(commit, position))

    def add(self, data: bytes, complete: bool) -> None:
        chunk_id, _, word = chunks.HEADER.unpack_from(data)
        chunk = _Chunk(data, word & ~chunks.COUNT_MASK, word & chunks.COUNT_MASK, complete)
        earlier = self._chunks.get(chunk_id)
        if not self._is_awaited(chunk_id) or (earlier and chunk.count < earlier.count - complete):
            return
        self._stats["chunks_rewritten" if earlier else "chunks_written"] += 1
        if not earlier and chunk_id != self._reader.next_id:
            self._stats["chunks_committed_out_of_order"] += 1
        self._hold(chunk_id, chunk)

    def add_gap(self, gap: Commit.Gap) -> None:
        if self._is_awaited(gap.first_chunk_id):
            missing = (gap.chunks, gap.packets, gap.size)
            self._hold(gap.first_chunk_id, _Chunk(b"", 0, 0, True, missing))
        else:
            self._reader.lose(Cause.RELAY_FULL, gap.packets, gap.size)

    def patch(self, patches: Commit.Patches) -> None:
        chunk = self._chunks.get(patches.chunk_id)
        if chunk is None or chunk.gap:
            # Its loss was counted when it was skipped, or will be.
            self._stats["patches_failed"] += 1
            return
        data = bytearray(chunk.data)
        for patch in patches.patches:
            start = chunks.HEADER.size + patch.offset
            if len(patch.data) != chunks.SIZE_BYTES or start + len(patch.data) > len(data):
                self._stats["patches_failed"] += 1
                return
            data[start : start + len(patch.data)] = patch.data
        self._stats["patches_succeeded"] += len(patches.patches)
        chunk.data = bytes(data)
        if not patches.more_to_come:
            chunk.flags &= ~chunks.NEEDS_PATCHING
            self._advance()

    def drain(self) -> None:
        reader = self._reader
        reader.drain()
        self._stats["chunks_written"] += reader.taken
        reader.taken = 0

    def settle(self) -> None:
        """Called now and then. Gives up on a chunk that was already overdue the last time."""
        head = self._chunks.get(self._reader.next_id)
        # A writer may keep a packet open for as long as it likes, so patches are never overdue.
        overdue = len(self._chunks) > bool(head) and not (head and head.complete)
        if overdue and self._stuck_at == self._reader.next_id:
            self.skip()
        self._stuck_at = self._reader.next_id if overdue else None

    def skip(self) -> None:
        """Stop waiting for whatever holds this sequence up, and go on behind it."""
        reader = self._reader
        reader.break_packet()
        if head := self._chunks.get(reader.next_id):
            # The open last fragment of the newest chunk is the future, not a loss.
            if head.complete or len(self._chunks) > 1:
                reader.lose(Cause.BROKEN_PACKET, 1, reader.unread(head.data))
            self._release(reader.next_id)
            reader.leave(1)
        elif self._chunks:
            missing = min(map(self._distance, self._chunks))
            reader.lose(Cause.MISSING_CHUNK, missing, 0)
            reader.leave(missing)
        self._advance()

    def finish(self) -> None:
        """Nothing more will come."""
        while self.held:
            self.skip()

    def _is_awaited(self, chunk_id: int) -> bool:
        if not self._begun:
            # Writers count from 0, so a low id means that the first chunks are still to come.
            self._reader.next_id = 0 if chunk_id < _REORDER_WINDOW else chunk_id
            self._begun = True
        earlier = self._chunks.get(chunk_id)
        return self._distance(chunk_id) < _HALF_OF_IDS and not (earlier and earlier.complete)

    def _distance(self, chunk_id: int) -> int:
        return int(chunk_id - self._reader.next_id) & chunks.ID_MASK

    def _hold(self, chunk_id: int, chunk: _Chunk) -> None:
        if chunk_id in self._chunks:
            self._release(chunk_id)
        self._chunks[chunk_id] = chunk
        self._held += len(chunk.data) + _HOLDING_COST
        self._advance()

    def _release(self, chunk_id: int) -> None:
        self._held -= len(self._chunks.pop(chunk_id).data) + _HOLDING_COST

    def _advance(self) -> None:
        reader = self._reader
        while chunk := self._chunks.get(reader.next_id):
            if chunk.gap:
                for chunk_id in [it for it in self._chunks if self._distance(it) < chunk.gap[0]]:
                    self._release(chunk_id)
                reader.cross(*chunk.gap)
                continue
            final = chunk.complete and not chunk.flags & chunks.NEEDS_PATCHING
            if reader.read(chunk.data, final) and not final:
                return
            self._release(reader.next_id)
            reader.leave(1)
