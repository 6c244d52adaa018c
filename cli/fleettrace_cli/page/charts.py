"""Draws rows of coloured spans. A stacked bar, a waterfall and a heat map are all that.

Shapes are placed in percent of the width and no text is scaled, so a chart fits any screen. The
page's policy allows no style attribute, which is why the shapes are SVG.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import htpy as h

from fleettrace_cli import units
from fleettrace_cli.page.elements import legend

line, text = h.Element("line"), h.Element("text")

_MOST_TICKS = 5
_THINNEST = 0.002
"""A span that has less of the width cannot be seen, so it is neither drawn nor in the legend."""


class Span(NamedTuple):
    start: float
    end: float
    css_class: str


class Row(NamedTuple):
    label: h.Node
    spans: Sequence[Span]
    remark: str
    """It gives the row's figures in words."""


def draw(
    rows: Sequence[Row], seconds: float, key: Mapping[str, str] | None, start: float | None = None
) -> h.Node:
    """Draw the rows over an axis of so many seconds. `key` says what each CSS class means.

    The legend has only the colours that are drawn. Without a key, there is no legend and no axis.
    """
    spans = [[it for it in row.spans if it.end - it.start > _THINNEST * seconds] for row in rows]
    drawn = {it.css_class for its in spans for it in its}
    return [
        legend(it for it in key.items() if it[0] in drawn) if key else None,
        h.div(".chart")[
            [
                h.div(".row")[
                    h.span(".label")[row.label],
                    h.svg(".bar", aria_hidden="true")[[box(it, seconds) for it in its]],
                    h.span(".remark")[row.remark],
                ]
                for row, its in zip(rows, spans, strict=True)
            ],
            h.div(".row")[axis(seconds, start)] if key else None,
        ],
    ]


def stacked(lengths: Mapping[str, float]) -> list[Span]:
    """Put spans of these CSS classes and lengths end to end."""
    spans, start = [], 0.0
    for css_class, length in lengths.items():
        spans.append(Span(start, start + length, css_class))
        start += length
    return spans


def axis(seconds: float, start: float | None = None) -> h.Element:
    """Return an axis that begins at `start` or at 0, with a few ticks at round numbers."""
    length, start = max(seconds, 1e-6), max(start or 0, 0)
    power = 10 ** math.floor(math.log10(length / _MOST_TICKS))
    step = next(it * power for it in (1, 2, 5, 10) if it * power * _MOST_TICKS >= length)
    ticks = []
    for number in range(math.ceil(start / step), int((start + length) / step) + 1):
        place = (number * step - start) / length
        anchor = "start" if place < 0.05 else "end" if place > 0.95 else "middle"
        ticks += [
            line(x1=percent(place), x2=percent(place), y2=4),
            text(x=percent(place), y=16, text_anchor=anchor)[units.duration(number * step)],
        ]
    return h.svg(".axis")[ticks]


def percent(share: float) -> str:
    return f"{round(100 * share, 2):g}%"


def box(it: Span, seconds: float) -> h.Element:
    left, width = percent(it.start / seconds), percent((it.end - it.start) / seconds)
    return h.Element("rect")(class_=it.css_class, x=left, width=width, height="100%")
