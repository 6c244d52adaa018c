"""The section that explains the slowest requests, each with its waterfall and its hops."""

import shlex
from collections.abc import Sequence

import htpy as h

from fleettrace.summary import Request, Summary
from fleettrace_cli import hop_details, units
from fleettrace_cli.page import charts
from fleettrace_cli.page.charts import Row, Span
from fleettrace_cli.page.elements import folded, legend

_SHOWN = 2
_ROW_HEIGHT = 18
_THINNEST = 0.002
_SPAN_KINDS = {
    "critical": "the request waited for it",
    "beside": "it ran beside another",
    "failed": "it failed",
}


def listing(summary: Summary, open_command: Sequence[str]) -> h.Element | None:
    if not summary.requests:
        return None
    cards = [_card(it, open_command) for it in summary.requests]
    more = cards[_SHOWN:]
    return h.section("#requests")[
        h.h2["The slowest requests"],
        cards[:_SHOWN],
        folded(units.count(len(more), "more request"), more) if more else None,
    ]


def _card(request: Request, open_command: Sequence[str]) -> h.Element:
    first, stop, rest = request.message.partition(". For ")
    facts = f"{request.trace_id} · {units.count(request.span_count, 'span')}"
    if request.span_count > len(request.spans):
        facts += f", of which {len(request.spans)} are shown"
    notes = [
        h.li[h.b[f"{hop.title}: "], " ".join(details)]
        for hop in request.hops
        if (details := list(hop_details.sentences(hop)))
    ]
    return h.article(id=f"request-{request.trace_id}")[
        h.p(".note")[facts],
        h.h2[first + "." * bool(stop)],
        h.p[f"For {rest}"] if rest else None,
        h.p[h.b["What to do: "], request.advice],
        h.p(".note")[" ".join(request.notes)] if request.notes else None,
        h.h3["Its spans"],
        legend(_SPAN_KINDS.items()),
        _waterfall(request),
        h.h3["The time that each hop added"],
        _hops(request),
        folded("What these figures rest on", h.ul[notes]) if notes else None,
        h.p(".note")[
            "To see it: ", h.code[shlex.join([*open_command, "--request", request.trace_id])]
        ],
    ]


def _waterfall(request: Request) -> h.Element:
    seconds, rows = request.seconds or 1e-6, []
    for it in request.spans:
        start = min(max(it.offset_seconds, 0), seconds)
        end = max(min(it.offset_seconds + it.seconds, seconds), start + _THINNEST * seconds)
        kind = "failed" if it.failed else "critical" if it.critical else "beside"
        label, length = f"{it.service}: {it.name}", units.duration(it.seconds)
        rows.append(Row(label, [Span(start, end, kind, f"{label}, {length}")], length))
    return charts.draw(rows, seconds, _ROW_HEIGHT, "The request's spans over time")


def _hops(request: Request) -> h.Node:
    rows = []
    for hop in request.hops:
        spans, start = [], 0.0
        for cause, words in units.CAUSES.items():
            if length := hop.causes.get(cause):
                tooltip = f"{hop.place}: {units.duration(length)} {words}"
                spans.append(Span(start, start + length, cause.lower(), tooltip))
                start += length
        rows.append(Row(hop.title, spans, units.duration(hop.seconds)))
    present = {cause for hop in request.hops for cause in hop.causes}
    return [
        legend((cause.lower(), words) for cause, words in units.CAUSES.items() if cause in present),
        charts.draw(rows, request.seconds or 1e-6, _ROW_HEIGHT, "Each hop's time, by its cause"),
    ]
