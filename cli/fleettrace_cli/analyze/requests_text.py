"""Formats a summary's requests and profiles as lines for a terminal."""

from collections.abc import Iterator, Sequence

from fleettrace.summary import Request, Share, Summary
from fleettrace_cli import hop_details
from fleettrace_cli.analyze.layout import INDENT, table
from fleettrace_cli.units import CAUSES, count, duration, percent

_PROFILES = 5
_FUNCTIONS = 3
_NOTICEABLE = 0.01


def slowest(summary: Summary, most: int, command: str) -> Iterator[str]:
    """`command` is the one to which --request is added."""
    if not summary.requests:
        return
    yield ""
    yield f"The slowest requests, among {count(summary.span_count, 'span')}:"
    for number, request in enumerate(summary.requests[:most], 1):
        yield f"{number:3}. {request.message}"
        yield f"{INDENT}{request.advice} Its trace id is {request.trace_id}."
    yield f"To explain one: {command} --request {summary.requests[0].trace_id}"


def hottest(summary: Summary) -> Iterator[str]:
    if not summary.profiles:
        return
    rows = [
        (it.name, duration(it.seconds), _shares(it.hottest[:_FUNCTIONS], it.seconds))
        for it in summary.profiles[:_PROFILES]
    ]
    yield ""
    yield from table([("PROFILE OF", "CPU TIME", "HOTTEST FUNCTIONS"), *rows])
    if more := len(summary.profiles[_PROFILES:]):
        yield f"... and {more} more, whose flame graphs `-o html` has"


def explanation(request: Request) -> Iterator[str]:
    began = f"{duration(abs(request.offset_seconds))} " + (
        "into the trace" if request.offset_seconds >= 0 else "before the trace"
    )
    yield f"Request {request.trace_id}: {count(request.span_count, 'span')}, from {began}"
    yield f"  {request.message}"
    yield f"  {request.advice}"
    yield from (f"  {it}" for it in request.notes)
    if request.has_caller:
        yield "  Its first span has a caller that is not in this trace."
    causes = [it for it in CAUSES if any(it in hop.causes for hop in request.hops)]
    rows = [
        (
            "  " * min(hop.depth, 10) + hop.title,
            hop.place,
            duration(hop.seconds),
            *(duration(hop.causes.get(it)) for it in causes),
        )
        for hop in request.hops
    ]
    yield ""
    yield "Its critical path, with the time that each hop added:"
    yield from table([("HOP", "WHERE", "TIME", *(it.upper() for it in causes)), *rows])
    yield ""
    for hop in request.hops:
        if hop.seconds >= _NOTICEABLE * request.seconds:
            yield f"{hop.title}:"
            yield from (f"{INDENT}{it}" for it in hop_details.sentences(hop))


def _shares(shares: Sequence[Share], whole: float) -> str:
    return ", ".join(f"{it.name[:60]} {percent(it.seconds / (whole or 1))}" for it in shares)
