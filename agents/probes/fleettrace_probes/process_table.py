"""Remembers the node's processes, so that linux.process_stats reads little of /proc.

A file in /proc costs 10 to 20 µs, and a crowded node has tens of thousands. But most processes are
asleep, and the CPU clock of a process says whether it has run. If it has not, its name and threads
are as they were, and so is its memory unless the kernel has reclaimed some. Descriptions are kept
serialized, so repeating them for a ring costs little.

Reading /proc can block, so one worker thread runs every method except `forget`.
"""

import re
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, field

from fleettrace_common.timing import clocks
from fleettrace_common.traces.messages import (
    DataSourceConfig,
    ProcessStats,
    ProcessTree,
    TracePacket,
)
from fleettrace_probes import blocked, processes, sampling
from fleettrace_probes.processes import Process
from fleettrace_probes.scope.pods import Pods
from fleettrace_probes.seen_tasks import NewProcess, SeenTask

_TASKS_A_PACKET = 1000
_BACKDATING_NS = 5 * 10**9
_FULL_READ_MS = 10_000
"""Each process is read this often whatever its clock says, and in full if it has run since."""
_SPARE_ENTRIES = 64
"""Exited tasks are looked for once a table has doubled, and grown by this many entries more."""
_CHECKED_AT_ONCE = 25
_RECLAIMED = re.compile(rb"\npgsteal\w* (\d+)")


@dataclass(slots=True)
class _Known:
    pid: int
    identity: tuple[bytes, bytes]
    started_by: int
    is_kernel_thread: bool
    parent: int = -1
    description: bytes = b""
    """A serialized ProcessTree with only this process. Such messages can be joined."""
    threads: dict[int, bytes] = field(default_factory=dict)
    """The same for each thread but the main one, which the process's own entry covers."""
    listed_threads: int = 0
    cpu_when_described: int | None = None
    generation: int = -1
    """The table's generation when this process was last written."""
    cpu_when_polled: int | None = None
    statm: bytes = b""
    """The cheapest file that shows a change of memory."""
    is_changing: bool = False
    """Whether the memory changed last time. If so, statm would only be one more file to read."""
    ran_since_status: bool = True
    counters: dict[str, int] = field(default_factory=dict)
    all_counters: bytes = b""
    """The counters as a serialized ProcessStats, or nothing if they have changed since."""
    counters_generation: int = -1


