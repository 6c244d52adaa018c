"""Counts the calls of each service, and keeps a sample of the usual ones and of the slow ones."""

import bisect
import heapq
import itertools
import math
import random
from array import array
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple, Self

from fleettrace_analysis.calls.records import CONNECT, MADE, SERVED, UNANSWERED, Call
from fleettrace_analysis.evidence import PART
from fleettrace_analysis.paths import Lengths, Party
from fleettrace_analysis.schedule.schedules import Steps

SLOW, TIMES_THE_USUAL = 100_000_000, 3
"""A call is slow if it takes this much longer than the usual one, and so many times as long."""

_MOST_SERVICES, _MOST_OF_OTHERS = 400, 200
_MOST_CLIENTS = 50_000
_MOST_REPLICAS = 5000
_SAMPLE, _SLOW_SAMPLE, _SLOWEST = 30, 60, 5
_PAUSE = 5_000_000
_MULTIPLEXED = 0.03
_OWN_STARTS, _SHARED_STARTS = 2000, 1_000_000
"""Each service has room for so many starts of long calls, and all together for so many more."""
_LONGEST_HABITUAL = 3_000_000_000
_AT_ONCE, _BY_CHANCE = 50_000_000, 0.3


class Key(NamedTuple):
    namespace: str | None
    workload: str
    port: int
    address: str = ""
    """It is empty for calls that were served."""
    is_connecting: bool = False

    @classmethod
    def of(cls, call: Call) -> Self:
        party = call.party
        if call.kind in (SERVED, UNANSWERED):
            return cls(party.namespace, party.workload, call.local[1])
        address, port = call.remote
        return cls(party.namespace, party.workload, port, address, call.kind == CONNECT)

    @property
    def group(self) -> str:
        return f"{self.namespace}/{self.workload}" if self.namespace else self.workload


class Sample(list[Call]):
    """A fair sample in a random order, which is the same for the same trace."""

    def __init__(self, size: int) -> None:
        self._size, self.seen, self._random = size, 0, random.Random(0).random

    def add(self, call: Call) -> None:
        self.seen += 1
        index = int(self._random() * self.seen)
        if len(self) < self._size:
            self.insert(index, call)
        elif index < self._size:
            self[index] = call


@dataclass(eq=False)
class Figures:
    is_own: bool
    lengths: Lengths = field(default_factory=Lengths)
    replicas: dict[Party, Lengths] = field(default_factory=dict)
    machines: set[int] = field(default_factory=set)
    longest: dict[int, int] = field(default_factory=dict)
    counts: Counter[int] = field(default_factory=Counter)
    """These two are by the summary's step."""
    halting_in: int = 0
    halting_out: int = 0
    """How many calls had a pause within the data that came, and within that which went."""
    clients: dict[object, list[float]] = field(default_factory=dict)
    """For each connection and address: the number of its calls, and the sum of their logarithms."""
    usual: Sample = field(default_factory=lambda: Sample(_SAMPLE))
    long: Sample = field(default_factory=lambda: Sample(_SLOW_SAMPLE))
    slowest: list[tuple[int, int, Call]] = field(default_factory=list)
    long_starts: "array[int]" = field(default_factory=lambda: array("q"))
    """When its long calls began, on the host's clock. `Services.finish` sorts them."""

    @property
    def worst(self) -> int:
        return max(self.slowest)[0]

    @property
    def is_multiplexed(self) -> bool:
        """With many calls on one connection, data goes either way at any moment."""
        return min(self.halting_in, self.halting_out) > max(_MULTIPLEXED * self.lengths.total(), 2)

    def typical(self) -> list[Call]:
        low, high = self.lengths.percentile(0.2) / 1.05, self.lengths.percentile(0.8) * 1.05
        return [it for it in self.usual if low <= it.length <= high]

    @property
    def least_slow(self) -> float:
        usual = self.lengths.percentile(0.5) if self.usual[0].kind != CONNECT else 0
        return max(usual + SLOW, usual * TIMES_THE_USUAL)

    @property
    def long_polls(self) -> int:
        """How many slow calls were those of clients that always wait."""
        least = self.least_slow
        return max(self.lengths.above(least) - self.slow()[1], 0) if self.worst >= least else 0

    def is_renewed(self, call: Call) -> bool:
        """Whether another long call began at its end, and sooner than chance would have it."""
        starts, end = self.long_starts, call.machine.to_host_time(call.end)
        at, last = bisect.bisect(starts, end), bisect.bisect(starts, end + PART)
        first = bisect.bisect(starts, end - call.length - PART)
        return at < last and starts[at] - end < min(
            _AT_ONCE, _BY_CHANCE * (starts[last - 1] - starts[first]) / (last - first)
        )

    def slow(self) -> tuple[list[Call], int]:
        """Return a sample of the slow calls with the slowest first, and how many there were."""
        least = self.least_slow
        sample = [it for it in self.long if it.length >= least]
        slowest = [it for length, _, it in sorted(self.slowest, reverse=True) if length >= least]
        fair = sample if len(sample) >= len(slowest) else slowest
        kept = [it for it in fair if it.kind == CONNECT or not self.always_waits(it, least)]
        if not kept:
            return [], 0
        worst = max(kept + [it for it in slowest if not self.always_waits(it, least)], key=_length)
        count = round(self.lengths.above(least) * len(kept) / len(fair))
        return [worst, *(it for it in kept if it is not worst)], max(count, len(kept))

    def habitual(self) -> tuple[list[Call], int]:
        """Return the same of the clients that always wait. Very long calls take too much room."""
        least = self.least_slow
        sample = [it for it in self.long if it.length >= least and it.kind != CONNECT]
        kept = [
            it for it in sample if it.length < _LONGEST_HABITUAL and self.always_waits(it, least)
        ]
        return kept, round(self.lengths.above(least) * len(kept) / max(len(sample), 1))

    def always_waits(self, call: Call, least: float) -> bool:
        """Whether its client's calls are long as a rule, as long polls are."""
        each = (self.clients.get(it, (0, 0)) for it in (call.client, call.client[0]))
        count, logs = next((it for it in each if it[0] > 1), (1, 0))
        return logs / count >= math.log2(least / 2)


