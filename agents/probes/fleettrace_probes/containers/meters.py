"""Reads one container or pod, and writes what has changed.

A container runs before the kubelet makes the symlink that names it, and it may even have ended by
then. So readings are kept, with their times, until the name is known.
"""

from collections.abc import Callable, Iterable, Mapping

from fleettrace_common.timing import clocks
from fleettrace_probes.containers import names
from fleettrace_probes.containers.cgroups import Group, Tree
from fleettrace_probes.containers.tracks import Tracks

_SHORTEST_INTERVAL_NS = 25 * 10**6
"""The kernel adds up CPU time at each timer tick, so a rate over less than this would be noise."""
_MARK_AGAIN_NS = 10**9
_MOST_KEPT = 2000
_NEARLY_FULL = 0.8
_LIMITS = frozenset({"cpu_limit", "quota", "quota_period", "memory_limit"})
_NO_TOTALS = frozenset({"cpu", "memory", *_LIMITS})
_MARK = "mark"

Output = Callable[[Iterable[bytes]], None]


class Meter:
    def __init__(self, tree: Tree, group: Group, output: Output, *, is_new: bool) -> None:
        """`is_new` says that the cgroup was made during the session, and so began with nothing."""
        self.group = group
        self.found_at = clocks.now()
        self.ended_at = 0
        self.tracks: Tracks | None = None
        self.is_stale = True
        """Whether the next reading must read everything, and not only what is likely to change."""
        self._tree = tree
        self._output = output
        self._is_new = is_new
        self._values: dict[str, float] = {}
        self._written: dict[str, float] = {}
        self._kept: list[tuple[int, str, float]] = []
        self._first_cpu_time = 0 if is_new else None

    @property
    def used(self) -> int:
        """The CPU time that was used in the session, until the last reading."""
        return int(self._values.get("cpu_time", 0)) - (self._first_cpu_time or 0)

    def give_name(self, tracks: Tracks) -> None:
        self.tracks, kept, self._kept = tracks, self._kept, []
        for entry in kept:
            self._write(*entry)

    def forget(self) -> None:
        """Write everything again at the next reading."""
        self._written.clear()
        if self.tracks:
            self.tracks.forget()

    def _read_cpu_time(self) -> dict[str, float]:
        cpu_time = self._tree.cpu_time(self.group)
        if self._first_cpu_time is None:
            self._first_cpu_time = cpu_time
        return {} if cpu_time is None else {"cpu_time": cpu_time}

    def _read_refaults(self, values: Mapping[str, float]) -> dict[str, int]:
        """They matter only near a memory limit. `values` are those of this reading."""
        limit = values.get("memory_limit", self._values.get("memory_limit", 0))
        is_near = values.get("memory", 0) >= _NEARLY_FULL * limit > 0
        return self._tree.refaults(self.group) if is_near else {}

    def _update(self, time: int, values: Mapping[str, float]) -> None:
        if self._is_new:
            for kind in values.keys() - self._values.keys() - _NO_TOTALS:
                self._write(self.found_at, kind, 0)
                self._written[kind] = 0
        for kind, value in values.items():
            if value or kind not in _LIMITS or kind in self._values:
                self._values[kind] = value
        if self._values != self._written:
            for kind, value in self._values.items():
                if self._written.get(kind) != value:
                    self._written[kind] = value
                    self._write(time, kind, value)

    def _write(self, time: int, kind: str, value: float) -> None:
        if not self.tracks:
            # What is left out here is written again, since `_written` is no longer true.
            if len(self._kept) < _MOST_KEPT:
                self._kept.append((time, kind, value))
            else:
                self.forget()
        elif kind == _MARK:
            self._output(self.tracks.membership(time, int(value)))
        elif self.tracks.name.container != names.SANDBOX:
            self._output(self.tracks.counter(time, kind, value))


