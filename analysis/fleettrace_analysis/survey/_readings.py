# cython: language_level=3, boundscheck=False, wraparound=False
"""Takes a cgroup's counters value by value, and keeps what grew from one reading to the next.

A trace has millions of these values. Cython compiles this module; it cannot run uncompiled.
"""

from typing import Any

import cython

from fleettrace_analysis.survey.growth import Budget, Growth

ONE_READING = 20_000_000
"""Values that are this close together were read together. The shortest poll is 50 ms."""

_NAMES = (
    "Throttled time",
    "Throttled periods",
    "CPU periods",
    "CPU time",
    "CPU limit (cores)",
    "Memory",
    "Memory limit",
    "Refaulted pages",
    "OOM kills",
    "Memory pressure",
    "I/O pressure",
    "CPU quota period",
)
_INDEXES = {name: index for index, name in enumerate(_NAMES)}
_THROTTLED_TIME = cython.declare(cython.int, _INDEXES["Throttled time"])
_THROTTLED_PERIODS = cython.declare(cython.int, _INDEXES["Throttled periods"])
_CPU_TIME = cython.declare(cython.int, _INDEXES["CPU time"])
_CPU_LIMIT = cython.declare(cython.int, _INDEXES["CPU limit (cores)"])
_MEMORY = cython.declare(cython.int, _INDEXES["Memory"])
_MEMORY_LIMIT = cython.declare(cython.int, _INDEXES["Memory limit"])
_REFAULTS = cython.declare(cython.int, _INDEXES["Refaulted pages"])
_OOM_KILLS = cython.declare(cython.int, _INDEXES["OOM kills"])
_MEMORY_PRESSURE = cython.declare(cython.int, _INDEXES["Memory pressure"])
_IO_PRESSURE = cython.declare(cython.int, _INDEXES["I/O pressure"])
_OTHER = cython.declare(cython.int, len(_NAMES))
"""Any other counter says only that there was a reading."""

_ONE_READING = cython.declare(cython.longlong, ONE_READING)
_NEARLY = cython.declare(cython.double, 0.9)
_SLICES = cython.declare(cython.int, 64)
_SHORTEST_SLICE = 125_000_000
_MOST_LIMITS = 8
_MOST_HELD = 2000
_NONE = Growth(Budget(), 4)
"""Most cgroups never have a trouble, so they share this until they do."""