class ProcessTable:
    def __init__(
        self, config: DataSourceConfig, *, arguments: bool, pods: Pods | None = None
    ) -> None:
        """With `pods`, it has only the processes of their namespace, and the kernel's threads."""
        self.packets: deque[bytes] = deque()
        """The serialized TracePackets to write. The caller removes them."""
        self.new_processes: deque[NewProcess] = deque()
        """The descriptions that Trace Processor may take for a new process. Likewise removed."""
        self._blocked = blocked.BlockedThreads()
        self._options = config.process_stats_config
        self._arguments = arguments
        self._pods = pods
        self._hidden: dict[int, tuple[int | None, int]] = {}
        """The CPU time of each process that is left out, and the revision of `pods` then."""
        self._began = clocks.now()
        self._known: dict[int, _Known] = {}
        self._owners: dict[int, _Known] = {}
        """The process of each thread in the `threads` of `_known`."""
        self._unchecked: list[int] = []
        self._listed = 0
        self._generation = 0
        self._polls = 0
        self._turns = max(_FULL_READ_MS // (self._options.proc_stats_poll_ms or 1), 1)
        self._reclaimed: list[bytes] = []
        self._is_reclaiming = True
        self._told_of_renames = False
        self._tree: list[bytes] = []
        self._tree_time = 0

    def forget(self) -> None:
        """Write every description and counter again."""
        self._generation += 1

    def begin_scan(self) -> list[int]:
        """Return the pids to pass to `scan`."""
        self._polls += 1
        before, self._reclaimed = self._reclaimed, _RECLAIMED.findall(sampling.read("/proc/vmstat"))
        self._is_reclaiming = before != self._reclaimed
        return self._list()

    def scan(self, pids: Iterable[int], counters: bool) -> None:
        """Describe those processes that need it, and write the counters that have changed."""
        now = clocks.now()
        stats = []
        for pid in pids:
            known: _Known | None = self._known.get(pid)
            if not known or known.generation != self._generation:
                known = self._describe(pid, None, now)
            if counters and known and not known.is_kernel_thread:
                stats.append(self._poll(known))
        self._end_tree()
        if any(stats):
            self._add_packet(clocks.now(), TracePacket.PROCESS_STATS_FIELD_NUMBER, stats)

    def describe_seen(self, seen: list[SeenTask]) -> None:
        """Describe each task, dated to when ftrace saw it, which is before its first span."""
        # /proc has only a task's present name, so its first and last change are enough.
        first = {tid: time for time, tid, changed in reversed(seen) if changed}
        last = {tid: time for time, tid, changed in seen if changed}
        self._told_of_renames |= bool(last)
        for time, tid, _ in seen:
            changed = time in (first.get(tid), last.get(tid))
            known = self._known.get(tid) or self._owners.get(tid)
            if changed or not known or known.generation != self._generation:
                self._describe_task(tid, time + 1, changed)
        self._end_tree()
        if len(self._known) + len(self._hidden) > 2 * self._listed + _SPARE_ENTRIES:
            self._list()

    @property
    def has_threads_to_check(self) -> bool:
        return bool(self._blocked or self._generation)

    def check_blocked(self) -> None:
        """A ring loses the event with which a thread went to sleep, so it looks at each in turn."""
        if self._generation and not self._unchecked:
            self._unchecked = [pid for pid, it in self._known.items() if not it.is_kernel_thread]
            self._unchecked += self._owners
        for tid in self._unchecked[-_CHECKED_AT_ONCE:]:
            self._thread(tid, f"/proc/{tid}")
        del self._unchecked[-_CHECKED_AT_ONCE:]
        self.packets.extend(self._blocked.check())

    def _list(self) -> list[int]:
        pids = processes.numbered("/proc")
        self._listed = len(pids)
        for gone in self._known.keys() - pids:
            self._remove(gone)
        for gone in self._hidden.keys() - pids:
            del self._hidden[gone]
        return pids

    def _remove(self, pid: int) -> None:
        if known := self._known.pop(pid, None):
            self._remove_threads(known, list(known.threads))

    def _remove_threads(self, known: _Known, tids: Iterable[int]) -> None:
        for tid in tids:
            del known.threads[tid]
            if self._owners.get(tid) is known:
                del self._owners[tid]

    def _describe_task(self, tid: int, time: int, changed: bool) -> None:
        if self._pods and not self._read_if_shown(tid):
            return
        thread = self._thread(tid, f"/proc/{tid}")
        if not thread:
            return
        known = self._known.get(thread.tgid)
        if not known or known.generation != self._generation or (changed and tid == thread.tgid):
            known = self._describe(thread.tgid, time, clocks.now(), changed=changed)
        if known and tid != thread.tgid:
            self._write(time, [self._add_thread(known, thread)])
            if len(known.threads) > 2 * known.listed_threads + _SPARE_ENTRIES:
                self._list_threads(known)

    def _describe(
        self, pid: int, time: int | None, now: int, *, changed: bool = False
    ) -> _Known | None:
        """Write a process and all its threads, or return None if it has exited.

        Without a `time` the packets are backdated, because Trace Processor needs a task's ids
        inside its container before that task's first span.
        """
        known, cpu, generation = self._known.get(pid), processes.cpu_time(pid), self._generation
        earliest = max(now - _BACKDATING_NS, 1)
        if (
            known
            and not changed
            and cpu is not None
            and cpu == known.cpu_when_described
            and (known.parent in self._known or not known.parent)
        ):
            time = time or min(max(earliest, known.started_by), now)
        elif process := self._read_if_shown(pid):
            if known and known.identity != process.identity:
                time = time or now
                if known.identity[0] != process.identity[0]:
                    self._remove(pid)
                    known = None
            time = time or min(max(earliest, process.started_by), now)
            # Before v58, Trace Processor takes a process whose parent has changed for a new one.
            is_new = process.parent != known.parent if known else process.started_by > self._began
            if (is_new or changed) and not process.is_kernel_thread:
                cgroups = sampling.read(f"{process.directory}/cgroup")
                self.new_processes.append((time, pid, cgroups))
            known = self._read(process, known)
            known.cpu_when_described = cpu
        else:
            self._remove(pid)
            return None
        known.generation = generation
        # Describing a process makes Trace Processor forget its threads' ids inside the container.
        self._write(time, [known.description, *known.threads.values()])
        return known

    def _read_if_shown(self, pid: int) -> Process | None:
        """A process that has not run since it was left out has not joined a pod either."""
        if not self._pods:
            return Process.read(pid)
        state = processes.cpu_time(pid), self._pods.revision
        if self._hidden.get(pid) == state:
            return None
        if (process := Process.read(pid)) and not self._pods.shows(process):
            if state[0] is not None:  # Only a main thread has the clock.
                self._hidden[pid] = state
            return None
        return process

    def _read(self, process: Process, known: _Known | None) -> _Known:
        if not known:
            known = _Known(
                process.pid, process.identity, process.started_by, process.is_kernel_thread
            )
            self._known[process.pid] = known
        known.identity, known.parent = process.identity, process.parent
        if process.is_blocked and not process.is_kernel_thread:
            self._blocked.suspect(process.pid, process.pid)
        described = process.describe(
            arguments=self._arguments, age=self._options.record_process_age
        )
        known.description = ProcessTree(processes=[described]).SerializeToString()
        if process.thread_count == 1:
            self._remove_threads(known, list(known.threads))
            return known
        names, tids = self._options.record_thread_names, self._list_threads(known)
        for tid in tids if names and not self._told_of_renames else tids - known.threads.keys():
            if thread := self._thread(tid, f"{process.directory}/task/{tid}"):
                self._add_thread(known, thread)
        return known

    def _thread(self, tid: int, directory: str) -> ProcessTree.Thread | None:
        status = sampling.read(f"{directory}/status")
        thread = processes.thread(tid, status, names=self._options.record_thread_names)
        if thread and blocked.is_blocked(status):
            self._blocked.suspect(thread.tgid, tid)
        return thread

    def _list_threads(self, known: _Known) -> set[int]:
        tids = set(processes.numbered(f"/proc/{known.pid}/task")) - {known.pid}
        known.listed_threads = len(tids)
        self._remove_threads(known, known.threads.keys() - tids)
        return tids

    def _add_thread(self, known: _Known, thread: ProcessTree.Thread) -> bytes:
        description: bytes = ProcessTree(threads=[thread]).SerializeToString()
        known.threads[thread.tid] = description
        self._owners[thread.tid] = known
        return description

    def _write(self, time: int, descriptions: list[bytes]) -> None:
        if time != self._tree_time:
            self._end_tree()
        self._tree_time = time
        self._tree += descriptions

    def _end_tree(self) -> None:
        for start in range(0, len(self._tree), _TASKS_A_PACKET):
            part = self._tree[start : start + _TASKS_A_PACKET]
            self._add_packet(self._tree_time, TracePacket.PROCESS_TREE_FIELD_NUMBER, part)
        self._tree.clear()

    def _add_packet(self, time: int, field_number: int, parts: list[bytes]) -> None:
        self.packets.append(sampling.stamp(time) + sampling.nested(field_number, b"".join(parts)))

    def _poll(self, known: _Known) -> bytes:
        """Return the counters to write, as a serialized ProcessStats."""
        cpu = processes.cpu_time(known.pid)
        ran = cpu is None or cpu != known.cpu_when_polled
        is_due = (self._polls + known.pid) % self._turns == 0
        changed = {}
        if ran or is_due or self._is_reclaiming:
            if cpu is not None and cpu < (known.cpu_when_polled or 0):
                known.generation = -1  # The pid was reused, which the next scan will find.
                return b""
            known.cpu_when_polled = cpu
            values = self._read_counters(known, ran=ran, is_due=is_due)
            changed = {name: it for name, it in values.items() if known.counters.get(name) != it}
        if changed:
            known.counters |= changed
            known.all_counters = b""
        if known.counters_generation != self._generation:
            known.counters_generation = self._generation
            known.all_counters = known.all_counters or _stats(known.pid, known.counters)
            return known.all_counters
        return _stats(known.pid, changed) if changed else b""

    def _read_counters(self, known: _Known, *, ran: bool, is_due: bool) -> dict[str, int]:
        directory, values = f"/proc/{known.pid}", {}
        statm = b"" if known.is_changing else sampling.read_short(f"{directory}/statm")
        known.ran_since_status |= ran
        if not statm or statm != known.statm or (is_due and known.ran_since_status):
            known.ran_since_status = False
            status = sampling.read(f"{directory}/status")
            values = processes.memory_in(status)
            if status and processes.name_in(status) != known.identity[1]:
                self._describe(known.pid, None, clocks.now(), changed=True)
            known.statm = statm
            known.is_changing = (
                bool(known.counters) and not values.items() <= known.counters.items()
            )
        if (values or is_due) and (adjustment := sampling.read_short(f"{directory}/oom_score_adj")):
            values["oom_score_adj"] = int(adjustment)
        if ran and self._options.record_process_runtime and (process := Process.read(known.pid)):
            values |= process.runtimes
        return values


def _stats(pid: int, counters: dict[str, int]) -> bytes:
    serialized: bytes = ProcessStats(processes=[{"pid": pid, **counters}]).SerializeToString()
    return serialized
