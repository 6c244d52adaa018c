"""What a call's time went to, as a chain of waits. The walk makes these, and checks read them."""

import enum
import itertools
import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from fleettrace.summary import Moment, Period
from fleettrace_analysis.evidence import IDLE, OTHER

UNEXPLAINED = "Unexplained"
OF_A_FILE, OF_A_POOL = "file", "pool"

SHORTEST_USUAL = 20_000_000
"""A usual call that is shorter is no trouble, whatever it waits for."""

_BUCKETS_A_DOUBLING = 16
_COLLECTORS = ("VM Thread", "GC Thread", "G1 ", "ZDriver", "ZWorker", "Shenandoah")


class Party(NamedTuple):
    """A container or, outside pods, a process or a program."""

    node: str
    namespace: str | None
    pod: str
    workload: str
    container: str = ""
    pid: int = 0
    """It is set only on a machine without pods."""

    @property
    def name(self) -> str:
        return f"{self.namespace}/{self.pod}" if self.namespace else self.pod

    @property
    def key(self) -> str | int | None:
        """What a Watcher knows it by."""
        return self.name if self.namespace else self.pid or None

    @property
    def group(self) -> str:
        """The name that its replicas share."""
        return f"{self.namespace}/{self.workload}" if self.namespace else self.workload


class Wait(enum.Enum):
    # These lead on to the next link.
    CALL = enum.auto()
    """For the answer to a call."""
    LOCK = enum.auto()
    """For a thread to which it had given no work."""
    HANDOVER = enum.auto()
    """For a thread to which it had given work, or from which it was to get some."""
    QUEUE = enum.auto()
    """The data lay unread, or a job lay in a pool. The next link is the thread that took it."""
    CLIENT = enum.auto()
    """For the next request of a client."""
    # These end a chain.
    RUNNING = enum.auto()
    THROTTLED = enum.auto()
    CROWDED = enum.auto()
    BLOCKED = enum.auto()
    TIMER = enum.auto()
    DNS = enum.auto()
    PEER = enum.auto()
    """For a peer that is not in the trace."""
    FULL_SOCKET = enum.auto()
    """For a peer to read what it had been sent."""
    NETWORK = enum.auto()
    DELAYED_ACK = enum.auto()
    RETRANSMIT = enum.auto()
    OVERFLOW = enum.auto()
    UNKNOWN = enum.auto()
    UNRECORDED = enum.auto()
    """The analysis has no schedule of this time."""


class Link(NamedTuple):
    party: Party
    wait: Wait
    tid: int = 0
    thread: str = ""
    detail: str = ""
    """What had the CPU, or the peer. For LOCK it may be OF_A_FILE, and for QUEUE OF_A_POOL."""
    is_serving: bool = False
    """Whether the thread was in the middle of a call. For QUEUE, of an unusually long one."""
    client: Party | None = None
    """Whose call that was. For QUEUE, whose call lay unread."""
    pid: int = 0
    pace: int = 0
    """For a TIMER that is a rate limit, the nanoseconds between two calls to the peer."""

    @property
    def is_behind_no_one(self) -> bool:
        """Whether it waited for a CPU that was idle, or whose user is not known."""
        return self.wait is Wait.CROWDED and self.detail in (IDLE, OTHER)

    @property
    def is_collector(self) -> bool:
        """Whether it is one of the threads that stop a runtime's others."""
        return self.thread.startswith(_COLLECTORS)


Chain = tuple[Link, ...]


class Verdict(NamedTuple):
    kind: str
    chain: Chain
    at: int
    """The index of the link that has this kind of wait."""
    culprit: str = ""
    """Who held that link up, if it is not the link's own pod."""
    is_stop: bool = False
    """Whether the kind is one of those that are about the pod that was stopped."""
    functions: tuple[str, ...] = ()
    """With a profile, those that the end of the chain ran the most."""

    @property
    def link(self) -> Link:
        return self.chain[self.at]

    @property
    def is_for_a_client(self) -> bool:
        """Whether the culprit's own call was being served, and nobody waited for the culprit."""
        return all(self.culprit not in (it.party.name, it.detail) for it in self.chain[self.at :])


class Lengths(Counter[int]):
    """A histogram. Its values are within 2% of the true ones."""

    def add(self, length: int) -> None:
        self[int(math.log2(length + 1) * _BUCKETS_A_DOUBLING)] += 1

    def percentile(self, rank: float) -> float:
        buckets, wanted = sorted(self), rank * self.total()
        totals = itertools.accumulate(self[it] for it in buckets)
        bucket = next(it for it, total in zip(buckets, totals, strict=True) if total >= wanted)
        return float(2 ** ((bucket + 0.5) / _BUCKETS_A_DOUBLING))

    def above(self, length: float) -> int:
        least = round(math.log2(length + 1) * _BUCKETS_A_DOUBLING)
        return sum(count for bucket, count in self.items() if bucket >= least)


class PodCalls(NamedTuple):
    """The calls that one pod served."""

    by_step: Mapping[int, Lengths]
    are_all: bool
    """Whether they were recorded all the time."""


@dataclass(eq=False)
class Explained:
    party: Party
    moment: Moment
    times: Counter[Chain]
    """In nanoseconds. They add up to the call's length."""
    extents: dict[Link, tuple[int, int]]
    """From when to when a link held the call up, on the trace's clock. Not all links have one."""
    functions: dict[Link, Counter[str]]
    """With a profile, how many samples of a link that ran were in each function."""
    is_renewed: bool
    """Whether another long call began as soon as this one had ended, as long polls do."""

    @property
    def seconds(self) -> float:
        return self.times.total() / 1e9


@dataclass(frozen=True)
class Replica:
    party: Party
    count: int
    p50: float


@dataclass(eq=False)
class Episode:
    """A sample of a service's calls in one part of a long trace."""

    calls: list[Explained]
    count: int
    """How many calls they stand for."""
    period: Period
    is_usual: bool
    """Whether they are its usual calls of that time, and not slow ones."""
    has_trigger: bool


@dataclass(eq=False)
class Service:
    """The calls that a workload served on one port, or that it made to one address."""

    group: str
    address: str
    """It is empty for calls that were served."""
    is_connecting: bool
    """Whether these are slow connects, and not calls."""
    is_own: bool
    count: int
    p50: float
    slow_count: int
    """How many were far slower than the usual one, without those of clients that always wait."""
    replicas: list[Replica]
    is_multiplexed: bool
    judges_all: bool
    """If not, the callee's own calls are judged, and these add only what happens on the way."""
    habitual_count: int
    """How many slow calls the clients that always wait had, without the very long ones."""
    period: Period
    """From its first call to its last, to a step."""
    parts: float
    """How many parts long the trace is. It is 1 unless the trace is long."""
    episodes: list[Episode] = field(default_factory=list)
    slow: list[Explained] = field(default_factory=list)
    habitual: list[Explained] = field(default_factory=list)
    typical: list[Explained] = field(default_factory=list)
