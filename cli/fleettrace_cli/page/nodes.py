"""The sections about nodes: their load over time, and how complete and exact their data is."""

import htpy as h

from fleettrace.summary import Node, Summary
from fleettrace_cli import units
from fleettrace_cli.page import heat_map
from fleettrace_cli.page.elements import folded, table

_TABLE_ROWS = 10
_BUSY = heat_map.Measure(
    "How busy the CPUs were",
    "{:.0%} on average".format,
    (0.25, 0.5, 0.75, 0.9),
    ("under 25%", "25 to 50%", "50 to 75%", "75 to 90%", "90% or more"),
)
_QUEUE = heat_map.Measure(
    "How many threads waited, for each CPU",
    "{:.2f} on average".format,
    (0.1, 0.5, 1, 2),
    ("under 0.1", "0.1 to 0.5", "0.5 to 1", "1 to 2", "2 or more"),
)


def heat_maps(summary: Summary) -> h.Element | None:
    maps = heat_map.draw(summary, _BUSY, ((it.name, it.busy) for it in summary.nodes))
    maps += heat_map.draw(summary, _QUEUE, ((it.name, it.queue) for it in summary.nodes))
    return h.section("#nodes")[h.h2["Nodes over time"], maps] if maps else None


def quality(summary: Summary) -> h.Element | None:
    if not summary.nodes:
        return None
    ranked = sorted(
        summary.nodes, key=lambda it: (not _lost(it), -it.gap_seconds, -(it.clock_error_ns or 0))
    )
    headings = ("Node", "CPUs", "Busy", "Clock error", "Schedule missing", "Lost data")
    rows = [
        (
            it.name,
            str(it.cpus or units.UNKNOWN),
            units.percent(it.busy_share),
            units.duration(None if it.clock_error_ns is None else it.clock_error_ns / 1e9),
            units.duration(it.gap_seconds) if it.has_schedule else "all",
            _lost(it) or ("none" if summary.session else units.UNKNOWN),
        )
        for it in ranked
    ]
    more, numeric = rows[_TABLE_ROWS:], range(1, 5)
    return h.section("#quality")[
        h.h2["Loss and clock error"],
        h.p(".note")[
            "A node's events can be off the common timeline by as much as its clock error.",
            not summary.session
            and " Clock error and lost data come from report.json, which the analysis lacked.",
            bool(more) and " The nodes with the worst data come first.",
        ],
        table(headings, rows[:_TABLE_ROWS], numeric),
        bool(more) and folded(units.count(len(more), "more node"), table(headings, more, numeric)),
    ]


def _lost(node: Node) -> str:
    """List what the node lost. A Ring overwrites its old data by design, so that is no loss."""
    causes = [(cause, it.count) for cause, it in node.loss.items() if cause != "overwritten"]
    return ", ".join(f"{count:,} {cause}" for cause, count in causes)
