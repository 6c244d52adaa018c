"""Reads a trace's CPU samples, and adds them up by workload and stack."""

import bisect
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import NamedTuple

from google.protobuf.message import DecodeError

from fleettrace_analysis.evidence import OTHER
from fleettrace_analysis.profiles import _samples
from fleettrace_analysis.profiles.stacks import Stacks
from fleettrace_analysis.reader import Reader
from fleettrace_analysis.schedule.owners import OwnerKey
from fleettrace_analysis.schedule.watcher import Watcher
from fleettrace_analysis.survey.machine import Machine
from fleettrace_analysis.survey.survey import Survey
from fleettrace_common.traces.messages import TracePacket

_MOST_SUMS = 300_000
_MOST_WATCHED = 100_000
_MOST_PROCESSES = 50_000
_PROCESS_LASTS_BITS = 32
"""Whose a pid is, is asked again every 4 s, since it may be used again."""


class Workload(NamedTuple):
    namespace: str | None
    name: str

    def __str__(self) -> str:
        return f"{self.namespace}/{self.name}" if self.namespace else self.name


class Sample(NamedTuple):
    time: int
    tid: int
    container: str
    stack: int
    seconds: float


class Samples:
    def __init__(self, survey: Survey, watchers: Mapping[int, Watcher]) -> None:
        self.stacks = Stacks()
        self.counts: defaultdict[Workload, Counter[tuple[int, float]]] = defaultdict(Counter)
        """For each workload, how many samples have each stack and stand for each length of time."""
        self.watched: defaultdict[tuple[int, OwnerKey | None], list[Sample]] = defaultdict(list)
        """The samples in the watchers' windows, by machine and pod, in order of time."""
        self._survey = survey
        self._watchers = watchers
        self._processes: dict[tuple[int, int, int], tuple[Workload, OwnerKey, str]] = {}
        self._sum_count = self._watched_count = 0

    def read(self, reader: Reader, machines: Iterable[Machine]) -> None:
        """Add the samples of these machines, whose details the survey has."""
        ids = {it.id for it in machines if it.has_samples}
        for block in reader.blocks() if ids else ():
            _samples.visit(block, self, ids)
        for key in self.stacks.sequences:
            self.stacks.forget(key)
        self._processes.clear()
        for found in self.watched.values():
            found.sort()

    def seconds(self, workload: Workload) -> float:
        """Return the CPU time that a workload's samples stand for."""
        return sum(period * count for (_, period), count in self.counts.get(workload, {}).items())

    def functions(
        self, machine: int, key: OwnerKey | None, tid: int, start: int, end: int
    ) -> Counter[str]:
        """Count a watched thread's samples of that time, by the function that they were in."""
        found = self.watched.get((machine, key), [])
        first, last = (bisect.bisect(found, it, key=lambda it: it.time) for it in (start, end))
        own = (it.stack for it in found[first:last] if it.tid == tid)
        return Counter(map(self.stacks.own_function, own))

    def forget(self, machine: int, sequence: int) -> None:
        self.stacks.forget((machine, sequence))

    def define(self, serialized: bytes) -> None:
        with suppress(DecodeError):
            self.stacks.define(TracePacket.FromString(serialized))

    def add(self, machine: int, sequence: int, time: int, pid: int, tid: int, iid: int) -> None:
        known = self.stacks.sequences.get((machine, sequence))
        # At the start of a ring, a sample's stack may be overwritten. Trace Processor skips it too.
        if known and known.period and (stack := known.stacks.get(iid)) is not None:
            self.take(machine, time, pid, tid, stack, known.period)

    def take(self, machine: int, time: int, pid: int, tid: int, stack: int, period: float) -> None:
        workload, key, container = self._whose(machine, pid, time)
        counts = self.counts[workload]
        is_new = (stack, period) not in counts
        if is_new and self._sum_count >= _MOST_SUMS:
            self.stacks.overflowed, stack = True, 0
        self._sum_count += is_new
        counts[stack, period] += 1
        watcher = self._watchers.get(machine)
        if watcher and key in watcher.windows_of and watcher.windows_of[key].overlap(time, time):
            self.stacks.overflowed |= self._watched_count >= _MOST_WATCHED
            if self._watched_count < _MOST_WATCHED:
                self._watched_count += 1
                self.watched[machine, key].append(Sample(time, tid, container, stack, period))

    def _whose(self, machine_id: int, pid: int, time: int) -> tuple[Workload, OwnerKey, str]:
        """Return a process's workload, the key that a watcher knows it by, and its container."""
        key = (machine_id, pid, time >> _PROCESS_LASTS_BITS)
        if key not in self._processes:
            if len(self._processes) >= _MOST_PROCESSES:
                self._processes.clear()
            machine = self._survey.machine(machine_id)
            processes = machine.processes
            if it := processes.container_of(pid, time):
                name = self._survey.kubernetes.workload(machine.name, it.namespace, it.pod)
                workload = Workload(it.namespace, name)
                self._processes[key] = workload, f"{it.namespace}/{it.pod}", it.name
            else:
                is_kernel = not pid or processes.is_kernel_thread(pid)
                name = "(the kernel)" if is_kernel else processes.name_of(pid) or OTHER
                self._processes[key] = Workload(None, name), pid, ""
        return self._processes[key]
