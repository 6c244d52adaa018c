"""The runs in a buffer, and which of them makes way for a new one."""

import itertools
import time
from collections import OrderedDict, deque
from collections.abc import Iterator
from dataclasses import dataclass, field

from fleettrace_host.runs import Origin, Run
from fleettrace_host.tallies import Tally

_RECENT = 30.0
"""Seconds. Sources repeat their names more often than this."""
_LEAD = 0.95


class Ring(deque[Run]):
    """The oldest goes first, as in Perfetto."""

    def evict(self) -> Run:
        return self.popleft()


@dataclass
class _Holding:
    size: int = 0
    arrivals: OrderedDict[int, float] = field(default_factory=OrderedDict)
    """When each run came, by its number."""


class FairRing:
    """The machine that holds the most makes way, so a noisy one cannot push a quiet one out.

    It loses its oldest run, unless even that is recent. Then its largest sequence loses one, so
    that the names of its processes and pods outlast a flood of events.
    """

    def __init__(self) -> None:
        self._runs: OrderedDict[int, Run] = OrderedDict()
        self._numbers = itertools.count()
        self._machines: dict[Tally, _Holding] = {}
        self._sequences: dict[Tally, dict[Origin, _Holding]] = {}
        self._evictions = 0
        self._largest: tuple[Tally, float] | None = None
        """Found anew only when it has shrunk below this, since there can be thousands."""

    def __len__(self) -> int:
        return len(self._runs)

    def __iter__(self) -> Iterator[Run]:
        return iter(self._runs.values())

    def append(self, run: Run) -> None:
        number, origin, now = next(self._numbers), run.origin, time.monotonic()
        self._runs[number] = run
        origin.since_refresh += len(run.data)
        for holding in (
            self._machines.setdefault(origin.tally, _Holding()),
            self._sequences.setdefault(origin.tally, {}).setdefault(origin, _Holding()),
        ):
            holding.size += len(run.data)
            holding.arrivals[number] = now

    def popleft(self) -> Run:
        return self._remove(next(iter(self._runs)))

    def evict(self) -> Run:
        tally = self._largest_machine()
        number, arrival = next(iter(self._machines[tally].arrivals.items()))
        if time.monotonic() - arrival < _RECENT:
            origin, holding = max(self._sequences[tally].items(), key=lambda it: it[1].size)
            number = next(iter(holding.arrivals))
            # Its packets make sense only from where it last repeated what they refer to.
            if origin.since_refresh * 3 > holding.size:
                origin.since_refresh = 0
                origin.refresh()
        return self._remove(number)

    def _largest_machine(self) -> Tally:
        if self._largest:
            tally, floor = self._largest
            # Another can overtake it meanwhile, so it is also found anew every so often.
            self._evictions += 1
            if (
                tally in self._machines
                and self._machines[tally].size > floor
                and self._evictions % 64
            ):
                return tally
        tally, holding = max(self._machines.items(), key=lambda it: it[1].size)
        self._largest = (tally, holding.size * _LEAD)
        return tally

    def _remove(self, number: int) -> Run:
        run = self._runs.pop(number)
        tally = run.origin.tally
        machine, sequence = self._machines[tally], self._sequences[tally][run.origin]
        for holding in (machine, sequence):
            holding.size -= len(run.data)
            del holding.arrivals[number]
        if not sequence.arrivals:
            del self._sequences[tally][run.origin]
        if not machine.arrivals:
            del self._machines[tally], self._sequences[tally]
        return run
