"""What a session got from each machine, and what it lost. Every drop in the host ends up here."""

import copy
import enum
from collections import defaultdict
from dataclasses import dataclass, field

from fleettrace.clocks import Sync
from fleettrace_host.alignment import Alignment
from fleettrace_host.machines import Machine

_MAX_SHORTFALLS = 16
_LONGEST_SHORTFALL = 300


class Cause(enum.StrEnum):
    """The values are the keys of `loss` in report.json."""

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
    """Old data making way in a ring, which is what was asked for."""


@dataclass
class Amount:
    count: int = 0
    size: int = 0

    def add(self, count: int, size: int) -> None:
        self.count += count
        self.size += size


@dataclass(eq=False)
class Tally:
    machine: Machine
    received: int = 0
    """Bytes that entered a buffer."""
    delivered: Amount = field(default_factory=Amount)
    """Packets that left for the trace, and their bytes before compression."""
    losses: defaultdict[Cause, Amount] = field(default_factory=lambda: defaultdict(Amount))
    sources: dict[str, int] = field(default_factory=dict)
    """When each data source first started, on the host's boot clock."""
    interrupted: set[str] = field(default_factory=set)
    """Sources whose producer went away while they recorded."""
    unresponsive: set[str] = field(default_factory=set)
    """Sources that did not answer the last flush, or the stop."""
    shortfalls: set[str] = field(default_factory=set)
    """What data sources say that they cannot do."""
    link_lost: bool = False
    link_cuts: int = 0
    """Those from which the link has resumed."""
    running: set[int] = field(default_factory=set)
    """The ids of its instances that record."""
    since: int = 0
    ended: int = 0
    """When its newest stretch of recording began, and when its last one ended."""
    covered: int = 0
    """Nanoseconds in the stretches that have ended."""
    alignment: Alignment | None = None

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

    def align(self, sync: Sync) -> None:
        if self.alignment:
            self.alignment.note(sync)
        else:
            self.alignment = Alignment(sync)

    def copy(self) -> "Tally":
        return copy.deepcopy(self, {id(self.machine): self.machine})

    def fall_short(self, message: str) -> None:
        if len(self.shortfalls) < _MAX_SHORTFALLS:
            self.shortfalls.add(message[:_LONGEST_SHORTFALL])

    def lose(self, cause: Cause, count: int, size: int) -> None:
        self.losses[cause].add(count, size)
