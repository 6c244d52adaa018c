"""The queues that hold a buffer's batches, and choose which one to drop when the buffer is full."""

import itertools
import time
from collections import OrderedDict, deque
from collections.abc import Iterator
from dataclasses import dataclass, field

from fleettrace_host.buffer.packet_batch import BatchOrigin, PacketBatch
from fleettrace_host.machines import trace_clock
from fleettrace_host.machines.stats import MachineStats

_RECENT = 30.0
"""A batch is recent for this many seconds. Sources repeat their names more often than this."""
_RECHECK_BELOW = 0.95


class Ring(deque[PacketBatch]):
    """Drops the oldest batch first, as Perfetto does."""

    def evict(self) -> PacketBatch:
        return self.popleft()

    def of(self, origin: BatchOrigin) -> Iterator[PacketBatch]:
        return (it for it in self if it.origin is origin)


@dataclass
class _Usage:
    size: int = 0
    arrivals: OrderedDict[int, float] = field(default_factory=OrderedDict)
    """When each batch arrived, by its number."""


class FairRing:
    """Drops data of the machine that uses the most space, so a busy one cannot evict a quiet one.

    That machine loses its oldest batch, unless even that one is recent. Then its largest sequence
    loses a batch instead, so that the names of its processes and pods outlast a flood of events.
    """

    def __init__(self) -> None:
        self._batches: OrderedDict[int, PacketBatch] = OrderedDict()
        self._numbers = itertools.count()
        self._machines: dict[MachineStats, _Usage] = {}
        self._sequences: dict[MachineStats, dict[BatchOrigin, _Usage]] = {}
        self._evictions = 0
        self._largest: tuple[MachineStats, float] | None = None
        """The largest machine, and the size below which the largest is searched for again.

        The result is cached because there can be thousands of machines.
        """

    def __len__(self) -> int:
        return len(self._batches)

    def __iter__(self) -> Iterator[PacketBatch]:
        return iter(self._batches.values())

    def of(self, origin: BatchOrigin) -> Iterator[PacketBatch]:
        arrivals = self._sequences[origin.machine_stats][origin].arrivals
        return (self._batches[number] for number in arrivals)

    def append(self, batch: PacketBatch) -> None:
        number, origin, now = next(self._numbers), batch.origin, time.monotonic()
        self._batches[number] = batch
        origin.bytes_since_clear += len(batch.data)
        for usage in (
            self._machines.setdefault(origin.machine_stats, _Usage()),
            self._sequences.setdefault(origin.machine_stats, {}).setdefault(origin, _Usage()),
        ):
            usage.size += len(batch.data)
            usage.arrivals[number] = now

    def clear_incremental_state(self) -> None:
        """Ask all writers to repeat their state. Those of one producer share one request."""
        origins = [it for sequences in self._sequences.values() for it in sequences]
        for origin in origins:
            origin.bytes_since_clear = 0
        for ask in {it.clear_incremental_state for it in origins}:
            ask()

    def popleft(self) -> PacketBatch:
        return self._remove(next(iter(self._batches)))

    @property
    def oldest_age(self) -> float:
        if not self._batches:
            return 0
        number, batch = next(iter(self._batches.items()))
        return time.monotonic() - self._machines[batch.origin.machine_stats].arrivals[number]

    def evict(self) -> PacketBatch:
        machine_stats = self._largest_machine()
        number, arrival = next(iter(self._machines[machine_stats].arrivals.items()))
        if time.monotonic() - arrival < _RECENT:
            origin, usage = max(self._sequences[machine_stats].items(), key=lambda it: it[1].size)
            number = next(iter(usage.arrivals))
            # A sequence can be decoded only from where it last repeated its incremental state.
            if origin.bytes_since_clear * 3 > usage.size:
                origin.bytes_since_clear = 0
                origin.clear_incremental_state()
        age = time.monotonic() - self._machines[machine_stats].arrivals[number]
        since = trace_clock.now() - round(age * 1e9)
        machine_stats.whole_since = max(machine_stats.whole_since or since, since)
        machine_stats.lacks_room = True
        return self._remove(number)

    def _largest_machine(self) -> MachineStats:
        if self._largest:
            machine_stats, floor = self._largest
            # Another machine can grow larger meanwhile, so the search is also repeated regularly.
            self._evictions += 1
            if (
                machine_stats in self._machines
                and self._machines[machine_stats].size > floor
                and self._evictions % 64
            ):
                return machine_stats
        machine_stats, usage = max(self._machines.items(), key=lambda it: it[1].size)
        self._largest = (machine_stats, usage.size * _RECHECK_BELOW)
        return machine_stats

    def _remove(self, number: int) -> PacketBatch:
        batch = self._batches.pop(number)
        machine_stats = batch.origin.machine_stats
        machine, sequence = (
            self._machines[machine_stats],
            self._sequences[machine_stats][batch.origin],
        )
        for usage in (machine, sequence):
            usage.size -= len(batch.data)
            del usage.arrivals[number]
        if not sequence.arrivals:
            del self._sequences[machine_stats][batch.origin]
        if not machine.arrivals:
            del self._machines[machine_stats], self._sequences[machine_stats]
        return batch
