"""How counters that only grow have changed, as a list of intervals of bounded size."""

import array
from collections import deque
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from fleettrace_analysis.evidence import PERIOD

_MOST_INTERVALS = 400_000
_FEWEST_INTERVALS = 16


class Interval(NamedTuple):
    start: int
    end: int
    amounts: Sequence[float]


class Peak(NamedTuple):
    amount: float = 0
    start: int = 0
    end: int = 0


class Budget:
    """Counts the intervals of a whole trace. When they are too many, neighbours are joined."""

    used = 0


class Growth:
    """The growth of `width` counters that are read together."""

    def __init__(self, budget: Budget, width: int = 1, shortest: float = 0) -> None:
        """Intervals are joined for as long as they fit within `shortest`."""
        self._budget = budget
        self._row = 2 + width
        self._rows = array.array("d")
        self._shortest = shortest

    def __len__(self) -> int:
        return len(self._rows) // self._row

    def __iter__(self) -> Iterator[Interval]:
        for at in range(0, len(self._rows), self._row):
            start, end, *amounts = self._rows[at : at + self._row]
            yield Interval(int(start), int(end), amounts)

    def add(self, start: int, end: int, *amounts: float) -> None:
        rows, last = self._rows, len(self._rows) - self._row
        if rows and end - rows[last] <= self._shortest:
            rows[last + 1] = max(end, rows[last + 1])
            for index, amount in enumerate(amounts, last + 2):
                rows[index] += amount
            return
        rows.extend((start, end, *amounts))
        self._budget.used += 1
        if self._budget.used > _MOST_INTERVALS and len(self) > _FEWEST_INTERVALS:
            self._coarsen()

    def total(self, index: int = 0) -> float:
        return sum(self._rows[2 + index :: self._row])

    def peak(self, length: int = PERIOD, index: int = 0) -> Peak:
        """Return the most that a counter grew within this length of time, and when."""
        windows = (it for it in self.windows(length, index) if it.amount > 0)
        return max(windows, key=lambda it: it.amount, default=Peak())

    def windows(self, length: int = PERIOD, index: int = 0) -> Iterator[Peak]:
        """Yield how much a counter grew within this length of time, up to each interval's end."""
        amount = 0.0
        inside: deque[Interval] = deque()
        for it in self:
            inside.append(it)
            amount += it.amounts[index]
            while len(inside) > 1 and it.end - inside[0].start > length:
                amount -= inside.popleft().amounts[index]
            scaled = amount * min(length / max(it.end - inside[0].start, 1), 1)
            yield Peak(scaled, inside[0].start, it.end)

    def by_step(self, origin: int, step: int, steps: int, index: int = 0) -> list[float]:
        """Divide a counter's growth among steps, as if it were even within each interval."""
        sums = [0.0] * steps
        for start, end, amounts in self:
            for at in range(
                max((start - origin) // step, 0), min((end - origin) // step + 1, steps)
            ):
                overlap = min(end, origin + (at + 1) * step) - max(start, origin + at * step)
                sums[at] += amounts[index] * overlap / max(end - start, 1)
        return sums

    def _coarsen(self) -> None:
        intervals = list(self)
        self._shortest = 4 * (intervals[-1].end - intervals[0].start) / len(intervals)
        self._budget.used -= len(intervals)
        joined = Growth(Budget(), self._row - 2, self._shortest)
        for start, end, amounts in intervals:
            joined.add(start, end, *amounts)
        self._rows = joined._rows
        self._budget.used += len(self)
