"""What was measured about each pod and node, beyond what the summary lists. Checks read only this.

Durations are in seconds, and a "peak" is the most within any five seconds. Amounts by the
summary's steps are kept only for a snapshot or a long trace, and are otherwise empty.
"""

import enum
import heapq
import operator
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

from fleettrace import summary
from fleettrace.summary import Moment, Period

SECOND = 10**9
PERIOD = 5 * SECOND
"""The length of a peak. Peaks keep a long trace from hiding a short trouble."""
PART, LONG = 30 * SECOND, 45 * SECOND
"""A trace that is longer than LONG is also judged by parts, as if each were a recording."""
IDLE, OTHER = "(an idle CPU)", "(other)"
SHORTEST = 0.1
"""A loss of no more seconds is never a finding, however short the trace is."""

Timeline = Callable[[], Sequence[float | None]]
"""It gives a figure for equal steps of `Node.plotted`. Only a finding's plot pays for that."""


def in_seconds(nanoseconds: float) -> float:
    """To the microsecond."""
    return round(nanoseconds / SECOND, 6)


def combined(
    one: Sequence[float], other: Sequence[float], by: Callable[[float, float], float] = operator.add
) -> Sequence[float]:
    """Of two amounts by step."""
    return list(map(by, one, other)) if one and other else one or other


def joined(*periods: Period | Moment | None) -> Period | None:
    """From the first start to the last end."""
    if not (known := [it for it in periods if it]):
        return None
    return Period(start_ns=min(it.start_ns for it in known), end_ns=max(it.end_ns for it in known))


class Data(enum.Enum):
    """What a node's trace can have."""

    SCHEDULE = enum.auto()
    CGROUPS = enum.auto()
    POD_IO_PRESSURE = enum.auto()
    POD_MEMORY_PRESSURE = enum.auto()
    CPU_TIMES = enum.auto()
    PRESSURE = enum.auto()
    KILLS = enum.auto()
    RETRANSMITS = enum.auto()
    CALLS = enum.auto()


RECORDED_BY = {
    Data.SCHEDULE: "`scheduling`",
    Data.CGROUPS: "`processes`",
    Data.POD_IO_PRESSURE: "`processes` on cgroup v2",
    Data.POD_MEMORY_PRESSURE: "`processes` on cgroup v2",
    Data.CPU_TIMES: "`system`",
    Data.PRESSURE: "`system`",
    Data.KILLS: "`system`",
    Data.RETRANSMITS: "`network`",
    Data.CALLS: "`calls`",
}


class Amounts(dict[str, float]):
    """Like a Counter, for amounts that are not whole numbers."""

    def __missing__(self, name: str) -> float:
        return 0

    def largest(self, count: int) -> list[tuple[str, float]]:
        return heapq.nlargest(count, self.items(), key=lambda it: it[1])


@dataclass(frozen=True, slots=True)
class Trouble:
    """Time that was lost in one way."""

    seconds: float = 0
    """Summed over threads."""
    wall: float = 0
    """The time during which at least one thread had it."""
    peak: float = 0
    """The peak of `wall`."""
    worst: Moment | None = None
    seconds_by_step: Sequence[float] = ()
    wall_by_step: Sequence[float] = ()
    during: Period | None = None
    shares: Timeline = tuple
    """The share of the time in which it went on, if counters show that."""

    def __add__(self, other: "Trouble") -> "Trouble":
        """Two that may have happened at once, so only the longer wall time is certain."""
        longer = max(self, other, key=lambda it: it.wall)
        return Trouble(
            self.seconds + other.seconds,
            longer.wall,
            max(self.peak, other.peak),
            longer.worst,
            combined(self.seconds_by_step, other.seconds_by_step),
            combined(self.wall_by_step, other.wall_by_step, max),
        )

    def scaled(self, seconds: float, wall: float) -> "Trouble":
        """Multiply the sums over threads by one factor, and the wall times by another."""
        return replace(
            self,
            seconds=self.seconds * seconds,
            wall=self.wall * wall,
            peak=self.peak * wall,
            seconds_by_step=[it * seconds for it in self.seconds_by_step],
            wall_by_step=[it * wall for it in self.wall_by_step],
            shares=lambda: [it and min(it * wall, 1) for it in self.shares()],
        )


NO_TROUBLE = Trouble()


@dataclass(frozen=True, slots=True)
class Limit:
    """The limit of CPU or memory that held a container back, or that would have."""

    amount: float
    at_end: float
    """It differs if the pod was resized meanwhile. It is 0 if the limit was removed."""
    was_reached: bool
    is_pods: bool = False
    """Whether it is the limit of the whole pod, in its spec.resources."""
    is_estimated: bool = False


@dataclass(slots=True)
class Container:
    name: str
    running: float = 0
    waiting: float = 0
    wanted_by_step: Sequence[float] = ()
    throttled: Trouble = NO_TROUBLE
    cpu_limit: Limit | None = None
    throttled_cpu_use: float = 0
    """The cores that it used on average, during the readings that show throttling."""
    memory_stalls: Trouble = NO_TROUBLE
    memory_peak: float = 0
    memory_limit: Limit | None = None
    refaults: float | None = None
    """How many evicted pages it read again. They are counted only near a memory limit."""
    cpu_use: Timeline = tuple
    memory_use: Timeline = tuple

    @property
    def is_runtime(self) -> bool:
        """Whether it is the pod's sandbox, or its VM, and not one of its own containers."""
        return self.name.startswith("(")

    @property
    def is_at_memory_limit(self) -> bool:
        return self.memory_limit is not None and self.memory_limit.was_reached


