"""A session's buffer: finished packets that wait to be read.

Packets are checked and stamped on the way in, so reading is only joining.
"""

from collections import Counter, deque
from collections.abc import Callable

from fleettrace.messages import TraceConfig
from fleettrace_host import encoding
from fleettrace_host.sequences import Run
from fleettrace_host.tallies import Cause

_RUN_COST = 128
"""What Python spends on keeping a run, beyond its bytes."""


class Buffer:
    def __init__(
        self,
        buffer_id: int,
        config: TraceConfig.BufferConfig,
        streaming: bool,
        on_filling: Callable[[], None],
    ) -> None:
        self.id = buffer_id
        self.capacity = config.size_kb * 1024
        self.stats: Counter[str] = Counter(buffer_size=self.capacity)
        self._discards = config.fill_policy == TraceConfig.BufferConfig.DISCARD
        self._eviction = Cause.BUFFER_FULL if streaming else Cause.OVERWRITTEN
        self._on_filling = on_filling
        self._runs: deque[Run] = deque()
        self._size = 0
        self._shut = False

    @property
    def empty(self) -> bool:
        return not self._runs

    def append(self, run: Run) -> None:
        cost = len(run.data) + _RUN_COST
        if self._discards and self._size + cost > self.capacity:
            # Small runs must not slip in behind a dropped one: DISCARD keeps an unbroken start.
            self._shut = bool(self._runs)
        if self._shut or cost > self.capacity:
            self.stats["chunks_discarded"] += 1
            run.sequence.tally.lose(Cause.BUFFER_FULL, run.packets, len(run.data))
            run.sequence.after_gap = True
            return
        while self._size + cost > self.capacity:
            self._evict()
        self._runs.append(run)
        self._size += cost
        self.stats["bytes_written"] += len(run.data)
        run.sequence.tally.received += len(run.data)
        if self._size * 4 > self.capacity:
            self._on_filling()

    def take(self, limit: int, *, at_least_one: bool) -> list[Run]:
        """The oldest runs, up to about `limit` bytes."""
        taken: list[Run] = []
        while self._runs and (len(self._runs[0].data) <= limit or (at_least_one and not taken)):
            run = self._pop()
            limit -= len(run.data)
            self.stats["bytes_read"] += len(run.data)
            if run.after_gap or run.sequence.evicted:
                run.data = encoding.mark_after_gap(run.data)
                run.sequence.evicted = False
            taken.append(run)
        self._shut = self._shut and not taken
        return taken

    def abandon(self, cause: Cause) -> None:
        """Nobody will read what is here."""
        while self._runs:
            run = self._pop()
            self.stats["chunks_discarded"] += 1
            run.sequence.tally.lose(cause, run.packets, len(run.data))

    def _pop(self) -> Run:
        run = self._runs.popleft()
        self._size -= len(run.data) + _RUN_COST
        return run

    def _evict(self) -> None:
        run = self._pop()
        self.stats["chunks_overwritten"] += 1
        self.stats["bytes_overwritten"] += len(run.data)
        run.sequence.tally.lose(self._eviction, run.packets, len(run.data))
        run.sequence.evicted = True
