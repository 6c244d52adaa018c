"""The tables and their columns. The files, the listing and the manual are all made from this."""

import enum
from typing import NamedTuple

VERSION = 1
"""Raise it whenever the same trace would give other tables, since stored ones are kept by it."""


class Type(enum.StrEnum):
    """As DuckDB names them."""

    TEXT = "VARCHAR"
    INTEGER = "BIGINT"
    NUMBER = "DOUBLE"
    BOOLEAN = "BOOLEAN"
    TEXTS = "VARCHAR[]"


TEXT, INTEGER, NUMBER, BOOLEAN, TEXTS = Type


class Column(NamedTuple):
    name: str
    type: Type
    meaning: str


class Table(NamedTuple):
    name: str
    meaning: str
    columns: tuple[Column, ...]

    @property
    def file_name(self) -> str:
        return f"{self.name}.parquet"


def _table(name: str, meaning: str, *columns: tuple[str, Type, str]) -> Table:
    return Table(name, meaning, tuple(Column(*it) for it in columns))


PLACE = (
    Column("node", TEXT, "The node's name."),
    Column("namespace", TEXT, "The pod's namespace. It is null outside pods."),
    Column("pod", TEXT, "The pod's name. On a machine without pods, it is PROGRAM[PID]."),
    Column("workload", TEXT, "The name that the pod's replicas share, or else the program's."),
    Column("container", TEXT, "The container's name."),
)
"""The columns with which every table begins. `pods` has no container."""

_OFFSET = ("offset_seconds", NUMBER, "The same, in seconds since the start of the trace.")
_START = (("start_ns", INTEGER, "When it began, on the trace's clock."), _OFFSET)
_TIME = (("time_ns", INTEGER, "When it was taken, on the trace's clock."), _OFFSET)
_SECONDS = ("seconds", NUMBER, "How long it lasted.")
_IDS = (("pid", INTEGER, "The process's id."), ("tid", INTEGER, "The thread's id."))
_THREAD = (*_IDS, ("thread", TEXT, "The thread's name."))
_TIMES = (
    ("running_seconds", NUMBER, "The time on a CPU."),
    ("throttled_seconds", NUMBER, "The time in which a CPU limit kept it from running."),
    ("waiting_seconds", NUMBER, "The time in which it waited for a CPU."),
)

