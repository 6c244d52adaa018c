"""Finds the parts of a long trace in which a service was slow, and samples each on its own.

A sample of the whole trace would have too few calls of a short incident.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from operator import attrgetter
from typing import NamedTuple

from fleettrace_analysis.calls.records import CONNECT, Call
from fleettrace_analysis.calls.services import Figures, Sample
from fleettrace_analysis.evidence import PART
from fleettrace_analysis.paths import SHORTEST_USUAL
from fleettrace_analysis.schedule.schedules import Steps

_THIRDS, _FEWEST_STEPS = 3, 3
_SLOW_SAMPLE, _RAISED_SAMPLE = 16, 8
_RAISED, _FEWEST_RAISED = 1.5, 10


class Chosen(NamedTuple):
    calls: list[Call]
    count_of_all: int
    start: int
    end: int
    """Its first step, and the one after its last."""
    is_usual: bool = False
    has_trigger: bool = False


@dataclass
class _Third:
    slow: Sample = field(default_factory=lambda: Sample(_SLOW_SAMPLE))
    worst: Call | None = None
    lost: int = 0
    raised: Sample = field(default_factory=lambda: Sample(_RAISED_SAMPLE))
    """The calls that took clearly longer than the usual one of the whole trace."""


def least_length(it: Figures) -> float:
    """No shorter call belongs to an episode."""
    return min(max(_RAISED * it.lengths.percentile(0.5), SHORTEST_USUAL), it.least_slow)


class Episodes:
    """Those of one service, whose figures for the whole trace are known."""

    def __init__(self, figures: Figures, steps: Steps) -> None:
        self._least = least_length(figures)
        self._figures, self._steps, self._least_slow = figures, steps, figures.least_slow
        self._width = max(round(PART / _THIRDS / steps.length), _FEWEST_STEPS)
        self._thirds: defaultdict[int, _Third] = defaultdict(_Third)

    def add(self, call: Call) -> None:
        length, step = call.length, self._steps.of(call.machine.to_host_time(call.start))
        if length < self._least or step not in self._figures.counts:
            return
        is_connect = call.kind == CONNECT
        if not is_connect and self._figures.always_waits(call, self._least_slow):
            return
        third = self._thirds[step // self._width]
        if length >= self._least_slow:
            third.slow.add(call)
            third.lost += length
            if not third.worst or length > third.worst.length:
                third.worst = call
        elif not is_connect:
            third.raised.add(call)

    def chosen(self, trigger: int | None) -> list[Chosen]:
        """Return the part before the trigger, and those with the most delay and slow calls."""
        left = {at: it for at, it in sorted(self._thirds.items()) if it.worst}
        found = []
        if trigger is not None:
            last = self._steps.of(trigger) // self._width
            # The call that fired it may have begun long before.
            ends = {
                at: it.worst.machine.to_host_time(it.worst.end)
                for at, it in left.items()
                if it.worst
            }
            near = [at for at, end in ends.items() if at <= last and end > trigger - PART]
            found += [self._slow(left, near)._replace(has_trigger=True)] if near else []
        for amount in (attrgetter("lost"), attrgetter("slow.seen")):
            parts = ([it for it in range(at, at + _THIRDS) if it in left] for at in left)
            if part := max(
                parts, key=lambda its: sum(amount(left[it]) for it in its), default=None
            ):
                found.append(self._slow(left, part))
        return [*found, *self._usual()]

    def _slow(self, left: dict[int, _Third], part: list[int]) -> Chosen:
        thirds = [left.pop(it) for it in part]
        worst = max((it.worst for it in thirds if it.worst), key=lambda it: it.length)
        return self._of([it.slow for it in thirds], part, worst)

    def _usual(self) -> Iterator[Chosen]:
        """Yield the part, if there is one, in which most calls were raised."""
        raised = {
            at: it.raised
            for at, it in self._thirds.items()
            if it.raised.seen >= max(self._count(at) / 2, _FEWEST_RAISED)
        }
        if raised:
            middle = max(raised, key=lambda at: raised[at].seen)
            near = range(middle - _THIRDS + 1, middle + _THIRDS)
            part = [at for at in near if self._thirds[at].raised.seen >= _FEWEST_RAISED]
            it = self._of([self._thirds[at].raised for at in part], part)
            yield it._replace(calls=it.calls[:_RAISED_SAMPLE], is_usual=True)

    def _count(self, third: int) -> int:
        first = third * self._width
        return sum(self._figures.counts[it] for it in range(first, first + self._width))

    def _of(self, samples: list[Sample], part: list[int], worst: Call | None = None) -> Chosen:
        """Join the samples so that any first few calls are a fair one."""
        ranked = [((at + 0.5) / it.seen, call) for it in samples for at, call in enumerate(it)]
        calls = [call for _, call in sorted(ranked, key=lambda it: it[0]) if call is not worst]
        start, end = part[0] * self._width, (part[-1] + 1) * self._width
        return Chosen(
            [worst, *calls] if worst else calls, sum(it.seen for it in samples), start, end
        )
