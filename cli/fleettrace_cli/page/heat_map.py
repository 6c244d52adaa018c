"""Draws one row of coloured cells for each node or service, over the summary's steps."""

import bisect
import itertools
import math
import statistics
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import htpy as h

from fleettrace.summary import Summary
from fleettrace_cli import units
from fleettrace_cli.page import charts
from fleettrace_cli.page.elements import folded

_ROWS = 16
_COLUMNS = 60

Values = Sequence[float | None]


class Measure(NamedTuple):
    title: str
    remark: Callable[[float], str]
    """It words the one value that `join` makes of a whole row."""
    thresholds: tuple[float, ...]
    """The values at which each darker colour begins."""
    levels: tuple[str, ...]
    noun: str = "node"
    missing: str = "not recorded"
    join: Callable[[list[float]], float] = statistics.fmean
    """It makes one value of several steps."""

    def of(self, values: Values) -> float | None:
        known = [it for it in values if it is not None]
        return self.join(known) if known else None


def draw(summary: Summary, measure: Measure, named: Iterable[tuple[str, Values]]) -> list[h.Node]:
    joined = ((name, values, measure.of(values)) for name, values in named)
    known = [(name, values, whole) for name, values, whole in joined if whole is not None]
    if not known or summary.seconds <= 0:
        return []
    if len(known) > _ROWS:
        known.sort(key=lambda it: -it[2])
    rows = [
        charts.Row(name, _cells(summary, values, measure), measure.remark(whole))
        for name, values, whole in known
    ]
    key = {f"level{level}": text for level, text in enumerate(measure.levels)}
    key["missing"] = measure.missing
    more, axis = rows[_ROWS:], (summary.seconds, key, summary.offset_seconds)
    return [
        h.h3[measure.title, bool(more) and ", highest first"],
        charts.draw(rows[:_ROWS], *axis),
        bool(more)
        and folded(units.count(len(more), f"more {measure.noun}"), charts.draw(more, *axis)),
    ]


def _cells(summary: Summary, values: Values, measure: Measure) -> list[charts.Span]:
    """Join the steps into columns, and neighbours of one colour, to keep the page small."""
    steps = math.ceil(len(values) / _COLUMNS)
    means = (measure.of(values[it : it + steps]) for it in range(0, len(values), steps))
    levels = (None if it is None else bisect.bisect(measure.thresholds, it) for it in means)
    cells, start = [], 0.0
    for level, run in itertools.groupby(levels):
        end = min(start + len(list(run)) * steps * summary.step_seconds, summary.seconds)
        cells.append(charts.Span(start, end, "missing" if level is None else f"level{level}"))
        start = end
    return cells
