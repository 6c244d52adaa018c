"""The counters of a container's or a pod's cgroup, as k8s.containers writes them."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from fleettrace_analysis.evidence import Limit
from fleettrace_analysis.survey.growth import Budget, Growth

_ONE_READING = 20_000_000
"""Values that are this close together were read together. The shortest poll is 50 ms."""
_LAST_WAITS = 250_000_000
_USUAL_PERIOD = 100e6
_CPU_LIMIT, _MEMORY_LIMIT = "CPU limit (cores)", "Memory limit"
_NEARLY = 0.9
_MOST_LIMITS = 8

_THROTTLING = ("Throttled time", "Throttled periods", "CPU periods", "CPU time")


class Window(NamedTuple):
    start: int
    end: int
    throttled: float
    period_share: float
    """The share of its CFS periods in which the limit was reached."""


class Cgroup:
    def __init__(self, budget: Budget) -> None:
        self.throttling = Growth(budget, len(_THROTTLING))
        """Only the intervals in which it was throttled, with the counters of _THROTTLING."""
        self.memory_stalls = Growth(budget)
        self.io_stalls = Growth(budget)
        self.oom_kills = Growth(budget)
        self.cpu_time = 0.0
        self.memory_peak = 0.0
        self.refaults = 0.0
        self.values: dict[str, float] = {}
        """Each counter's newest value, by its name."""
        self.first_read = self.last_read = 0
        self._previous_read = 0
        self._throttled_under: dict[float, float] = {}
        self._last_cpu_limit = self._last_memory_limit = 0.0
        """The limits at the end of the reading before."""
        self._filled_limit = self._deadly_limit = 0.0
        self._grown: dict[str, float] = {}
        self._held: list[tuple[int, str, float]] = []
        self._held_until = 0

    def add_early(self, name: str, time: int, value: float) -> None:
        """Take a value from before its track was described, as at the start of a ring."""
        if not self.first_read:
            self._held.append((time, name, value))

    def add(self, name: str, time: int, value: float) -> None:
        """Take a counter's value. Counters are only written when they change."""
        if self.first_read:
            self._take(name, time, value)
            return
        # Early values come one track after another, during the first reading that is described.
        self._held_until = self._held_until or time + _ONE_READING
        self._held.append((time, name, value))
        if time > self._held_until:
            self._take_held()

    def finish(self) -> None:
        self._take_held()
        self._end_reading()

    def _take_held(self) -> None:
        held, self._held = self._held, []
        for time, name, value in sorted(held):
            self._take(name, time, value)

    def _take(self, name: str, time: int, value: float) -> None:
        if not (math.isfinite(value) and 0 <= value < 1 << 63):
            return
        if time > self.last_read + _ONE_READING:
            self._end_reading()
            self._previous_read, self.last_read = self.last_read, time
            self.first_read = self.first_read or time
        if name == "Memory":
            self.memory_peak = max(self.memory_peak, value)
        elif value > (before := self.values.get(name, value)):
            self._grown[name] = value - before
        self.values[name] = value
        if name in ("Memory", _MEMORY_LIMIT):
            limit = self.values.get(_MEMORY_LIMIT, 0)
            if self.values.get("Memory", 0) >= _NEARLY * limit > 0:
                self._filled_limit = limit

    def _end_reading(self) -> None:
        grown, self._grown = self._grown, {}
        interval = (self._previous_read or self.last_read - 1, self.last_read)
        self.cpu_time += grown.get("CPU time", 0)
        self.refaults += grown.get("Refaulted pages", 0)
        cpu, memory = self.values.get(_CPU_LIMIT, 0), self.values.get(_MEMORY_LIMIT, 0)
        if "OOM kills" in grown:
            self._deadly_limit = _lower(self._last_memory_limit, memory)
        if "Throttled time" in grown and (limit := _lower(self._last_cpu_limit, cpu)):
            under = self._throttled_under
            under[limit] = under.get(limit, 0) + grown["Throttled time"]
            if len(under) > _MOST_LIMITS:
                del under[min(under, key=under.__getitem__)]
        self._last_cpu_limit, self._last_memory_limit = cpu, memory
        if "Throttled time" in grown or "Throttled periods" in grown:
            self.throttling.add(*interval, *(grown.get(it, 0) for it in _THROTTLING))
        for name, growth in (
            ("Memory pressure", self.memory_stalls),
            ("I/O pressure", self.io_stalls),
            ("OOM kills", self.oom_kills),
        ):
            if name in grown:
                growth.add(*interval, grown[name])

    @property
    def has_ended(self) -> bool:
        return self.values.get("Memory") == 0

    def cpu_limit(self) -> Limit | None:
        """Return the newest limit, unless an earlier one caused nearly all of the throttling."""
        under, amount = self._throttled_under, self.values.get(_CPU_LIMIT, 0)
        if under.get(amount, 0) < sum(under.values()) / 4:
            return Limit(max(under, key=under.__getitem__), amount, was_reached=True)
        if amount:
            return Limit(amount, amount, bool(under))
        estimate = self._estimated_cpu_limit()
        return Limit(estimate, estimate, was_reached=True, is_estimated=True) if estimate else None

    def memory_limit(self) -> Limit | None:
        newest = self.values.get(_MEMORY_LIMIT, 0)
        amount = self._deadly_limit or self._filled_limit or newest
        return Limit(amount, newest, amount == self._filled_limit) if amount else None

    def throttled_wall(self) -> float:
        """Return a bound on how long it stood still, since `Throttled time` is summed over CPUs."""
        period = self.values.get("CPU quota period") or _USUAL_PERIOD
        amounts = (it.amounts for it in self.throttling)
        return sum(min(it[0], it[1] * period or it[0]) for it in amounts)

    def _estimated_cpu_limit(self) -> float | None:
        """For a trace without the limit: the cores that it got when every period was throttled."""
        full = [it.amounts for it in self.throttling if it.amounts[1] >= it.amounts[2] > 0]
        periods = sum(it[2] for it in full)
        return sum(it[3] for it in full) / (periods * _USUAL_PERIOD) if periods >= 5 else None

    def _windows(self) -> Iterator[Window]:
        for start, end, (time, throttled, periods, _) in self.throttling:
            yield Window(start, end, time, min(throttled / periods, 1) if periods else 1)


