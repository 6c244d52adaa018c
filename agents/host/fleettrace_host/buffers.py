"""A session's buffer: finished packets that wait to be read.

Packets are checked and stamped on the way in, so reading is only joining.
"""

import dataclasses
from collections import Counter
from collections.abc import Callable, Mapping

from fleettrace.messages import TraceConfig
from fleettrace_host import encoding
from fleettrace_host.rings import FairRing, Ring
from fleettrace_host.runs import Origin, Run
from fleettrace_host.tallies import Cause, Tally

SPARE_MEMORY = 32 << 20
"""A streaming buffer empties and fills all the time, so its pages are worth keeping."""

_RUN_COST = 128
"""What Python spends on keeping a run, beyond its bytes."""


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
        self._eviction = Cause.BUFFER_FULL if streaming else Cause.OVERWRITTEN
        self._on_filling = on_filling
        self._runs = FairRing() if fair else Ring()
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
            run.lose(Cause.BUFFER_FULL)
            run.origin.after_gap = True
            return
        while self._size + cost > self.capacity:
            self._evict()
        if alignment := run.origin.tally.alignment:
            run.sync = alignment.current
        self._runs.append(run)
        self._size += cost
        self.stats["bytes_written"] += len(run.data)
        run.origin.tally.received += len(run.data)
        if self._size * 4 > self.capacity:
            self._on_filling()

    def take(self, limit: int, *, at_least_one: bool) -> list[Run]:
        """The oldest runs, up to about `limit` bytes."""
        taken: list[Run] = []
        while oldest := next(iter(self._runs), None):
            if len(oldest.data) > limit and (taken or not at_least_one):
                break
            run = self._pop()
            limit -= len(run.data)
            self.stats["bytes_read"] += len(run.data)
            if run.after_gap or run.origin.evicted:
                run.data = encoding.mark_after_gap(run.data)
                run.origin.evicted = False
            taken.append(run)
        self._shut = self._shut and not taken
        return taken

    def abandon(self, cause: Cause) -> None:
        """Nobody will read what is here."""
        while self._runs:
            run = self._pop()
            self.stats["chunks_discarded"] += 1
            run.lose(cause)

    def clear(self) -> None:
        """Drop what is here, as the config has asked."""
        while self._runs:
            self._pop().origin.evicted = True
        self._shut = False

    def copy_from(self, other: "Buffer", tallies: Mapping[Tally, Tally]) -> None:
        """The bytes are shared. `tallies` leads from the other's session to this one's."""
        origins: dict[Origin, Origin] = {}
        for run in other._runs:
            if run.origin not in origins:
                origins[run.origin] = dataclasses.replace(
                    run.origin, tally=tallies[run.origin.tally]
                )
            self._runs.append(dataclasses.replace(run, origin=origins[run.origin]))
        self._size = other._size
        self.stats = other.stats.copy()

    def _pop(self, *, evicting: bool = False) -> Run:
        run = self._runs.evict() if evicting else self._runs.popleft()
        self._size -= len(run.data) + _RUN_COST
        return run

    def _evict(self) -> None:
        run = self._pop(evicting=True)
        self.stats["chunks_overwritten"] += 1
        self.stats["bytes_overwritten"] += len(run.data)
        run.lose(self._eviction)
        run.origin.evicted = True