@cython.cclass
class Readings:
    throttling = cython.declare(object, visibility="readonly")
    """Only the intervals in which it was throttled, with the first four counters of _NAMES."""
    memory_stalls = cython.declare(object, visibility="readonly")
    io_stalls = cython.declare(object, visibility="readonly")
    oom_kills = cython.declare(object, visibility="readonly")
    use = cython.declare(object, visibility="readonly")
    """If it is kept: the CPU time between any two readings, and the memory times their distance."""
    throttled_under = cython.declare(object, visibility="readonly")
    """The throttled time under each CPU limit, or None if there was none."""
    cpu_time = cython.declare(cython.double, visibility="readonly")
    memory_peak = cython.declare(cython.double, visibility="readonly")
    refaults = cython.declare(cython.double, visibility="readonly")
    filled_limit = cython.declare(cython.double, visibility="readonly")
    """The last memory limit that it nearly used up."""
    deadly_limit = cython.declare(cython.double, visibility="readonly")
    """The memory limit at its last OOM kill."""
    first_read = cython.declare(cython.longlong, visibility="readonly")
    last_read = cython.declare(cython.longlong, visibility="readonly")
    _budget: Any
    _previous_read: cython.longlong
    _present: cython.int  # A bit for each counter.
    _values: cython.double[13]
    _grown: cython.double[13]
    _last_memory: cython.double
    _most_memory: cython.double  # Within this reading, in which a container may have ended too.
    _last_cpu_limit: cython.double
    _last_memory_limit: cython.double
    _held: Any
    _held_until: cython.longlong
    _slice: cython.longlong  # The length of a slice. It doubles whenever they are all used.
    _cpu_times: cython.float[64]
    _memory_peaks: cython.float[64]

    def __init__(self, budget: Budget, expects_early: bool, keeps_use: bool) -> None:
        """With `expects_early`, the first values are held back until the early ones have come."""
        self.throttling = self.memory_stalls = self.io_stalls = self.oom_kills = _NONE
        self._budget, self._held = budget, [] if expects_early else None
        self.use = Growth(budget, 2) if keeps_use else None
        self._slice = _SHORTEST_SLICE

    def has(self, name: str) -> bool:
        return bool(self._present >> _INDEXES[name] & 1)

    def newest(self, name: str) -> float:
        """Return a counter's newest value, or 0 if it has none."""
        return float(self._values[_INDEXES[name]])

    def slices(self) -> list[tuple[int, int, float, float]]:
        """Return its life in slices, each with its start, end, CPU time and peak of memory."""
        starts = range(self.first_read, self.last_read, self._slice)[:_SLICES]
        return [
            (it, min(it + self._slice, self.last_read), self._cpu_times[at], self._memory_peaks[at])
            for at, it in enumerate(starts)
        ]

    def finish(self) -> None:
        self._take_held()
        self._end_reading()

    @cython.cfunc
    def _add(self, index: cython.int, time: cython.longlong, value: cython.double) -> cython.int:
        if self._held is None:
            return self._take(index, time, value)
        # Early values come one track after another, during the first reading that is described.
        self._held_until = self._held_until or time + _ONE_READING
        self._held.append((time, index, value))
        if time > self._held_until or len(self._held) > _MOST_HELD:
            self._take_held()
        return 0

    @cython.cfunc
    def _take_held(self) -> cython.int:
        held, self._held = self._held, None
        for time, index, value in sorted(held or ()):
            self._take(index, time, value)
        return 0

    @cython.cfunc
    def _take(self, index: cython.int, time: cython.longlong, value: cython.double) -> cython.int:
        if not 0 <= value < 2.0**63:
            return 0
        if time > self.last_read + _ONE_READING:
            self._end_reading()
            self._previous_read, self.last_read = self.last_read, time
            self.first_read = self.first_read or time
        if self._present >> index & 1 and value > self._values[index]:
            self._grown[index] = value - self._values[index]
        self._values[index] = value
        self._present |= 1 << index
        if index in (_MEMORY, _MEMORY_LIMIT):
            self.memory_peak = max(self.memory_peak, self._values[_MEMORY])
            self._most_memory = max(self._most_memory, value * (index == _MEMORY))
            if self._values[_MEMORY] >= _NEARLY * self._values[_MEMORY_LIMIT] > 0:
                self.filled_limit = self._values[_MEMORY_LIMIT]
        return 0

    @cython.cfunc
    def _end_reading(self) -> cython.int:
        grown: cython.p_double = self._grown
        index: cython.int
        self.cpu_time += grown[_CPU_TIME]
        self.refaults += grown[_REFAULTS]
        if grown[_THROTTLED_TIME]:
            self._add_under(_lower(self._last_cpu_limit, self._values[_CPU_LIMIT]))
        if grown[_THROTTLED_TIME] or grown[_THROTTLED_PERIODS]:
            self.throttling = self._grow(self.throttling, _THROTTLED_TIME, 4)
        if grown[_MEMORY_PRESSURE]:
            self.memory_stalls = self._grow(self.memory_stalls, _MEMORY_PRESSURE, 1)
        if grown[_IO_PRESSURE]:
            self.io_stalls = self._grow(self.io_stalls, _IO_PRESSURE, 1)
        if grown[_OOM_KILLS]:
            self.oom_kills = self._grow(self.oom_kills, _OOM_KILLS, 1)
            self.deadly_limit = _lower(self._last_memory_limit, self._values[_MEMORY_LIMIT])
        if self.use is not None and self._previous_read:
            held = self._last_memory * (self.last_read - self._previous_read)
            self.use.add(self._previous_read, self.last_read, grown[_CPU_TIME], held)
        if self._previous_read:
            self._add_to_slices(grown[_CPU_TIME])
        self._last_memory, self._most_memory = self._values[_MEMORY], 0
        self._last_cpu_limit = self._values[_CPU_LIMIT]
        self._last_memory_limit = self._values[_MEMORY_LIMIT]
        for index in range(_OTHER):
            grown[index] = 0
        return 0

    @cython.cfunc
    def _add_to_slices(self, cpu_time: cython.double) -> cython.int:
        """Spread the CPU time since the previous reading evenly."""
        start: cython.longlong = self._previous_read - self.first_read
        end: cython.longlong = self.last_read - self.first_read
        at: cython.longlong
        while (end - 1) // self._slice >= _SLICES:
            self._join_slices()
        last: cython.longlong = (end - 1) // self._slice
        for at in range(start // self._slice, last + 1):
            begins: cython.longlong = at * self._slice
            overlap: cython.longlong = min(end - begins, self._slice) - max(start - begins, 0)
            memory: cython.double = self._most_memory if at == last else 0
            self._cpu_times[at] += cpu_time * overlap / (end - start)
            self._memory_peaks[at] = max(self._memory_peaks[at], self._last_memory, memory)
        return 0

    @cython.cfunc
    def _join_slices(self) -> cython.int:
        at: cython.int
        for at in range(_SLICES // 2):
            self._cpu_times[at] = self._cpu_times[2 * at] + self._cpu_times[2 * at + 1]
            self._memory_peaks[at] = max(self._memory_peaks[2 * at], self._memory_peaks[2 * at + 1])
        for at in range(_SLICES // 2, _SLICES):
            self._cpu_times[at] = self._memory_peaks[at] = 0
        self._slice *= 2
        return 0

    @cython.cfunc
    def _add_under(self, limit: cython.double) -> cython.int:
        if limit:
            under = self.throttled_under = self.throttled_under or {}
            under[limit] = under.get(limit, 0) + self._grown[_THROTTLED_TIME]
            if len(under) > _MOST_LIMITS:
                del under[min(under, key=under.__getitem__)]
        return 0

    @cython.cfunc
    def _grow(self, growth: Any, first: cython.int, width: cython.int) -> Any:
        growth = Growth(self._budget, width) if growth is _NONE else growth
        amounts = [self._grown[it] for it in range(first, first + width)]
        growth.add(self._previous_read or self.last_read - 1, self.last_read, *amounts)
        return growth


@cython.final
@cython.cclass
class Counter:
    """One track of a cgroup. Its values are only written when they change."""

    _readings: Readings
    _index: cython.int

    def __init__(self, readings: Readings, name: bytes) -> None:
        self._readings, self._index = readings, _INDEXES.get(name.decode("latin-1"), _OTHER)

    def add(self, time: cython.longlong, value: cython.double) -> None:
        self._readings._add(self._index, time, value)

    def add_early(self, time: int, value: float) -> None:
        """Take a value from before the track was described, as at the start of a ring."""
        if self._readings._held is not None:
            self._readings._held.append((time, self._index, value))


@cython.cfunc
@cython.exceptval(check=False)
def _lower(before: cython.double, after: cython.double) -> cython.double:
    """Of two limits, where 0 is none."""
    return min(before or after, after or before)
