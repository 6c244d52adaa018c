"""summary.json: what the analysis of one trace measured, and what it concludes.

A duration is in seconds, and is summed over threads unless it says otherwise. A timestamp is in
nanoseconds on the trace's own clock, as Trace Processor and the Perfetto UI show it.
"""

import enum
import math
from typing import Self

from pydantic import Field

from fleettrace.api.base import Model
from fleettrace.api.spec import Scope
from fleettrace.api.status import Alert
from fleettrace.report import Loss, SessionId

FORMAT_VERSION = 1
MOST_CALLS = 100
MOST_FINDINGS = 100
MOST_PODS = 5000
MOST_TRIGGERS = 32


class Kind(enum.StrEnum):
    """The kinds of finding that every release has. `Summary.checked` can name more."""

    CPU_THROTTLED = "CpuThrottled"
    NOISY_NEIGHBOR = "NoisyNeighbor"
    NODE_SATURATED = "NodeSaturated"
    DISK_WAIT = "DiskWait"
    MEMORY_PRESSURE = "MemoryPressure"
    OOM_KILL = "OomKill"
    RETRANSMITS = "Retransmits"


class Moment(Model):
    """The stretch of the trace in which a trouble was worst."""

    start_ns: int
    end_ns: int
    offset_seconds: float
    """How long after the start of the trace it begins."""
    machine_id: int
    """The packets' machine_id, which is raw_id in Trace Processor's machine table."""
    cpu: int | None = None
    tid: int | None = None
    """The thread that suffered, if the schedule shows one."""
    culprit_tid: int | None = None
    """The culprit's thread that ran on `cpu` meanwhile."""


class Period(Model):
    start_ns: int
    end_ns: int


class Replica(Model):
    node: str
    pod: str
    seconds: float


class Group(Model):
    """What a finding was made from, so that it can be joined with those of other traces."""

    message: str
    seconds: float
    wall_seconds: float | None = None
    """The message and the times of the worst pod alone."""
    others: int
    """How many other pods have the same trouble. `replicas` lists only the first of them."""


class PathStep(Model):
    """One wait in the chain that held a call up. Each waited for the next."""

    node: str
    namespace: str | None = None
    pod: str
    container: str | None = None
    thread: str | None = None
    tid: int | None = None
    cause: str
    seconds: float
    """For how long the slowest call was held up by way of this step."""
    start_ns: int | None = None
    end_ns: int | None = None
    """The first and the last moment of that."""

    @property
    def name(self) -> str:
        return f"{self.namespace}/{self.pod}" if self.namespace else self.pod


class Figure(enum.StrEnum):
    """What a plot shows. A share is of each step's length, from 0 to 1."""

    CPU_CORES = "cpuCores"
    THROTTLED_SHARE = "throttledShare"
    MEMORY_BYTES = "memoryBytes"
    MEMORY_STALL_SHARE = "memoryStallShare"
    RETRANSMITS_PER_SECOND = "retransmitsPerSecond"
    TCP_STALL_SECONDS = "tcpStallSeconds"
    """For how long connections stalled within 5 s, in a step in which a stall ended."""
    BUSY_SHARE = "busyShare"
    TAKEN_SHARE = "takenShare"
    """Of a node's CPU time, by the hypervisor or by interrupts."""


class Plot(Period):
    """A figure over equal steps of a period."""

    figure: str
    """A Figure. A later release may add more."""
    of: str
    """The pod, container or node, as a message names it."""
    values: list[float | None]
    """A step that was not recorded is null."""
    limit: float | None = None
    """The limit of CPU or memory that held it back, or else the check's threshold."""


