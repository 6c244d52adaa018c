"""Draws a finding's evidence over time, against its limit or its threshold."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import htpy as h

from fleettrace.api import scalars
from fleettrace.summary import Figure, Plot, Summary
from fleettrace_cli import units
from fleettrace_cli.page.charts import Span, axis, box, line, percent, text
from fleettrace_cli.page.elements import legend

_HEADROOM = 1.12
_LABEL_HEIGHT = 0.17
"""The share of a plot's height that a label takes."""


class _Look(NamedTuple):
    title: str
    css_class: str
    show: Callable[[float], str] = units.percent
    limit: str = "the threshold"


def cores(amount: float) -> str:
    """As in a pod's spec."""
    return f"{amount * 1000:.0f}m" if 0 < amount < 1 else f"{round(amount, 2):g}"


_LOOKS: dict[str, _Look] = {
    Figure.CPU_CORES: _Look("CPU used", "running", cores, "its limit"),
    Figure.THROTTLED_SHARE: _Look("Share of the time that it was throttled", "throttled"),
    Figure.MEMORY_BYTES: _Look(
        "Memory used", "call", lambda it: scalars.show_size(round(it)), "its limit"
    ),
    Figure.MEMORY_STALL_SHARE: _Look("Share of the time that it stalled for memory", "disk"),
    Figure.RETRANSMITS_PER_SECOND: _Look(
        "Segments sent again each second", "between", "{:g}".format
    ),
    Figure.TCP_STALL_SECONDS: _Look(
        "How long connections stalled in the 5 s before", "between", units.duration
    ),
    Figure.BUSY_SHARE: _Look("How busy the CPUs were", "running"),
    Figure.TAKEN_SHARE: _Look("Share of the CPU time that was taken", "between"),
}


def draw(summary: Summary, plots: Sequence[Plot]) -> h.Element | None:
    """A figure of a later release is left out."""
    known = [it for it in plots if it.figure in _LOOKS and any(it.values) and summary.seconds > 0]
    return h.div(".plots")[[_figure(summary, it) for it in known]] if known else None


def _figure(summary: Summary, plot: Plot) -> h.Element:
    def place(time: int) -> float:
        return (time - summary.start_ns) / (summary.end_ns - summary.start_ns)

    look, most = _LOOKS[plot.figure], max(it or 0 for it in plot.values)
    top = _HEADROOM * max(most, plot.limit or 0)
    left, right = place(plot.start_ns), place(plot.end_ns)
    outline = "".join(f"V{100 * (1 - (it or 0) / top):.1f}h1" for it in plot.values)
    area = h.svg(
        x=percent(left),
        width=percent(right - left),
        viewBox=f"0 0 {len(plot.values)} 100",
        preserveAspectRatio="none",
    )[h.Element("path")(class_=look.css_class, d=f"M0 100{outline}V100z")]
    key, shapes = [(look.css_class, f"peak {look.show(most)}")], [area]
    if plot.limit:
        level = percent(1 - plot.limit / top)
        key.append(("limit", f"{look.limit}, {look.show(plot.limit)}"))
        shapes.append(line(".limit", x2="100%", y1=level, y2=level))
    if gaps := _gaps(plot.values, left, right):
        key.append(("gap", "no reading"))
        shapes[:0] = (box(it, 1) for it in gaps)
    if summary.trigger_ns and 0 <= (fired := place(summary.trigger_ns)) <= 1:
        key.append(("trigger", "the trigger"))
        shapes.append(line(".trigger", x1=percent(fired), x2=percent(fired), y2="100%"))
    return h.figure[
        h.figcaption[h.b[look.title], h.small[plot.of]],
        legend(key),
        h.div(".plot")[
            _levels(look, (plot.limit or most, most, 0), top),
            h.svg(".area", aria_hidden="true")[shapes],
            axis(summary.seconds, summary.offset_seconds),
        ],
    ]


def _gaps(values: Sequence[float | None], left: float, right: float) -> list[Span]:
    """Return the parts of the width that have no value, so that they are not taken for zero."""
    step = (right - left) / len(values)
    empty = (left + at * step for at, it in enumerate(values) if it is None)
    gaps = [(0, left), *((it, it + step) for it in empty), (right, 1)]
    return [Span(start, end, "gap") for start, end in gaps if end - start > step / 2]


def _levels(look: _Look, values: Sequence[float], top: float) -> h.Element:
    """Label these heights, except any that would overlap an earlier one."""
    levels: list[float] = []
    for value in values:
        if all(abs(value - it) > _LABEL_HEIGHT * top for it in levels):
            levels.append(value)
    return h.svg(".levels")[
        [text(x="100%", y=percent(1 - it / top), dx=-5, dy=4)[look.show(it)] for it in levels]
    ]
