"""Batches of finished packets, and the emitter through which a sequence gives them to a buffer."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

from fleettrace_host.machines.stats import LossCause, MachineStats


@dataclass(slots=True, eq=False)
class BatchOrigin:
    """What a buffer needs to know about the sequence that a batch came from."""

    machine_stats: MachineStats
    clear_incremental_state: Callable[[], None] = lambda: None
    """Asks the sequence's writer to clear its incremental state."""
    bytes_since_clear: int = 0
    after_gap: bool = True
    """Whether the next batch made follows a gap.

    Perfetto marks a sequence's first packet so too.
    """
    evicted: bool = False
    """Whether the next batch read follows a gap, because the buffer dropped the one before it."""
    ftrace_start: int = 0
    untrimmed: int = 0
    """How many of the next batches read must lose their kernel events before `ftrace_start`."""


@dataclass(slots=True)
class PacketBatch:
    """Consecutive packets of one sequence, as they stand in a trace file."""

    origin: BatchOrigin
    data: bytes
    packets: int
    after_gap: bool

    def count_delivered(self) -> None:
        self.origin.machine_stats.delivered.add(self.packets, len(self.data))

    def lose(self, cause: LossCause) -> None:
        self.origin.machine_stats.lose(cause, self.packets, len(self.data))


class BatchEmitter:
    """Passes one sequence's batches to its buffer, and counts the packets that it loses."""

    def __init__(
        self, origin: BatchOrigin, stats: Counter[str], append: Callable[[PacketBatch], None]
    ) -> None:
        self.stats = stats
        """The buffer's counters, by BufferStats' field name."""
        self._origin = origin
        self._append = append
        self._lacks_start = origin.evicted

    def emit(self, data: bytes, packets: int) -> None:
        self._lacks_start = False
        after_gap, self._origin.after_gap = self._origin.after_gap, False
        self._append(PacketBatch(self._origin, data, packets, after_gap))

    def lose(self, cause: LossCause, count: int, size: int) -> None:
        if self._lacks_start and cause is LossCause.BROKEN_PACKET:
            # This is the end of a packet whose start was overwritten.
            self._origin.machine_stats.lose(LossCause.OVERWRITTEN, count, size)
            return
        self._origin.machine_stats.lose(cause, count, size)
        self._origin.after_gap = True
        self.stats["trace_writer_packet_loss"] += 1
        if cause is LossCause.BAD_CHUNK:
            self.stats["abi_violations"] += 1

    def reject(self, size: int) -> None:
        self.stats["invalid_packets"] += 1
        self._origin.machine_stats.lose(LossCause.INVALID_PACKET, 1, size)

    def note_producer_gap(self) -> None:
        self._origin.machine_stats.lose(LossCause.PRODUCER_GAP, 1, 0)