class Finding(Model):
    kind: str
    """One of the manual's kinds, such as those of Kind. A later release may add more."""
    node: str
    namespace: str | None = None
    pod: str | None = None
    """Unset for a finding about a whole node. In a trace without pods, it names a process."""
    container: str | None = None
    workload: str | None = None
    own: bool = False
    """Whether one of the session's own pods suffered. Those findings come first."""
    culprit: str | None = None
    """A pod as NAMESPACE/NAME, or the name of a program that is in no pod.

    A peer that is not recorded is named by its Service, its pod or its address, with a port.
    """
    seconds: float
    """The time that the trouble cost, with that of the replicas."""
    wall_seconds: float | None = None
    """The time during which at least one thread of the worst replica had the trouble."""
    delayed_calls: int | None = None
    delay_seconds: float | None = None
    """How many calls, or else of the explained requests, it delayed, and by how much in all.

    Findings are ranked by this, and then by `wall_seconds`.
    """
    message: str
    advice: str
    worst: Moment | None = None
    replicas: list[Replica] = Field(default_factory=list)
    """The workload's other pods that have the same trouble."""
    group: Group | None = None
    """It is set if the message speaks of the workload's other pods."""
    path: list[PathStep] | None = None
    """If it delayed calls, the way from the slowest of them to the cause."""
    during: Period | None = None
    """From when to when the trouble was seen, where that is known. It may have paused."""
    affected: list[str] | None = None
    """Workloads that it is known to have held up, as NAMESPACE/NAME."""
    plots: list[Plot] | None = None
    """Its evidence over time, for its worst pod. Only the first ten findings have any."""


class Calls(Model):
    """The calls that a workload served on one port, each from its request's arrival."""

    namespace: str | None = None
    workload: str
    port: int
    own: bool = False
    count: int
    sampled: float
    """The share of the time in which calls were recorded. `count` has only those."""
    p50_seconds: float
    p99_seconds: float
    worst_seconds: float
    longest: list[float | None] = Field(default_factory=list)
    """For each of the summary's steps, the longest call that began in it."""
    is_multiplexed: bool = False
    """Whether its connections seem to carry several calls at once, so that these are too short."""
    long_polls: int = 0
    """How many slow calls were taken for long polls, and not judged."""
    typical: dict[str, float] = Field(default_factory=dict)
    slowest: dict[str, float] = Field(default_factory=dict)
    """The mean seconds that each cause took of some usual calls, and of some slow ones."""

    @property
    def name(self) -> str:
        return f"{self.namespace}/{self.workload}" if self.namespace else self.workload


class Share(Model):
    name: str
    seconds: float


class Latency(Model):
    """How long a thread was ready before it ran, whether it was throttled or waited for a CPU."""

    count: int
    p50_seconds: float
    p99_seconds: float
    worst_seconds: float


class Times(Model):
    """Where the threads' time went. Throttled plus waiting is all of their runnable time."""

    running_seconds: float = 0
    throttled_seconds: float = 0
    waiting_seconds: float = 0
    disk_seconds: float = 0
    latency: Latency | None = None


class Pod(Times):
    node: str
    namespace: str | None = None
    """Unset for a process of a trace that has no pods."""
    pod: str
    workload: str
    """The name that the pod's replicas share. Outside the session's namespace, it is guessed."""
    own: bool = False
    waited_for: list[Share] = Field(default_factory=list)
    """What ran while its threads waited for a CPU, with the largest share first."""
    cpu_limit: float | None = None
    """In cores, if it is known."""
    memory_peak_bytes: int | None = None
    memory_limit_bytes: int | None = None
    memory_stall_seconds: float | None = None
    oom_kills: int = 0
    retransmits: int = 0

    @property
    def name(self) -> str:
        return f"{self.namespace}/{self.pod}" if self.namespace else self.pod

    @property
    def is_near_memory_limit(self) -> bool:
        return (self.memory_peak_bytes or 0) >= 0.9 * (self.memory_limit_bytes or math.inf)

    @property
    def rank(self) -> tuple[bool, float, float, str]:
        """The session's own pods are listed first, and then those that lost the most time."""
        lost = self.throttled_seconds + self.waiting_seconds + self.disk_seconds
        return not self.own, -lost, -self.running_seconds, self.name


class Node(Times):
    name: str
    host: int | None = None
    """With several hosts, the number of the one whose trace has this node."""
    machine_id: int
    cpus: int
    has_schedule: bool
    """Without a schedule, the times come from counters, and waiting and disk are not measured."""
    busy_share: float | None = None
    """The share of its CPUs' time that went to threads, from 0 to 1."""
    busy: list[float | None] = Field(default_factory=list)
    """The same for each of the summary's steps. A step that was not recorded is null."""
    queue: list[float | None] = Field(default_factory=list)
    """For each step, the mean number of threads that waited, for each CPU."""
    clock_error_ns: int | None = None
    loss: dict[str, Loss] = Field(default_factory=dict)
    """As in report.json. It is empty if the analysis had no report."""
    gap_seconds: float = 0
    """For how long the schedule of at least one CPU is missing."""


