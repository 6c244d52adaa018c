"""The parts of a recording over which a trouble is judged, so that a long one cannot dilute it."""

import statistics
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from fleettrace.summary import Moment, Period
from fleettrace_analysis.evidence import LONG, PART, SECOND, SHORTEST, Node, Trouble

_CONCENTRATED = 2
_OF_THE_WORST_STEP = 0.25


class Part(NamedTuple):
    lost: Trouble
    """Within this part."""
    reported: Trouble
    """Within the whole recording, with the times that this part shows."""
    seconds: float
    steps: slice | None = None
    period: Period | None = None
    """These two are None for the whole recording."""

    def of(self, whole: float, by_step: Sequence[float]) -> float:
        """Return how much of an amount falls within it."""
        return sum(by_step[self.steps]) if self.steps else whole

    def has(self, it: Period | Moment) -> bool:
        return not self.period or overlap(self.period, it)

    def lasted(self, share: float, peak: float) -> bool:
        """Whether it went on for this share of the part, or for `peak` seconds within five."""
        return self.lost.wall > max(share * self.seconds, SHORTEST) or self.lost.peak >= peak

    @property
    def name(self) -> str:
        return f"its worst {self.seconds:.0f} s" if self.steps else "the recording"

    @property
    def within(self) -> str:
        """Words to follow a share."""
        return f" in {self.name}" if self.steps else ""


def parts(lost: Trouble, node: Node, *, can_divide: bool = True) -> list[Part]:
    """Return the whole recording and, of a long one, the worst part. The more telling is first.

    `can_divide` says whether all else that the trouble is measured against is known by step.
    """
    walls = lost.wall_by_step
    if lost.wall <= SHORTEST or not any(walls):
        return [Part(lost, lost, node.seconds)]
    recorded = [it for it, covered in zip(walls, node.covered, strict=True) if covered] or walls
    during = _above(walls, statistics.fmean(recorded) / 2, node)
    whole = Part(lost, replace(lost, during=during), node.seconds)
    if not (can_divide and (steps := worst_steps(walls, node))):
        return [whole]
    usual, most = statistics.median(recorded), max(walls[steps])
    during = _above(walls, min(usual + _OF_THE_WORST_STEP * (most - usual), most), node)
    period, worst = node.period(steps.start, steps.stop - 1), lost.worst
    if not (worst and overlap(period, worst)):
        worst = node.step_moment(walls.index(most, steps.start))
    wall = sum(walls[steps])
    within = Trouble(sum(lost.seconds_by_step[steps]), wall, min(lost.peak, wall), worst)
    seconds = (steps.stop - steps.start) * node.step
    part = Part(within, replace(lost, worst=worst, during=during), seconds, steps, period)
    is_concentrated = wall / seconds >= _CONCENTRATED * lost.wall / node.seconds
    return [part, whole] if is_concentrated else [whole, part]


def worst_steps(amounts: Sequence[float], node: Node) -> slice | None:
    """Return the part that has the most, if the node's recording is long."""
    if node.seconds * SECOND <= LONG or not node.covered:
        return None
    count = max(round(PART / SECOND / node.step), 1)
    first = next((at for at, it in enumerate(node.covered) if it), 0)
    starts = range(first, max(len(amounts) - count, first) + 1)
    start = max(starts, key=lambda at: sum(amounts[at : at + count]))
    return slice(start, start + count)


def overlap(one: Period | Moment, other: Period | Moment) -> bool:
    return one.start_ns < other.end_ns and other.start_ns < one.end_ns


def _above(walls: Sequence[float], least: float, node: Node) -> Period | None:
    found = [at for at, it in enumerate(walls) if it and it >= least]
    return node.period(found[0], found[-1]) if found else None