def windows(lives: Sequence[Cgroup], pod: Cgroup | None, start: int, end: int) -> list[Window]:
    """Return the windows in which a container was throttled, for a schedule from start to end.

    `lives` has its cgroups, of which there are several if it has restarted. The kubelet also gives
    the pod's cgroup a limit, whose periods begin at other times. The container stands still while
    either is used up, which is at least as long as the larger of the two amounts.
    """
    found: list[Window] = []
    cgroups = [*lives, pod] if pod else lives
    both = [window for it in cgroups for window in it._windows()]
    for it in sorted(both, key=lambda it: it.end):
        if found and it.end - found[-1].end < 2 * _ONE_READING:
            other = found.pop()
            it = other._replace(  # noqa: PLW2901
                throttled=max(it.throttled, other.throttled),
                period_share=max(it.period_share, other.period_share),
            )
        elif found and it.start < found[-1].end + 2 * _ONE_READING:
            it = it._replace(start=found[-1].end)  # noqa: PLW2901
        elif found:
            found.append(_following(found[-1], min(found[-1].end + _LAST_WAITS, it.start)))
        found.append(it)
    if not found:
        return []
    # Before the first reading and after the last, throttling is taken to go on as next to it.
    first, last = found[0], found[-1]
    if start < first.start <= min(it.first_read for it in cgroups) + 2 * _ONE_READING:
        found.insert(0, _like(first, start - 1, first.start))
    if last.end >= max(it.last_read for it in cgroups) - 2 * _ONE_READING and end > last.end:
        return [*found, _like(last, last.end, end)]
    return [*found, _following(last, last.end + _LAST_WAITS)]


def _lower(before: float, after: float) -> float:
    """Of two limits, where 0 is none."""
    return min(before or after, after or before)


def _following(window: Window, end: int) -> Window:
    """A wait can end a little after the reading that has counted its throttling."""
    return Window(window.end, end, 0, window.period_share)


def _like(window: Window, start: int, end: int) -> Window:
    throttled = window.throttled * (end - start) / max(window.end - window.start, 1)
    return Window(start, end, throttled, window.period_share)
