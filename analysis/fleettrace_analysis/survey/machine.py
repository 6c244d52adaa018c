"""Everything that the survey learns about one machine. Times are on its clock."""

import bisect
from dataclasses import dataclass, field

from fleettrace_analysis.evidence import LONG
from fleettrace_analysis.survey.cgroups import Cgroup
from fleettrace_analysis.survey.growth import Budget
from fleettrace_analysis.survey.processes import ContainerId, Processes, text
from fleettrace_analysis.survey.stats import MOST_CPUS, Stats
from fleettrace_analysis.survey.strays import Bursts
from fleettrace_analysis.survey.tcp import Task, Tcp
from fleettrace_common.sources import scoping

NEVER = 1 << 62

_MOST_TASKS = 10_000
_MOST_OFFSETS = 256
_MOST_SIGHTINGS = 16
_RECORDS_A_MACHINE, _RECORDS_AN_OWNER = 300, 25
"""What each will take when its schedule is read."""
_RECORDS_BY_STEP = 60
"""What an owner takes more in a long trace."""


@dataclass(slots=True)
class PodCgroups:
    uid: str = ""
    own: Cgroup | None = None
    containers: dict[int, tuple[str, Cgroup]] = field(default_factory=dict)
    """The name and the counters of each container, by the uuid of its track."""


class Machine:
    def __init__(self, machine_id: int, intervals: Budget) -> None:
        self.id = machine_id
        self.name = ""
        self.cpus = 0
        self.start, self.end = NEVER, 0
        """The times of its first and last measurement of any kind."""
        self.bursts = Bursts()
        self.has_schedule = self.has_samples = self.has_calls = False
        self.is_scoped = False
        """Whether the trace names only one namespace's tasks."""
        self.wrapped_until = 0
        """In a ring that has wrapped, some CPU's events from before this time are overwritten."""
        self.schedule_first, self.schedule_end = NEVER, 0
        self.disorder = 0
        """The most by which an event is older than one that precedes it in the file."""
        self._seen_cpus = 0
        self._offsets: list[tuple[int, int]] = []
        self.clear_details(intervals)

    def clear_details(self, intervals: Budget) -> None:
        """The details are what grows with its pods, tasks and connections."""
        self.processes = Processes()
        self.pods: dict[tuple[str, str], PodCgroups] = {}
        self.containers: dict[ContainerId, ContainerId] = {}
        self.stats = Stats(intervals)
        self.tcp = Tcp(intervals)
        self.disk_bytes: dict[int, list[int]] = {}
        """For each tid that issued disk requests: the time of its first, and their bytes."""
        self.disk_names: dict[int, bytes] = {}
        """The name that each of those had then."""
        self.oom_victims: list[Task] = []
        self.blocked: dict[int, list[int]] = {}
        """For each tid, some of the times at which /proc showed it in a long block."""

    @property
    def title(self) -> str:
        return self.name or (f"machine {self.id}" if self.id else "this machine")

    @property
    def records(self) -> int:
        """The size of its details, in units of about 100 bytes."""
        tasks = 2 * len(self.disk_bytes) + len(self.oom_victims) + len(self.blocked)
        owners = len(self.containers) or self.processes.count
        parts = self.processes.records + self.stats.records + self.tcp.records
        each = _RECORDS_AN_OWNER + _RECORDS_BY_STEP * (self.end - self.start > LONG)
        return _RECORDS_A_MACHINE + parts + 2 * tasks + each * owners

    @property
    def schedule_start(self) -> int:
        """From when every CPU's events are there."""
        return max(self.schedule_first, self.wrapped_until)

    def hidden_owner(self, task_name: bytes) -> str | None:
        """Return what to call the owner of a task whose name the probes have replaced."""
        return scoping.in_words(text(task_name)) if self.is_scoped else None

    def add_offset(self, own_time: int, host_time: int) -> None:
        bisect.insort(self._offsets, (own_time, own_time - host_time))
        if len(self._offsets) > _MOST_OFFSETS:
            del self._offsets[1::2]

    def to_host_time(self, time: int) -> int:
        if not self._offsets:
            return time
        at = bisect.bisect(self._offsets, time, key=lambda it: it[0])
        return time - self._offsets[max(at - 1, 0)][1]

    def from_host_time(self, time: int) -> int:
        return time + (self._offsets[0][1] if self._offsets else 0)

    def note_time(self, time: int, count: int = 1) -> None:
        if time:
            self.start, self.end = min(self.start, time), max(self.end, time)
            self.bursts.add(time, count)

    def add_bundle(
        self, cpu: int, first: int, last: int, previous_end: int, switches: bool
    ) -> None:
        if cpu >= MOST_CPUS:
            return
        self.note_time(first)
        self.note_time(last)
        self.cpus = max(self.cpus, cpu + 1)
        self.disorder = max(self.disorder, self.schedule_end - first)
        self.schedule_first = min(self.schedule_first, first)
        self.schedule_end = max(self.schedule_end, last)
        self.has_schedule |= switches
        if not self._seen_cpus >> cpu & 1:
            self._seen_cpus |= 1 << cpu
            self.wrapped_until = max(self.wrapped_until, min(previous_end, first))

    def add_disk_request(self, tid: int, time: int, size: int, name: bytes) -> None:
        if tid in self.disk_bytes or len(self.disk_bytes) < _MOST_TASKS:
            self.disk_bytes.setdefault(tid, [time, 0])[1] += size
            self.disk_names.setdefault(tid, name[:16])

    def add_oom_victim(self, tid: int, time: int) -> None:
        if len(self.oom_victims) < _MOST_TASKS:
            self.oom_victims.append((tid, time))

    def add_blocked(self, tid: int, time: int) -> None:
        if tid in self.blocked or len(self.blocked) < _MOST_TASKS:
            times = self.blocked.setdefault(tid, [])
            if len(times) >= _MOST_SIGHTINGS:
                del times[1::2]
            times.append(time)
