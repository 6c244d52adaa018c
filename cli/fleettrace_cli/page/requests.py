"""The section that explains the slowest requests, each with its waterfall and its hops."""

import shlex
from collections.abc import Sequence

import htpy as h

from fleettrace.summary import Request, Summary
from fleettrace_cli import hop_details, units
from fleettrace_cli.page import charts
from fleettrace_cli.page.charts import Row, Span
from fleettrace_cli.page.elements import folded

_SHOWN = 2
_THINNEST = 0.005
_DEEPEST = 6
_NAMED_SHARE = 0.05
_SPAN_KINDS = {
    "critical": "the request waited for it",
    "beside": "the request did not wait for it",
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
        _waterfall(request),
        h.h3["The time that each hop added"],
        _hops(request),
        folded("What these figures rest on", h.ul[notes]) if notes else None,
        h.p(".note")[
            "To see it: ", h.code[shlex.join([*open_command, "--request", request.trace_id])]
        ],
    ]


def _waterfall(request: Request) -> h.Node:
    seconds, rows = request.seconds or 1e-6, []
    for it in request.spans:
        start = min(max(it.offset_seconds, 0), (1 - _THINNEST) * seconds)
        end = max(min(it.offset_seconds + it.seconds, seconds), start + _THINNEST * seconds)
        kind = "failed" if it.failed else "critical" if it.critical else "beside"
        label = (h.span(".depth")["· " * min(it.depth, _DEEPEST)], f"{it.service}: {it.name}")
        remark = units.duration(it.seconds) + ", failed" * it.failed
        rows.append(Row(label, [Span(start, end, kind)], remark))
    return charts.draw(rows, seconds, _SPAN_KINDS)


def _hops(request: Request) -> h.Node:
    rows = []
    for hop in request.hops:
        lengths = {cause.lower(): hop.causes.get(cause, 0) for cause in units.CAUSES}
        parts = [
            f"{units.duration(length)} {units.CAUSES.get(cause, cause)}"
            for cause, length in hop.causes.items()
            if length >= _NAMED_SHARE * hop.seconds
        ]
        remark = f"{units.duration(hop.seconds)}: " * (len(parts) != 1) + ", ".join(parts)
        rows.append(Row([hop.title, h.small[hop.place]], charts.stacked(lengths), remark))
    key = {cause.lower(): words for cause, words in units.CAUSES.items()}
    return charts.draw(rows, request.seconds or 1e-6, key)