@dataclass(slots=True)
class Neighbor:
    """A pod, process or program that ran while a pod waited."""

    name: str
    pod: summary.Pod | None
    """It is None for a program."""
    running: float
    """The CPU time that it used in all."""
    peak_running: float
    cost: float = 0
    """The waiting behind it, without that in CFS periods in which the limit was reached anyway."""
    costliest: list[tuple[float, float, Period]] = field(default_factory=list)
    """For each pair of containers: its cost, the most of that within one PART, and when."""
    longest_run: float = 0
    wait: tuple[int, ...] = ()
    """The wait of which it had the longest part: its start, end, tid and CPU, and the own tid."""
    worst: Moment | None = None

    @property
    def workload(self) -> str:
        return f"{self.pod.namespace}/{self.pod.workload}" if self.pod else self.name


@dataclass(slots=True)
class Retransmits:
    count: int = 0
    stalls: Trouble = NO_TROUBLE
    sockets: int = 0
    """How many connections had one."""
    opened: int = 0
    """How many connections were opened meanwhile, at the same addresses."""
    peers: Counter[str] = field(default_factory=Counter)
    rates: Timeline = tuple
    peaks: Timeline = tuple
    """The retransmits a second, and the peaks of `stalls`."""


@dataclass(eq=False, slots=True)
class Pod:
    listed: summary.Pod
    uid: str = ""
    containers: dict[str, Container] = field(default_factory=dict)
    neighbors: dict[str, Neighbor] = field(default_factory=dict)
    crowded: Trouble = NO_TROUBLE
    """The waiting behind all neighbours, including those that are too small to be kept."""
    crowded_peak: tuple[float, float] = (0, 0)
    """That waiting and the pod's running during the peak of `crowded`, summed over threads."""
    behind_itself: Trouble = NO_TROUBLE
    cpus: int = 0
    """A bit for each CPU that it ran on."""
    longest_wait: Moment | None = None
    blocked: Trouble = NO_TROUBLE
    """Uninterruptible sleep that an interrupt or a kernel thread ended, or that did not end."""
    blocks: int = 0
    """How many such sleeps there were."""
    held: Trouble = NO_TROUBLE
    """Uninterruptible sleep that a thread of an app ended."""
    io_stalls: Trouble = NO_TROUBLE
    oom_container: str | None = None
    oom_moment: Moment | None = None
    oom_during: Period | None = None
    retransmits: Retransmits | None = None
    wanted_by_step: Sequence[float] = ()
    memory_by_step: Sequence[float] = ()
    alive_by_step: Sequence[float] = ()
    """Byte-seconds, and its containers' seconds with any. Only a snapshot's pod has these two."""

    @property
    def wanted(self) -> float:
        """The time that its threads wanted to run."""
        it = self.listed
        return it.running_seconds + it.waiting_seconds + it.throttled_seconds

    @property
    def workload(self) -> str:
        return "/".join(filter(None, (self.listed.namespace, self.listed.workload)))

    @property
    def throttled(self) -> Trouble:
        return sum((it.throttled for it in self.containers.values()), NO_TROUBLE)

    @property
    def for_devices(self) -> Trouble:
        """`blocked`, unless the counter has much that the schedule lacks."""
        return self.io_stalls if self.io_stalls.wall > 1.5 * self.blocked.wall else self.blocked

    def container(self, name: str) -> Container:
        if name not in self.containers:
            self.containers[name] = Container(name)
        return self.containers[name]


@dataclass(frozen=True, slots=True)
class Taken:
    """CPU time that no thread got."""

    share: float = 0
    """Of all the CPUs' time."""
    worst_cpu: float = 0
    """The largest share of one CPU's time."""
    lost: Trouble = NO_TROUBLE


@dataclass(eq=False, slots=True)
class Node:
    listed: summary.Node
    seconds: float
    """For how long it was recorded."""
    start: Moment
    """The start of the summary's first step."""
    step: float
    plotted: Period
    """From its first measurement to its last."""
    is_scoped: bool = False
    """Whether `pods` has only those of one namespace."""
    has: set[Data] = field(default_factory=set)
    pods: dict[str, Pod] = field(default_factory=dict)
    not_idle: list[float | None] = field(default_factory=list)
    """`listed.busy`, with the time that the hypervisor and interrupts took."""
    cpu_users: Amounts = field(default_factory=Amounts)
    """The CPU time of each pod, process and program."""
    running_by_step: dict[str, Sequence[float]] = field(default_factory=dict)
    """The same by step."""
    covered: Sequence[float] = ()
    """For how long it was recorded in each step."""
    disk_users: Amounts = field(default_factory=Amounts)
    """The bytes that each asked of the disks, with the `disk` preset."""
    disks_were_used: bool | None = None
    """It is None without the `disk` preset."""
    io_stalls: float | None = None
    """For how long some task waited for a disk, if pressure or idle CPUs show that."""
    cpu_stalls: float | None = None
    steal: Taken = Taken()
    interrupts: Taken = Taken()
    memory_stalls: Trouble = NO_TROUBLE
    available_memory_share: float | None = None
    """The least that was available."""
    retransmits: Retransmits | None = None
    """Those that belong to no known pod."""
    packets_sent: int = 0
    has_wakeups: bool = False
    late_events: int = 0
    stray_events: int = 0

    def period(self, first: int, last: int) -> Period:
        """From the start of one step to the end of another."""
        start, end = self.step_moment(first).start_ns, self.step_moment(last).end_ns
        return Period(start_ns=start, end_ns=end)

    def step_moment(self, index: int) -> Moment:
        start = self.start.start_ns + round(index * self.step * SECOND)
        changes = {"start_ns": start, "end_ns": start + round(self.step * SECOND)}
        offset = round(index * self.step, 3)
        return self.start.model_copy(update=changes | {"offset_seconds": offset})