class ContainerMeter(Meter):
    def __init__(self, tree: Tree, group: Group, output: Output, *, is_new: bool) -> None:
        super().__init__(tree, group, output, is_new=is_new)
        self.pids: dict[int, None] = {}
        """The container's processes, in the order in which they were found."""
        self.had_process = False
        self._marked: set[int] = set()
        self._marked_early: dict[int, int] = {}
        self._rate_from = (self.found_at, 0.0) if is_new else None
        """The time and the CPU time at the start of the next interval of `CPU (cores)`."""
        self._rate: float | None = None

    @property
    def is_sandbox(self) -> bool:
        return bool(self.tracks and self.tracks.name.container == names.SANDBOX)

    @property
    def _is_marked(self) -> bool:
        return not self._marked_early and self._marked.issuperset(self.pids)

    def forget(self) -> None:
        super().forget()
        self._marked.clear()
        self._rate = None

    def mark(self, time: int, pid: int) -> None:
        self.had_process = True
        self._marked.add(pid)
        self._write(time, _MARK, pid)

    def read_pids(self, *, early: bool = False) -> list[int]:
        """Mark the processes that have no mark, and return those that are new.

        If the processes may be so young that nothing has described them, pass `early`, and they are
        marked again later. Trace Processor before v58 can take a description for a new process,
        and Perfetto's own probes do not tell this data source when they write one.
        """
        found = dict.fromkeys(self._tree.pids(self.group))
        new = [pid for pid in found if pid not in self.pids]
        self.pids = {pid: None for pid in self.pids if pid in found} | found
        self._marked.intersection_update(found)
        now = clocks.now()
        for pid in self.pids.keys() - self._marked:
            self.mark(now, pid)
        if early:
            self._marked_early |= dict.fromkeys(new, now)
        return new

    def read(self, *, has_forked: bool | None = None) -> list[int]:
        """Read the counters, and the processes if there may be new ones, which it returns."""
        if self.is_sandbox and has_forked is False and not self.is_stale and self._is_marked:
            return []
        tree, group, now = self._tree, self.group, clocks.now()
        for pid in [it for it, time in self._marked_early.items() if now - time > _MARK_AGAIN_NS]:
            del self._marked_early[pid]
            self._marked.discard(pid)
        values = self._read_cpu_time()
        has_run = self.is_stale or values.get("cpu_time") != self._values.get("cpu_time")
        # A process is marked only just after it was listed, since its pid may have been reused.
        may_be_new = has_run if has_forked is None else has_forked
        new = self.read_pids() if self.is_stale or may_be_new or not self._is_marked else []
        if not self.is_sandbox:
            values |= tree.memory(group)
            if has_run:
                values |= tree.throttling(group) | tree.oom_kills(group) | tree.pressure(group)
            if self.is_stale:
                values |= tree.limits(group)
            if has_run:
                values |= self._read_refaults(values)
        self.is_stale = False
        self._update(now, values)
        if "cpu_time" in values:
            self._write_rate(now)
        return new

    def end(self) -> None:
        """Bring the gauges to 0, or Perfetto would draw their last values until the trace ends."""
        self.ended_at = now = clocks.now()
        if self._rate_from and "cpu_time" in self._values:
            end = max(now, self._rate_from[0] + _SHORTEST_INTERVAL_NS)
            self._write_rate(end)
            if self._rate:
                self._write(end, "cpu", 0)
        if "memory" in self._values:
            self._update(now, {"memory": 0})

    def _write_rate(self, now: int) -> None:
        """Write the rate at its interval's start, since Perfetto holds a value until the next."""
        cpu_time = self._values["cpu_time"]
        if self._rate_from:
            start, before = self._rate_from
            if now - start < _SHORTEST_INTERVAL_NS:
                return
            if (rate := round((cpu_time - before) / (now - start), 3)) != self._rate:
                self._rate = rate
                self._write(start, "cpu", rate)
        self._rate_from = now, cpu_time


class PodMeter(Meter):
    """A pod's cgroup has limits of its own, which can throttle containers that have none."""

    def read(self) -> None:
        tree, group, now = self._tree, self.group, clocks.now()
        values = self._read_cpu_time()
        has_run = self.is_stale or values.get("cpu_time") != self._values.get("cpu_time")
        if self.is_stale:
            values |= tree.limits(group)
        if has_run and (values.get("quota") or self._values.get("quota")):
            values |= tree.throttling(group)
        if self.is_stale and (values.get("memory_limit") or self._values.get("memory_limit")):
            values |= tree.memory(group)
            values |= self._read_refaults(values)
            if tree.is_v2:  # On v1, a kill counts only in the victim's own cgroup.
                values |= tree.oom_kills(group)
        self.is_stale = False
        self._update(now, values)

    def end(self) -> None:
        self.ended_at = clocks.now()
        if "memory" in self._values:
            self._update(self.ended_at, {"memory": 0})
