"""A session's buffer: finished packets that wait to be read.

Packets are checked and stamped on the way in, so reading only has to join their bytes.
"""

import dataclasses
from collections import Counter
from collections.abc import Callable, Mapping

from fleettrace_common.traces import encoding
from fleettrace_common.traces.messages import TraceConfig
from fleettrace_host.buffer import ftrace_start
from fleettrace_host.buffer.packet_batch import BatchOrigin, PacketBatch
from fleettrace_host.buffer.rings import FairRing, Ring
from fleettrace_host.machines.stats import LossCause, MachineStats

SPARE_MEMORY = 32 << 20
"""How much freed memory the process keeps, since a streaming buffer empties and refills often."""

_BATCH_OVERHEAD = 128
"""The bytes that Python needs to keep a batch, beyond the batch's own."""
_HEADROOM = 8 << 20


class Buffer:
    def __init__(
        self,
        buffer_id: int,
        config: TraceConfig.BufferConfig,
        streaming: bool,
        fair: bool,
        on_filling: Callable[[], None],
    ) -> None:
        self.id = buffer_id
        self.capacity = config.size_kb * 1024
        self.stats: Counter[str] = Counter(buffer_size=self.capacity)
        self._discards = config.fill_policy == TraceConfig.BufferConfig.DISCARD
        self._eviction = LossCause.BUFFER_FULL if streaming else LossCause.OVERWRITTEN
        self._on_filling = on_filling if streaming else lambda: None
        self._batches = FairRing() if fair else Ring()
        self._size = 0
        self._limit = self.capacity
        self._discarding = False
        self._clear_at = [self.capacity * 2 // 3, self.capacity // 3] if fair else []
        """The sizes at which a filling ring has its writers repeat their state, the next one last.

        The first wrap drops the state that they began with, and it is too late to ask then.
        """

    @property
    def empty(self) -> bool:
        return not self._batches

    @property
    def is_full(self) -> bool:
        return self._size >= self.capacity

    def add_headroom(self) -> None:
        """Keep what still arrives once the buffer is full and the links have been told to wait."""
        self._limit = self.capacity + _HEADROOM

    def append(self, batch: PacketBatch) -> None:
        cost = len(batch.data) + _BATCH_OVERHEAD
        if self._discards and self._size + cost > self._limit:
            # Once a batch is dropped, smaller ones are too, since DISCARD keeps a start with no
            # gaps.
            self._discarding = bool(self._batches)
        if self._discarding or cost > self._limit:
            self.stats["chunks_discarded"] += 1
            batch.lose(LossCause.BUFFER_FULL)
            batch.origin.after_gap = True
            return
        while self._size + cost > self._limit:
            self._overwrite(self._pop(evicting=True))
        self._batches.append(batch)
        self._size += cost
        self.stats["bytes_written"] += len(batch.data)
        batch.origin.machine_stats.received += len(batch.data)
        if self._size * 4 > self.capacity:
            self._on_filling()
        if self._clear_at and self._size > self._clear_at[-1]:
            assert isinstance(self._batches, FairRing)
            self._clear_at.pop()
            self._batches.clear_incremental_state()

    def take(self, limit: int, *, at_least_one: bool) -> list[PacketBatch]:
        """Remove and return the oldest batches, up to about `limit` bytes."""
        taken: list[PacketBatch] = []
        while oldest := next(iter(self._batches), None):
            if len(oldest.data) > limit and (taken or not at_least_one):
                break
            if oldest.origin.evicted:
                self._find_ftrace_start(oldest.origin)
            batch = self._pop()
            if batch.origin.untrimmed:
                self._trim(batch)
            limit -= len(batch.data)
            self.stats["bytes_read"] += len(batch.data)
            if batch.after_gap or batch.origin.evicted:
                batch.data = encoding.mark_after_gap(batch.data)
                batch.origin.evicted = False
            taken.append(batch)
        self._discarding = self._discarding and not taken
        return taken

    def expire(self, seconds: float) -> None:
        """Drop the batches that arrived longer ago than this. The buffer must be fair."""
        assert isinstance(self._batches, FairRing)
        while self._batches.oldest_age > seconds:
            self._overwrite(self._pop())

    def abandon(self, cause: LossCause) -> None:
        """Drop all batches, which nobody will read, and count them as lost."""
        while self._batches:
            batch = self._pop()
            self.stats["chunks_discarded"] += 1
            batch.lose(cause)

    def clear(self) -> None:
        """Drop all batches because the config asks for it, and so without counting a loss."""
        while self._batches:
            self._pop().origin.evicted = True
        self._discarding = False

    def copy_from(self, other: "Buffer", cloned_stats: Mapping[MachineStats, MachineStats]) -> None:
        """Copy another buffer's batches, sharing their bytes.

        `cloned_stats` maps each machine's statistics in the other session to those in this one.
        """
        origins: dict[BatchOrigin, BatchOrigin] = {}
        for batch in other._batches:
            if batch.origin not in origins:
                origins[batch.origin] = dataclasses.replace(
                    batch.origin, machine_stats=cloned_stats[batch.origin.machine_stats]
                )
            self._batches.append(dataclasses.replace(batch, origin=origins[batch.origin]))
        self._size = other._size
        self._clear_at.clear()  # The writers go on in the other buffer.
        self.stats = other.stats.copy()

    def _find_ftrace_start(self, origin: BatchOrigin) -> None:
        machine_stats = origin.machine_stats
        if self._eviction is LossCause.OVERWRITTEN and ftrace_start.SOURCE in machine_stats.sources:
            found = ftrace_start.find(self._batches.of(origin), machine_stats.machine)
            origin.ftrace_start, origin.untrimmed = found

    def _trim(self, batch: PacketBatch) -> None:
        origin, size = batch.origin, len(batch.data)
        origin.untrimmed -= 1
        batch.data = ftrace_start.trim(batch.data, origin.ftrace_start)
        if (removed := size - len(batch.data)) > 0:
            self.stats["bytes_overwritten"] += removed
            origin.machine_stats.lose(LossCause.OVERWRITTEN, 0, removed)

    def _pop(self, *, evicting: bool = False) -> PacketBatch:
        batch = self._batches.evict() if evicting else self._batches.popleft()
        self._size -= len(batch.data) + _BATCH_OVERHEAD
        return batch

    def _overwrite(self, batch: PacketBatch) -> None:
        self.stats["chunks_overwritten"] += 1
        self.stats["bytes_overwritten"] += len(batch.data)
        batch.lose(self._eviction)
        batch.origin.evicted = True