PODS = _table(
    "pods",
    "One row for each pod on each node, with its times summed over its threads.",
    *PLACE[:-1],
    ("own", BOOLEAN, "Whether it is one of the session's own pods."),
    *_TIMES,
    ("disk_seconds", NUMBER, "The time in which it was blocked, or its cgroup stalled for I/O."),
    ("cpu_limit", NUMBER, "Its CPU limit in cores, if that is known."),
    ("memory_peak_bytes", INTEGER, "The sum of the most memory that each container used."),
    ("memory_stall_seconds", NUMBER, "The time in which it waited for memory, on cgroup v2."),
    ("oom_kills", INTEGER, "How often it was killed for lack of memory."),
    ("retransmits", INTEGER, "How many TCP segments it sent again."),
)
THREADS = _table(
    "threads",
    "One row for each thread, with the sums of its intervals.",
    *PLACE,
    *_THREAD,
    *_TIMES,
    ("blocked_seconds", NUMBER, "The time in uninterruptible sleep, as for a disk."),
    ("sleeping_seconds", NUMBER, "The time in which it had nothing to do, or waited for an event."),
)
INTERVALS = _table(
    "intervals",
    "What each thread did, and when. A wait has a new row whenever its CPU changed hands.",
    *PLACE,
    *_THREAD,
    ("state", TEXT, "Running, Throttled, Waiting (for a CPU), Blocked or Sleeping."),
    *_START,
    _SECONDS,
    ("cpu", INTEGER, "The CPU that it ran on, waited for or had last run on."),
    ("behind_namespace", TEXT, "For Waiting, the namespace of what had the CPU."),
    ("behind_pod", TEXT, "For Waiting, the pod that had the CPU."),
    ("behind_workload", TEXT, "For Waiting, the workload or the program that had the CPU."),
    ("latency_seconds", NUMBER, "In the last row of a wait, its whole length, with throttling."),
    ("ended_by", TEXT, "For Blocked and Sleeping: Thread, Interrupt or SoftInterrupt, if known."),
    ("waker_namespace", TEXT, "The namespace of the thread that ended it."),
    ("waker_pod", TEXT, "That thread's pod."),
    ("waker_workload", TEXT, "That thread's workload or program."),
    ("waker_tid", INTEGER, "That thread's id."),
)
CALLS = _table(
    "calls",
    "One row for each end of a call that the kernel saw.",
    *PLACE,
    ("tid", INTEGER, "The thread that read the request, or the answer."),
    ("kind", TEXT, "Served, Made, Unanswered, Connect (a slow or failed one) or Lookup (in DNS)."),
    *_START,
    _SECONDS,
    ("unread_seconds", NUMBER, "For how long the request, or the answer, lay unread."),
    ("port", INTEGER, "The server's port, as this end knows it."),
    ("client_port", INTEGER, "The client's port, which tells its connections apart."),
    ("peer_address", TEXT, "The other end's IP address."),
    ("peer", TEXT, "The other end's pod as NAMESPACE/NAME, or else its Service or its address."),
    ("peer_namespace", TEXT, "The other end's namespace, if it is known."),
    ("peer_pod", TEXT, "The other end's pod, if it is known."),
    ("peer_workload", TEXT, "The other end's workload or program, if it is known."),
    ("failed", BOOLEAN, "Whether the connection ended before the answer came."),
    ("retransmitted", BOOLEAN, "Whether this end had to send a segment again."),
    ("streamed", BOOLEAN, "Whether the answer went on, so that only its first piece is timed."),
)
SPANS = _table(
    "spans",
    "One row for each OpenTelemetry span.",
    *PLACE,
    ("service", TEXT, "The service's name."),
    ("name", TEXT, "The span's name."),
    ("kind", TEXT, "Its kind, such as server or client."),
    *_START,
    _SECONDS,
    ("failed", BOOLEAN, "Whether its status is an error."),
    ("trace_id", TEXT, "The id of its request, which `analyze --request` takes."),
    ("span_id", TEXT, "Its own id."),
    ("parent_span_id", TEXT, "Its parent's id, if it has one."),
    ("attributes", TEXT, "Its recorded attributes, as a JSON object."),
)
SAMPLES = _table(
    "samples",
    "One row for each CPU sample.",
    *PLACE,
    *_IDS,
    *_TIME,
    ("seconds", NUMBER, "The CPU time that it stands for."),
    ("function", TEXT, "The innermost function that the program's author would know."),
    ("stack", TEXTS, "All of its functions, the outermost first."),
)
COUNTERS = _table(
    "counters",
    "One row for each change of a cgroup's counter. A whole pod's rows have no container.",
    *PLACE,
    ("name", TEXT, "The counter's name, such as Memory or Throttled time."),
    *_TIME,
    ("value", NUMBER, "Its value from then on. A time is in nanoseconds, and a size in bytes."),
    ("growth", NUMBER, "How much more that is than its last value. It is 0 for the first."),
)
FINDINGS = _table(
    "findings",
    "One row for each finding of the summary.",
    *PLACE,
    ("rank", INTEGER, "Its place in the summary, from 1."),
    ("kind", TEXT, "Its kind, such as CpuThrottled."),
    ("own", BOOLEAN, "Whether one of the session's own pods suffered."),
    ("culprit", TEXT, "The pod, as NAMESPACE/NAME, or the program that caused it."),
    ("seconds", NUMBER, "The time that the trouble cost, with that of the replicas."),
    ("wall_seconds", NUMBER, "The time during which at least one thread had the trouble."),
    ("delayed_calls", INTEGER, "How many calls or requests it delayed, if that is known."),
    ("delay_seconds", NUMBER, "By how much it delayed them in all."),
    ("start_ns", INTEGER, "When its worst moment began, on the trace's clock."),
    _OFFSET,
    ("end_ns", INTEGER, "When that moment ended."),
    ("message", TEXT, "What happened."),
    ("advice", TEXT, "What to change."),
)

TABLES = (PODS, THREADS, INTERVALS, CALLS, SPANS, SAMPLES, COUNTERS, FINDINGS)
