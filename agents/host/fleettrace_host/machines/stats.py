"""What a session received from each machine, and what it lost. Every drop is counted here."""

import copy
import enum
from collections import defaultdict
from dataclasses import dataclass, field

from fleettrace_common.timing.clocks import Sync
from fleettrace_host.machines import trace_clock
from fleettrace_host.machines.clock_alignment import ClockAlignment
from fleettrace_host.machines.machine import Machine

_MAX_SHORTFALLS = 16
_MAX_SHORTFALL_LENGTH = 300


class LossCause(enum.StrEnum):
    """Why data was lost. The values are the keys of `loss` in report.json."""

    KERNEL_FULL = "kernelFull"
    UNREADABLE = "unreadable"
    PRODUCER_FULL = "producerFull"
    PRODUCER_GAP = "producerGap"
    RELAY_FULL = "relayFull"
    FLOW_ENDS = "flowEnds"
    MISSING_CHUNK = "missingChunk"
    BAD_CHUNK = "badChunk"
    BROKEN_PACKET = "brokenPacket"
    INVALID_PACKET = "invalidPacket"
    BUFFER_FULL = "bufferFull"
    SIZE_LIMIT = "sizeLimit"
    WRITE_FAILED = "writeFailed"
    OVERWRITTEN = "overwritten"
    """A ring dropped old data to make room for new data, as its config asks."""


@dataclass
class Amount:
    count: int = 0
    size: int = 0

    def add(self, count: int, size: int) -> None:
        self.count += count
        self.size += size


@dataclass(eq=False)
class MachineStats:
    machine: Machine
    received: int = 0
    """Bytes that entered a buffer."""
    delivered: Amount = field(default_factory=Amount)
    """The packets that were written into the trace, and their bytes before compression."""
    losses: defaultdict[LossCause, Amount] = field(default_factory=lambda: defaultdict(Amount))
    sources: dict[str, int] = field(default_factory=dict)
    """When each data source first started, on the trace's clock."""
    interrupted: set[str] = field(default_factory=set)
    """Sources whose producer went away while they recorded."""
    unresponsive: set[str] = field(default_factory=set)
    """Sources that did not answer the last flush, or the stop."""
    shortfalls: set[str] = field(default_factory=set)
    """The messages in which data sources say what part of their config they cannot do."""
    notes: set[str] = field(default_factory=set)
    """The data sources' messages that are no fault, and so do not make the session Degraded."""
    link_lost: bool = False
    link_cuts: int = 0
    """How often the machine's link was cut and then resumed."""
    running: set[int] = field(default_factory=set)
    """The ids of the machine's instances that are recording."""
    since: int = 0
    ended: int = 0
    """`since` is when the newest period of recording began, and `ended` when the last one ended."""
    covered: int = 0
    """The total nanoseconds of the periods of recording that have ended."""
    whole_since: int | None = None
    """In a Ring, from when none of its data is overwritten. It can be before the host's start."""
    lacks_room: bool = False
    """Whether data has been overwritten to make room, and not only because it was old."""
    alignment: ClockAlignment = field(default_factory=lambda: ClockAlignment(trace_clock.now))

    def add_measurement(self, sync: Sync) -> None:
        self.alignment.add_measurement(trace_clock.convert(sync))

    def begin(self, instance_id: int, source: str, now: int) -> None:
        self.sources.setdefault(source, now)
        if not self.running:
            self.since = now
        self.running.add(instance_id)

    def end(self, instance_id: int, last_heard: int) -> None:
        if self.running == {instance_id}:
            self.ended = max(last_heard, self.since)
            self.covered += self.ended - self.since
        self.running.discard(instance_id)

    def begin_again(self) -> None:
        """Forget the losses and the clock, since the machine's history has those of its time."""
        self.losses.clear()
        self.alignment = ClockAlignment(trace_clock.now)

    def copy(self) -> "MachineStats":
        return copy.deepcopy(self, {id(self.machine): self.machine})

    def add_shortfall(self, message: str, is_note: bool = False) -> None:
        messages = self.notes if is_note else self.shortfalls
        if len(messages) < _MAX_SHORTFALLS:
            messages.add(message[:_MAX_SHORTFALL_LENGTH])

    def lose(self, cause: LossCause, count: int, size: int) -> None:
        self.losses[cause].add(count, size)