class Cause(enum.StrEnum):
    """What a part of a request's time went to."""

    RUNNING = "Running"
    THROTTLED = "Throttled"
    WAITING = "Waiting"
    """For a CPU."""
    DISK = "Disk"
    BETWEEN = "Between"
    """Between the caller's span and this one: in the network, or queued before the span began."""
    CALL = "Call"
    """For the answer to a call whose other end has no span in the trace."""
    SLEEPING = "Sleeping"
    """No thread was ready to run, as when it waits for a lock, a timer or a call with no span."""
    UNKNOWN = "Unknown"
    """The trace has no schedule of this pod for that time."""


class Hop(Model):
    """One service's part of a request's critical path. Its times are not summed over threads."""

    service: str
    name: str
    """The name of the span with which the request entered the service."""
    node: str
    namespace: str | None = None
    pod: str | None = None
    depth: int
    """How many hops lie between it and the request's first."""
    calls: int = 1
    """How many times its caller made this call, one after another."""
    seconds: float
    """Its time on the critical path, without that of the hops that it called."""
    causes: dict[str, float]
    """Those seconds by Cause, with the largest first. A later release may add causes."""
    waited_for: list[Share] = Field(default_factory=list)
    """What had the CPU while it waited for one."""
    called: list[Share] = Field(default_factory=list)
    """The calls of the cause Call, by their spans' names."""
    threads: list[int] = Field(default_factory=list)
    """The threads that served it. If it is empty, all threads of the pod were looked at."""
    has_inferred_threads: bool = False
    """Whether the schedule showed some of those, and no span named them."""
    functions: list[Share] = Field(default_factory=list)
    """With a profile, the functions that ran the most meanwhile."""

    @property
    def title(self) -> str:
        return f"{self.service} {self.name}".strip() + f" ({self.calls} times)" * (self.calls > 1)

    @property
    def place(self) -> str:
        pod = f"{self.namespace}/{self.pod}" if self.namespace and self.pod else self.pod
        return f"{pod} on {self.node}" if pod else self.node


class Span(Model):
    service: str
    name: str
    depth: int
    offset_seconds: float
    """How long after the request it begins."""
    seconds: float
    critical: bool
    """Whether the request waited for it."""
    failed: bool = False


class Request(Model):
    trace_id: str
    service: str
    name: str
    start_ns: int
    seconds: float
    offset_seconds: float
    """How long after the start of the trace it begins."""
    failed: bool = False
    typical_seconds: float | None = None
    """The median of this service's requests of this name, within 5%."""
    has_caller: bool = False
    """Whether its first span has a parent that is not in the trace."""
    is_stream: bool = False
    """Whether it lasted so long that it is taken for a stream. Those are listed last."""
    notes: list[str] = Field(default_factory=list)
    """What its explanation lacks, or had to guess."""
    message: str
    advice: str
    cause: str
    """The largest Cause of any hop."""
    wait: str | None = None
    """With calls, the kind of finding that says what its slowest hop slept for."""
    slowest_hop: int
    """The index of that hop."""
    hops: list[Hop]
    span_count: int
    spans: list[Span]
    """The first spans, each after its parent. Those on the critical path are preferred."""


class Function(Model):
    """A box of a flame graph. It follows the function that called it, and is one level deeper."""

    name: str
    depth: int
    seconds: float


class Profile(Model):
    """The CPU samples of one workload, or of a program that is in no pod."""

    namespace: str | None = None
    workload: str
    own: bool = False
    samples: int
    seconds: float
    hottest: list[Share]
    """The functions that the most samples were in, without the functions that they call."""
    flame_graph: list[Function]

    @property
    def name(self) -> str:
        return f"{self.namespace}/{self.workload}" if self.namespace else self.workload


class FiredTrigger(Model):
    """A trigger that fired during the trace."""

    name: str
    cause: str
    time_ns: int
    offset_seconds: float
    """How long after the start of the trace it fired."""
    alert: Alert | None = None
    """For an Alert trigger, the alert. It is unset if the analysis had no report."""
    pod: str | None = None
    node: str | None = None
    """What it was about, if the report says so. A pod is NAMESPACE/NAME."""


