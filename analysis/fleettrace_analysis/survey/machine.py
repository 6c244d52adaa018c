"""Everything that the first reading of a trace learns about one machine. Times are on its clock."""

import bisect
from dataclasses import dataclass, field

from fleettrace_analysis.survey.cgroups import Cgroup
from fleettrace_analysis.survey.growth import Budget, Growth
from fleettrace_analysis.survey.processes import ContainerId, Processes
from fleettrace_analysis.survey.strays import Bursts
from fleettrace_analysis.survey.tcp import Task, Tcp
from fleettrace_common.traces.messages import MeminfoCounters, SysStats

MOST_CPUS = 1024
NEVER = 1 << 62

_MOST_TASKS = 10_000
_MEMORY_SOME = SysStats.PsiSample.PSI_RESOURCE_MEMORY_SOME
_CPU_SOME = SysStats.PsiSample.PSI_RESOURCE_CPU_SOME
_IO_SOME = SysStats.PsiSample.PSI_RESOURCE_IO_SOME


@dataclass
class PodCgroups:
    uid: str = ""
    own: Cgroup | None = None
    containers: dict[int, tuple[str, Cgroup]] = field(default_factory=dict)
    """The name and the counters of each container, by the uuid of its track."""


class Machine:
    def __init__(self, machine_id: int, intervals: Budget, records: Budget) -> None:
        self.id = machine_id
        self.name = ""
        self.cpus = 0
        self.start, self.end = NEVER, 0
        """The times of its first and last measurement of any kind."""
        self.bursts = Bursts()
        self.has_schedule = False
        self.schedule_start = 0
        """From when every CPU's events are there. It is later than `start` in a wrapped ring."""
        self.schedule_first, self.schedule_end = NEVER, 0
        self.disorder = 0
        """The most by which an event is older than one that precedes it in the file."""
        self.processes = Processes(records)
        self.pods: dict[tuple[str, str], PodCgroups] = {}
        self.containers: dict[ContainerId, ContainerId] = {}
        self.tcp = Tcp(intervals)
        self.disk_bytes: dict[int, list[int]] = {}
        """For each tid that issued disk requests: the time of its first, and their bytes."""
        self.oom_victims: list[Task] = []
        self.cpu_use = Growth(intervals, 5)
        """From /proc/stat: CPU time in threads, in all, stolen, in interrupts and in iowait."""
        self.stalls = {it: Growth(intervals) for it in (_CPU_SOME, _MEMORY_SOME, _IO_SOME)}
        self.has_io_pressure = False
        self.disk_sectors: tuple[int, int] | None = None
        """The first and the last total of what its disks have read and written."""
        self._first_cpu_times: list[tuple[int, ...]] = []
        self._last_cpu_times: list[tuple[int, ...]] = []
        self.memory_total = 0
        self.least_memory_available: int | None = None
        self.has_pressure = False
        self._seen_cpus: set[int] = set()
        self._totals: dict[object, tuple[int, tuple[int, ...]]] = {}
        self._offsets: list[tuple[int, int]] = []

    @property
    def cpu_stalls(self) -> Growth:
        return self.stalls[_CPU_SOME]

    @property
    def memory_stalls(self) -> Growth:
        return self.stalls[_MEMORY_SOME]

    @property
    def io_stalls(self) -> Growth:
        return self.stalls[_IO_SOME]

    def largest_share(self, index: int) -> float:
        """Return the largest share of one CPU's time that went to this part of `cpu_use`."""
        both = zip(self._first_cpu_times, self._last_cpu_times, strict=False)
        return max(
            ((b[index] - a[index]) / (b[1] - a[1]) for a, b in both if b[1] > a[1]), default=0
        )

    def add_offset(self, own_time: int, host_time: int) -> None:
        if len(self._offsets) < _MOST_TASKS:
            bisect.insort(self._offsets, (own_time, own_time - host_time))

    def to_host_time(self, time: int) -> int:
        if not self._offsets:
            return time
        at = bisect.bisect(self._offsets, time, key=lambda it: it[0])
        return time - self._offsets[max(at - 1, 0)][1]

    def from_host_time(self, time: int) -> int:
        return time + (self._offsets[0][1] if self._offsets else 0)

    def note_time(self, time: int) -> None:
        if time:
            self.start, self.end = min(self.start, time), max(self.end, time)
            self.bursts.add(time)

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
        if cpu not in self._seen_cpus:
            self._seen_cpus.add(cpu)
            self.schedule_start = max(self.schedule_start, min(previous_end, first))

    def add_disk_request(self, tid: int, time: int, size: int) -> None:
        if tid in self.disk_bytes or len(self.disk_bytes) < _MOST_TASKS:
            self.disk_bytes.setdefault(tid, [time, 0])[1] += size

    def add_oom_victim(self, tid: int, time: int) -> None:
        if len(self.oom_victims) < _MOST_TASKS:
            self.oom_victims.append((tid, time))

    def add_stats(self, time: int, stats: SysStats) -> None:
        self.note_time(time)
        if stats.cpu_stat:
            times = self._last_cpu_times = [_cpu_times(it) for it in stats.cpu_stat[:MOST_CPUS]]
            self._first_cpu_times = self._first_cpu_times or times
            self.cpus = max(self.cpus, len(times))
            self._grow(self.cpu_use, time, *map(sum, zip(*times, strict=True)))
        for sample in stats.psi:
            self.has_pressure = True
            self.has_io_pressure |= sample.resource == _IO_SOME
            if sample.resource in self.stalls:
                self._grow(self.stalls[sample.resource], time, sample.total_ns)
        if stats.disk_stat:
            total = sum(it.read_sectors + it.write_sectors for it in stats.disk_stat)
            self.disk_sectors = (self.disk_sectors[0] if self.disk_sectors else total), total
        for entry in stats.meminfo:
            size = entry.value << 10
            if entry.key == MeminfoCounters.Value("MEMINFO_MEM_TOTAL"):
                self.memory_total = size
            elif entry.key == MeminfoCounters.Value("MEMINFO_MEM_AVAILABLE"):
                least = self.least_memory_available
                self.least_memory_available = size if least is None else min(size, least)

    def _grow(self, growth: Growth, time: int, *totals: int) -> None:
        since, before = self._totals.get(growth, (time, totals))
        if time >= since:
            self._totals[growth] = (time, totals)
            amounts = [max(now - then, 0) for now, then in zip(totals, before, strict=True)]
            if time > since and any(amounts):
                growth.add(since, time, *amounts)


def _cpu_times(it: SysStats.CpuTimes) -> tuple[int, ...]:
    """In the order of `Machine.cpu_use`."""
    busy, interrupts = it.user_ns + it.user_nice_ns + it.system_mode_ns, it.irq_ns + it.softirq_ns
    whole = busy + it.steal_ns + interrupts + it.idle_ns + it.io_wait_ns
    return busy, whole, it.steal_ns, interrupts, it.io_wait_ns
