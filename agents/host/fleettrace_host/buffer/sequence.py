"""A sequence: one writer's chunks, put back into their order.

Chunks can arrive out of order, arrive again with more in them (after a scrape), or wait for
patches. They are held by id, and the next one is read as far as it is final: to its end if it is
complete and patched, and otherwise up to its last fragment. `skip` passes over a chunk that never
comes, and the packet after it is marked. A relay reports the chunks that it drops as a gap, which
takes their place in the order.
"""

from dataclasses import dataclass

from fleettrace_common.shm import chunks
from fleettrace_common.wire.producer_pb2 import Commit
from fleettrace_host.buffer._packets import ChunkReader
from fleettrace_host.buffer.packet_batch import BatchEmitter
from fleettrace_host.machines.clock_alignment import ClockAlignment
from fleettrace_host.machines.stats import LossCause

BATCH_SIZE = 64 << 10

_HALF_OF_IDS = 1 << 31
_REORDER_WINDOW = 1 << 16
_CHUNK_OVERHEAD = 200
"""The bytes that Python needs to keep a chunk, beyond the chunk's own."""


@dataclass(slots=True)
class _Chunk:
    data: bytes
    flags: int
    count: int
    complete: bool
    gap: tuple[int, int, int] | None = None
    """If this stands for dropped chunks: how many chunks, packets and bytes were dropped."""


class Sequence:
    """A sequence emits its packets when a batch is full, and when `drain` is called."""

    def __init__(
        self,
        emitter: BatchEmitter,
        trusted: bytes,
        alignment: ClockAlignment | None = None,
        batch_size: int = BATCH_SIZE,
        *,
        lacks_start: bool = False,
    ) -> None:
        """With `lacks_start`, it begins with whichever chunk comes first, and misses none."""
        self._lacks_start = lacks_start
        self._reader = ChunkReader(emitter, trusted, alignment, batch_size)
        self._stats = emitter.stats
        self._chunks: dict[int, _Chunk] = {}
        self._held = 0
        self._begun = False
        self._stuck_at: int | None = None

    @property
    def held(self) -> int:
        """The bytes that wait here for other chunks."""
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
            self._reader.lose(LossCause.RELAY_FULL, gap.packets, gap.size)

    def patch(self, patches: Commit.Patches) -> None:
        chunk = self._chunks.get(patches.chunk_id)
        if chunk is None or chunk.gap:
            # The chunk's loss is counted when the chunk is skipped, before or after this.
            self._stats["patches_failed"] += not self._lacks_start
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

    def expire_overdue(self) -> None:
        """Skip a chunk that was already overdue at the previous call.

        This is called periodically.
        """
        head = self._chunks.get(self._reader.next_id)
        # A writer may keep a packet open for as long as it likes, so patches are never overdue.
        overdue = len(self._chunks) > bool(head) and not (head and head.complete)
        if overdue and self._stuck_at == self._reader.next_id:
            self.skip()
        self._stuck_at = self._reader.next_id if overdue else None

    def skip(self) -> None:
        """Stop waiting for the chunk or patch that blocks this sequence, and continue after it."""
        reader = self._reader
        reader.break_packet()
        if head := self._chunks.get(reader.next_id):
            # The newest chunk's last fragment is still being written, so it is not a loss.
            if head.complete or len(self._chunks) > 1:
                reader.lose(LossCause.BROKEN_PACKET, 1, reader.unread(head.data))
            self._release(reader.next_id)
            reader.advance(1)
        elif self._chunks:
            missing = min(map(self._distance, self._chunks))
            reader.lose(LossCause.MISSING_CHUNK, missing, 0)
            reader.advance(missing)
        self._advance()

    def finish(self) -> None:
        """Read all that is held, without waiting for the chunks and patches that are missing."""
        while self.held:
            self.skip()

    def _is_awaited(self, chunk_id: int) -> bool:
        if not self._begun:
            # Writers count from 0, so a low id means that the first chunks are still to come.
            is_early = chunk_id < _REORDER_WINDOW and not self._lacks_start
            self._reader.next_id = 0 if is_early else chunk_id
            self._begun = True
        earlier = self._chunks.get(chunk_id)
        return self._distance(chunk_id) < _HALF_OF_IDS and not (earlier and earlier.complete)

    def _distance(self, chunk_id: int) -> int:
        return int(chunk_id - self._reader.next_id) & chunks.ID_MASK

    def _hold(self, chunk_id: int, chunk: _Chunk) -> None:
        if chunk_id in self._chunks:
            self._release(chunk_id)
        self._chunks[chunk_id] = chunk
        self._held += len(chunk.data) + _CHUNK_OVERHEAD
        self._advance()

    def _release(self, chunk_id: int) -> None:
        self._held -= len(self._chunks.pop(chunk_id).data) + _CHUNK_OVERHEAD

    def _advance(self) -> None:
        reader = self._reader
        while chunk := self._chunks.get(reader.next_id):
            if chunk.gap:
                for chunk_id in [it for it in self._chunks if self._distance(it) < chunk.gap[0]]:
                    self._release(chunk_id)
                reader.skip_dropped(*chunk.gap)
                continue
            final = chunk.complete and not chunk.flags & chunks.NEEDS_PATCHING
            if reader.read(chunk.data, final) and not final:
                return
            self._release(reader.next_id)
            reader.advance(1)
