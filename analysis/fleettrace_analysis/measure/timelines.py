"""Turns counters into the values of a plot, one for each of a node's equal steps."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple, Self

from fleettrace_analysis.evidence import SECOND
from fleettrace_analysis.survey.cgroups import Cgroup
from fleettrace_analysis.survey.growth import Growth

_MOST_STEPS = 60
_SHORTEST_STEP = 500_000_000
"""A shorter one would show how the readings beat against the periods of a CPU limit."""

_Values = list[float | None]


class Timelines(NamedTuple):
    start: int
    """On the machine's clock."""
    length: int
    number: int

    @classmethod
    def between(cls, start: int, end: int) -> Self:
        number = min(max((end - start) // _SHORTEST_STEP, 1), _MOST_STEPS)
        return cls(start, max((end - start) // number, 1), number)

    def rates(self, growths: Iterable[Growth], unit: int = 1) -> _Values:
        """Return by how many units the counters grew in a second, together."""
        each = (it.by_step(*self) for it in growths)
        return [sum(it) / unit * SECOND / self.length for it in zip(*each, strict=True)]

    def peaks(self, walls: Growth) -> _Values:
        """Return the most seconds within any peak's length that ended in each step."""
        found = [0.0] * self.number
        for amount, _, end in walls.windows():
            for at, _ in self._overlaps(end - 1, end):
                found[at] = max(found[at], amount / SECOND)
        return list(found)

    def cpu_use(self, lives: Iterable[Cgroup]) -> _Values:
        """In cores. A step in which the cgroups were not read has no value."""
        used, covered = [0.0] * self.number, [0] * self.number
        for start, end, cpu_time, _ in (it for life in lives for it in life.slices()):
            for at, overlap in self._overlaps(start, end):
                used[at] += cpu_time * overlap / (end - start)
                covered[at] += overlap
        return [
            it / min(time, self.length) if time else None
            for it, time in zip(used, covered, strict=True)
        ]

    def memory_use(self, lives: Iterable[Cgroup]) -> _Values:
        """The most in each step. Memory that has not changed since the last reading is held."""
        found, last = [0.0] * self.number, self.start + self.number * self.length
        for it in lives:
            for start, end, _, peak in (*it.slices(), (it.last_read, last, 0, it.newest("Memory"))):
                for at, _ in self._overlaps(start, end):
                    found[at] = max(found[at], peak)
        return [it or None for it in found]

    def _overlaps(self, start: int, end: int) -> Iterator[tuple[int, int]]:
        """Yield the steps that a stretch of time touches, and for how long."""
        first, last = ((it - self.start) // self.length for it in (start, end))
        for at in range(max(first, 0), min(last + 1, self.number)):
            begins = self.start + at * self.length
            if (overlap := min(end, begins + self.length) - max(start, begins)) > 0:
                yield at, overlap