class Services:
    def __init__(self, is_own: Callable[[Call], bool], steps: Steps, pod: str | None) -> None:
        self.of_pod: defaultdict[int, Lengths] = defaultdict(Lengths)
        """The calls that this pod served, by step."""
        self._pod = pod
        self.all: dict[Key, Figures] = {}
        self.unanswered: defaultdict[Key, Lengths] = defaultdict(Lengths)
        """For how long the requests had waited that were open when a recording or slice ended."""
        self.left_out = False
        """Whether there were too many services of the session's own pods."""
        self._addresses: defaultdict[str, set[Party]] = defaultdict(set)
        """Who made calls from each address."""
        self.callers: defaultdict[Party, set[str]] = defaultdict(set)
        """The addresses from which each was called."""
        self._is_own, self._steps = is_own, steps
        self._clients = self._replicas = self._edges = self._starts = 0
        self._numbers = itertools.count()

    def add(self, call: Call) -> None:
        key = Key.of(call)
        if call.kind == UNANSWERED:
            self._add_unanswered(key, call)
        if call.kind not in (SERVED, MADE, CONNECT):
            return
        self._add_edge(call)
        if not (figures := self.all.get(key)):
            is_own = self._is_own(call)
            if len(self.all) >= (_MOST_SERVICES if is_own else _MOST_OF_OTHERS):
                self.left_out |= is_own
                return
            figures = self.all[key] = Figures(is_own)
        self._count(figures, call, call.length)

    def finish(self) -> None:
        for it in self.all.values():
            it.long_starts = array("q", sorted(it.long_starts))

    def callers_of(self, parties: Iterable[Party]) -> set[Party]:
        addresses = {it for party in parties for it in self.callers.get(party, ())}
        return {it for address in addresses for it in self._addresses.get(address, ())}

    def callees_of(self, parties: set[Party]) -> set[Party]:
        addresses = {at for at, its in self._addresses.items() if not its.isdisjoint(parties)}
        return {it for it, its in self.callers.items() if not its.isdisjoint(addresses)}

    def _add_unanswered(self, key: Key, call: Call) -> None:
        if self._is_own(call) and (key in self.unanswered or len(self.unanswered) < _MOST_SERVICES):
            self.unanswered[key].add(max(call.last_send - call.start, 0))
        if key in self.all:
            self._add_long(self.all[key], call)

    def _add_long(self, it: Figures, call: Call) -> None:
        self._starts += len(it.long_starts) >= _OWN_STARTS
        if len(it.long_starts) < _OWN_STARTS or self._starts <= _SHARED_STARTS:
            it.long_starts.append(call.machine.to_host_time(call.start))

    def _add_edge(self, call: Call) -> None:
        if self._edges < _MOST_CLIENTS:
            address = place(call)
            known = self.callers[call.party] if call.kind == SERVED else self._addresses[address]
            before = len(known)
            known.add(address if call.kind == SERVED else call.party)  # type: ignore[arg-type]
            self._edges += len(known) - before

    def _count(self, it: Figures, call: Call, length: int) -> None:
        it.lengths.add(length)
        if call.party not in it.replicas and self._replicas < _MOST_REPLICAS:
            self._replicas += 1
            it.replicas[call.party] = Lengths()
            it.machines.add(call.machine.id)
            it.is_own |= self._is_own(call)
        it.replicas.get(call.party, Lengths()).add(length)
        it.halting_in += call.last_arrival - call.first_arrival > _PAUSE
        it.halting_out += call.last_send - call.first_send > _PAUSE
        step = self._steps.of(call.machine.to_host_time(call.start))
        if 0 <= step < self._steps.number:
            it.counts[step] += 1
            it.longest[step] = max(length, it.longest.get(step, 0))
            if self._pod and call.kind == SERVED and call.party.name == self._pod:
                self.of_pod[step].add(length)
        it.usual.add(call)
        if length >= SLOW:
            it.long.add(call)
            self._add_long(it, call)
        if len(it.slowest) < _SLOWEST or length > it.slowest[0][0]:
            add = heapq.heappush if len(it.slowest) < _SLOWEST else heapq.heapreplace
            add(it.slowest, (length, next(self._numbers), call))
        log = math.log2(length + 1)
        for client in (call.client, call.client[0]):
            if known := it.clients.get(client):
                known[0] += 1
                known[1] += log
            elif self._clients < _MOST_CLIENTS * (1 + (length >= SLOW)) // 2:
                self._clients += 1
                it.clients[client] = [1, log]


def place(call: Call) -> str:
    return place_of(call.client[0], call.party)


def place_of(address: str, party: Party) -> str:
    """Return an address of a party's call, in a form that no other pod's loopback address has."""
    if address.startswith("127.") or address == "::1":
        return f"{party.node} {party.name if party.namespace else ''}"
    return address


def _length(call: Call) -> int:
    return call.length
