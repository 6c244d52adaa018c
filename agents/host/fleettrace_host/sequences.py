"""One writer's chunks, put back into packets.

Chunks can arrive out of order, arrive again with more in them (after a scrape), or wait for
patches. They are held by id, and the one that is next in line is read as far as it is final: to its
end if it is complete and patched, and else up to its last fragment. A chunk that never comes is
skipped by `skip`, and the packet after it is marked. A relay names the chunks that it drops, and
such a gap stands in line like a chunk.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

from fleettrace.clocks import Sync
from fleettrace.shm import chunks
from fleettrace.wire.producer_pb2 import Commit
from fleettrace_host._packets import Stamper
from fleettrace_host.tallies import Cause, Tally

_HALF_OF_IDS = 1 << 31
_REORDER_WINDOW = 1 << 16
_HOLDING_COST = 200
"""What Python spends on keeping a chunk or a fragment, beyond its bytes."""


@dataclass(slots=True, eq=False)
class Origin:
    """What a buffer needs to know of a sequence."""

    tally: Tally
    after_gap: bool = True
    """Mark the next run made. Perfetto marks a sequence's first packet in the same way."""
    evicted: bool = False
    """Mark the next run read, since the buffer has dropped the one before it."""


@dataclass(slots=True)
class Run:
    """Consecutive packets of one sequence, as they stand in a trace file."""

    origin: Origin
    data: bytes
    packets: int
    after_gap: bool
    sync: Sync | None = None
    """What placed its machine as it arrived."""

    def deliver(self) -> None:
        self.origin.tally.delivered.add(self.packets, len(self.data))

    def lose(self, cause: Cause) -> None:
        self.origin.tally.lose(cause, self.packets, len(self.data))


@dataclass(slots=True)
class _Chunk:
    data: bytes
    flags: int
    count: int
    complete: bool
    gap: Commit.Gap | None = None


