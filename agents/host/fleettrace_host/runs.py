"""Runs: what a sequence hands to its buffer, and what it tells of the packets that it cannot."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

from fleettrace.clocks import Sync
from fleettrace_host.tallies import Cause, Tally


@dataclass(slots=True, eq=False)
class Origin:
    """What a buffer needs to know of a sequence."""

    tally: Tally
    refresh: Callable[[], None] = lambda: None
    """Have its writer clear its incremental state."""
    since_refresh: int = 0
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


class Output:
    """One sequence's."""

    def __init__(self, origin: Origin, stats: Counter[str], append: Callable[[Run], None]) -> None:
        self.stats = stats
        """Keyed by BufferStats' field names."""
        self._origin = origin
        self._append = append

    def emit(self, data: bytes, packets: int) -> None:
        after_gap, self._origin.after_gap = self._origin.after_gap, False
        self._append(Run(self._origin, data, packets, after_gap))

    def lose(self, cause: Cause, count: int, size: int) -> None:
        self._origin.tally.lose(cause, count, size)
        self._origin.after_gap = True
        self.stats["trace_writer_packet_loss"] += 1
        if cause is Cause.BAD_CHUNK:
            self.stats["abi_violations"] += 1

    def reject(self, size: int) -> None:
        self.stats["invalid_packets"] += 1
        self._origin.tally.lose(Cause.INVALID_PACKET, 1, size)

    def note_producer_gap(self) -> None:
        self._origin.tally.lose(Cause.PRODUCER_GAP, 1, 0)
