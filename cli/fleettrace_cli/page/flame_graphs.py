"""The section with each workload's flame graph. A function is drawn below its caller."""

import zlib
from collections.abc import Iterator

import htpy as h

from fleettrace.summary import Function, Profile, Summary
from fleettrace_cli import units
from fleettrace_cli.page import charts
from fleettrace_cli.page.elements import folded, table

_SHOWN = 3
_ROW_HEIGHT = 19
_COLOURS = 4
_MOST_LISTED = 5


def listing(summary: Summary) -> h.Element | None:
    if not summary.profiles:
        return None
    graphs = list(map(_profile, summary.profiles))
    more = graphs[_SHOWN:]
    return h.section("#profiles")[
        h.h2["Where the CPU time went"],
        h.p(".note")[
            "Each box is a function, below the one that called it. Its width is its share of the "
            "workload's CPU time."
        ],
        graphs[:_SHOWN],
        folded(units.count(len(more), "more workload"), more) if more else None,
    ]


def _profile(profile: Profile) -> h.Node:
    whole = profile.seconds or 1
    height = _ROW_HEIGHT * max((it.depth + 1 for it in profile.flame_graph), default=0)
    hottest = [
        (it.name, units.duration(it.seconds), units.percent(it.seconds / whole))
        for it in profile.hottest[:_MOST_LISTED]
    ]
    size = (
        f"{units.duration(profile.seconds)} of CPU time, {units.count(profile.samples, 'sample')}"
    )
    placed = list(_placed(profile))
    rows = [
        charts.Row(it.name, [span], f"{units.duration(it.seconds)}, {it.seconds / whole:.1%}")
        for it, span in placed
    ]
    return [
        h.h3[profile.name, h.span(".note")[f" · {size}"]],
        table(("Hottest function", "Time", "Share"), hottest, numeric={1, 2}),
        h.div(".flames")[
            h.svg(height=height, role="img", aria_label=f"The flame graph of {profile.name}")[
                [_box(it, span, whole) for it, span in placed]
            ]
        ],
        folded("Each box's whole name and time", charts.draw(rows, whole, None)),
    ]


def _placed(profile: Profile) -> Iterator[tuple[Function, charts.Span]]:
    next_left = {0: 0.0}
    for it in profile.flame_graph:
        left = next_left.get(it.depth, 0)
        next_left[it.depth], next_left[it.depth + 1] = left + it.seconds, left
        colour = f"flame{zlib.crc32(it.name.encode(errors='replace')) % _COLOURS}"
        yield it, charts.Span(left, left + it.seconds, colour)


def _box(function: Function, span: charts.Span, whole: float) -> h.Element:
    """It holds HTML, so that the browser shortens the name to whatever width the box has."""
    return h.Element("foreignObject")(
        x=charts.percent(span.start / whole),
        y=function.depth * _ROW_HEIGHT,
        width=charts.percent(function.seconds / whole),
        height=_ROW_HEIGHT - 1,
    )[h.div(class_=span.css_class, title=function.name)[h.p[h.bdi[function.name]]]]