class Change(Model):
    """A figure of a pod that differed between its quiet time and the time before a trigger."""

    figure: str
    """Such as callP50Seconds or cpuCores. A later release may add more."""
    quiet: float
    troubled: float


class Subject(Model):
    """The pod that a snapshot's trigger was about, or else the node."""

    pod: str | None = None
    workload: str | None = None
    """Both are NAMESPACE/NAME."""
    node: str | None = None
    recorded: bool = False
    """Whether the snapshot has measurements of it."""
    comparison: str | None = None
    """Says what changed for a pod before the trigger, or why that is not known."""
    changes: list[Change] = Field(default_factory=list)

    def suffered(self, it: Finding) -> bool:
        """Whether the finding is about this pod or its workload, or else about this node."""
        if not self.pod:
            return self.node in (it.node, *(other.node for other in it.replicas))
        workloads = (f"{it.namespace}/{it.workload}", *(it.affected or ()))
        return self.pod == f"{it.namespace}/{it.pod}" or self.workload in workloads


class Limitation(Model):
    """Something that the analysis could not judge, and why."""

    reason: str
    """As one word, such as NoSchedule or CutOff."""
    message: str
    nodes: list[str] = Field(default_factory=list)
    """The nodes that it concerns. It is empty if it concerns the whole trace."""

    @classmethod
    def of_lists(cls, **lengths: tuple[int, int]) -> list[Self]:
        """Say which lists are cut. Each has how many items there are, and how many are listed."""
        return [
            cls(
                reason="Abridged",
                message=f"Only the first {most:,} of {count:,} {kind} are listed.",
            )
            for kind, (count, most) in lengths.items()
            if count > most
        ]


class Summary(Model):
    format_version: int = FORMAT_VERSION
    analyzed_by: str | None = None
    """The version of fleettrace that made it. Those before 0.3.0 left this unset."""
    session: SessionId | None = None
    scope: Scope | None = None
    """It is Namespace if the trace names nothing of another namespace, and otherwise unset."""
    start_ns: int
    end_ns: int
    offset_seconds: float | None = None
    """For an excerpt, how far into the whole trace it starts. Other offsets count that in too."""
    step_seconds: float
    """The length of each step of a node's `busy` and `queue`, which begin at `start_ns`."""
    partial: bool = False
    """Whether the file is cut off, or the recording was cut short."""
    scheduling_events: int = 0
    triggers: list[FiredTrigger] = Field(default_factory=list)
    """The newest triggers that the trace shows, such as the one that caused a snapshot."""
    trigger_ns: int | None = None
    """For a snapshot, when the trigger fired that caused it."""
    subject: Subject | None = None
    """What that trigger was about. The findings from which it suffered come first."""
    findings: list[Finding]
    checked: list[str]
    """The kinds of finding that the trace has the data for, on at least one node."""
    unchecked: list[str] | None = None
    """The other kinds. Read `not_checked`, which also works for earlier releases' summaries."""
    limitations: list[Limitation]
    nodes: list[Node]
    pods: list[Pod]
    span_count: int = 0
    requests: list[Request] = Field(default_factory=list)
    """The slowest requests, with the slowest first."""
    profiles: list[Profile] = Field(default_factory=list)
    calls: list[Calls] = Field(default_factory=list)

    @property
    def seconds(self) -> float:
        return (self.end_ns - self.start_ns) / 1e9

    @property
    def not_checked(self) -> list[str]:
        kinds = map(str, Kind) if self.unchecked is None else self.unchecked
        return [it for it in kinds if it not in self.checked]

    @property
    def caveats(self) -> list[Limitation]:
        """The limitations that bear on how far these findings can be trusted."""
        kinds = {it.kind for it in self.findings}
        is_unexplained = "Unexplained" in kinds
        pods = [it for it in self.pods if it.own] or self.pods
        matters = {
            "Abridged": False,
            "StrayTimes": False,
            # The calls show the retransmits that delayed them.
            "NoNetwork": is_unexplained or "PacketDrops" not in self.checked,
            "NoPodPressure": is_unexplained
            or not kinds.isdisjoint((Kind.DISK_WAIT, Kind.MEMORY_PRESSURE, "KernelWait"))
            or any(it.is_near_memory_limit for it in pods),
        }
        return [it for it in self.limitations if matters.get(it.reason, True)]

    def text(self) -> bytes:
        return self.model_dump_json(exclude_none=True).encode() + b"\n"