class Sequence:
    def __init__(
        self, stamper: Stamper, tally: Tally, stats: Counter[str], emit: Callable[[Run], None]
    ) -> None:
        """`stats` is keyed by BufferStats' field names."""
        self.tally = tally
        self.held = 0
        """The memory that waits here for other chunks."""
        self._origin = Origin(tally)
        self._stamper = stamper
        self._stats = stats
        self._emit = emit
        self._chunks: dict[int, _Chunk] = {}
        self._fragments: list[bytes] = []
        self._next_id: int | None = None
        self._read_count = 0
        self._read_offset = chunks.HEADER.size
        self._stuck_at: int | None = None
        self._tail_counted = False
        """Whether a packet that goes on from a gap is in that gap's count."""

    def add(self, data: bytes, complete: bool) -> None:
        chunk_id, _, word = chunks.HEADER.unpack_from(data)
        if self._next_id is None:
            self._begin_at(chunk_id)
        chunk = _Chunk(data, word & ~chunks.COUNT_MASK, word & chunks.COUNT_MASK, complete)
        earlier = self._chunks.get(chunk_id)
        if self._distance(chunk_id) >= _HALF_OF_IDS or (earlier and earlier.complete):
            return
        if earlier:
            if chunk.count < earlier.count - complete:
                return
            self._stats["chunks_rewritten"] += 1
            self.held -= len(earlier.data) + _HOLDING_COST
        else:
            self._stats["chunks_written"] += 1
            if chunk_id != self._next_id:
                self._stats["chunks_committed_out_of_order"] += 1
        self._chunks[chunk_id] = chunk
        self.held += len(data) + _HOLDING_COST
        self._advance()

    def add_gap(self, gap: Commit.Gap) -> None:
        chunk_id = gap.first_chunk_id
        if self._next_id is None:
            self._begin_at(chunk_id)
        earlier = self._chunks.get(chunk_id)
        if self._distance(chunk_id) >= _HALF_OF_IDS or (earlier and earlier.complete):
            self._lose(Cause.RELAY_FULL, gap.packets, gap.size)
            return
        self.held += -len(earlier.data) if earlier else _HOLDING_COST
        kept = Commit.Gap(chunks=gap.chunks, packets=gap.packets, size=gap.size)
        self._chunks[chunk_id] = _Chunk(b"", earlier.flags if earlier else 0, 0, True, kept)
        self._advance()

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

    def settle(self) -> None:
        """Called now and then. Gives up on a chunk that was already overdue the last time."""
        head = self._chunks.get(self._next_id or 0)
        # A writer may keep a packet open for as long as it likes, so patches are never overdue.
        overdue = len(self._chunks) > bool(head) and not (head and head.complete)
        if overdue and self._stuck_at == self._next_id:
            self.skip()
        self._stuck_at = self._next_id if overdue else None

    def skip(self) -> None:
        """Stop waiting for whatever holds this sequence up, and go on behind it."""
        self._break_packet()
        if not self._chunks:
            return
        assert self._next_id is not None
        if head := self._chunks.get(self._next_id):
            # The open last fragment of the newest chunk is the future, not a loss.
            if head.complete or len(self._chunks) > 1:
                self._lose(Cause.BROKEN_PACKET, 1, max(len(head.data) - self._read_offset, 0))
            self._leave(head)
        else:
            nearest = min(self._chunks, key=self._distance)
            self._lose(Cause.MISSING_CHUNK, self._distance(nearest), 0)
            self._next_id = nearest
        self._advance()

    def finish(self) -> None:
        """Nothing more will come."""
        while self.held:
            self.skip()

    def _begin_at(self, chunk_id: int) -> None:
        """Writers count from 0, so a low id means that the first chunks are still to come."""
        self._next_id = 0 if chunk_id < _REORDER_WINDOW else chunk_id

    def _distance(self, chunk_id: int) -> int:
        return (chunk_id - (self._next_id or 0)) & chunks.ID_MASK

    def _advance(self) -> None:
        while chunk := self._chunks.get(self._next_id or 0):
            if chunk.gap:
                self._cross(chunk, chunk.gap)
                continue
            final = chunk.complete and not chunk.flags & chunks.NEEDS_PATCHING
            if self._read(chunk, chunk.count if final else chunk.count - 1) and not final:
                return
            self._leave(chunk)

    def _cross(self, first: _Chunk, gap: Commit.Gap) -> None:
        """Each packet is counted where it begins. A scrape may have brought the first few."""
        assert self._next_id is not None
        read = max(self._read_count - bool(first.flags & chunks.FIRST_CONTINUES), 0)
        count = max(gap.packets - read, 0) + bool(self._fragments)
        size = max(gap.size - self._read_offset, 0) + len(self._join_fragments())
        self._lose(Cause.RELAY_FULL, count, size)
        self._tail_counted = True
        for chunk_id in [it for it in self._chunks if self._distance(it) < gap.chunks]:
            self.held -= len(self._chunks.pop(chunk_id).data) + _HOLDING_COST
        self._next_id = (self._next_id + gap.chunks) & chunks.ID_MASK
        self._read_count, self._read_offset = 0, chunks.HEADER.size

    def _leave(self, chunk: _Chunk) -> None:
        assert self._next_id is not None
        del self._chunks[self._next_id]
        self.held -= len(chunk.data) + _HOLDING_COST
        self._next_id = (self._next_id + 1) & chunks.ID_MASK
        self._read_count, self._read_offset = 0, chunks.HEADER.size

    def _read(self, chunk: _Chunk, upto: int) -> bool:
        """Read the fragments before number `upto`. False if the chunk turns out to be broken."""
        if self._read_count >= upto:
            return True
        open_ended = upto == chunk.count and bool(chunk.flags & chunks.LAST_CONTINUES)
        if self._read_count == 0:
            if not chunk.flags & chunks.FIRST_CONTINUES:
                self._tail_counted = False
                self._break_packet()
            elif not self._read_fragment(chunk, first=False, last=upto > 1 or not open_ended):
                return False
        whole = upto - open_ended - self._read_count
        if whole > 0:
            if self._read_offset > len(chunk.data):
                return self._give_up(chunk)
            self._read_offset, unread = self._stamp(chunk.data, self._read_offset, whole)
            self._read_count += whole
            if unread:
                return self._give_up(chunk)
        return self._read_count == upto or self._read_fragment(chunk, first=True, last=False)

    def _read_fragment(self, chunk: _Chunk, *, first: bool, last: bool) -> bool:
        """Take one piece of a packet that spans chunks."""
        found = chunks.fragment_at(chunk.data, self._read_offset)
        if found is None or sum(found) > len(chunk.data):
            return self._give_up(chunk)
        start, size = found
        self._read_offset = start + size
        self._read_count += 1
        if not first and not self._fragments:
            if self._tail_counted:
                self._lose(Cause.RELAY_FULL, 0, size)
                self._tail_counted = not last
            else:
                self._lose(Cause.BROKEN_PACKET, int(last), size)
            return True
        self._fragments.append(chunk.data[start : start + size])
        self.held += size + _HOLDING_COST
        if last:
            packet = self._join_fragments()
            if len(packet) < chunks.ABANDONED:
                self._stamp(chunks.encode_size(len(packet)) + packet, 0, 1)
            else:
                self._lose(Cause.INVALID_PACKET, 1, len(packet))
        return True

    def _join_fragments(self) -> bytes:
        packet = b"".join(self._fragments)
        self.held -= len(packet) + _HOLDING_COST * len(self._fragments)
        self._fragments.clear()
        return packet

    def _stamp(self, data: bytes, offset: int, count: int) -> tuple[int, int]:
        out, packets, offset, unread, invalid, invalid_size, gaps = self._stamper.stamp(
            data, offset, count
        )
        if invalid:
            self._stats["invalid_packets"] += invalid
            self.tally.lose(Cause.INVALID_PACKET, invalid, invalid_size)
        if gaps:
            self.tally.lose(Cause.PRODUCER_GAP, gaps, 0)
        if packets:
            after_gap, self._origin.after_gap = self._origin.after_gap, False
            self._emit(Run(self._origin, out, packets, after_gap))
        return offset, unread

    def _give_up(self, chunk: _Chunk) -> bool:
        found = chunks.fragment_at(chunk.data, self._read_offset)
        if found and found[1] == chunks.ABANDONED:
            self._lose(Cause.PRODUCER_FULL, 1, len(self._join_fragments()))
        else:
            self._stats["abi_violations"] += 1
            self._lose(Cause.BAD_CHUNK, 1, max(len(chunk.data) - self._read_offset, 0))
            self._break_packet()
        return False

    def _break_packet(self) -> None:
        if self._fragments:
            self._lose(Cause.BROKEN_PACKET, 1, len(self._join_fragments()))

    def _lose(self, cause: Cause, count: int, size: int) -> None:
        self.tally.lose(cause, count, size)
        self._stats["trace_writer_packet_loss"] += 1
        self._origin.after_gap = True
