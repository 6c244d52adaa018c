"""Chooses the finding or the request at which the UI starts, among those that a file has."""

import argparse
from typing import Any, NamedTuple

from fleettrace.summary import Finding, Request, Summary
from fleettrace_cli import excerpts
from fleettrace_cli.analyze import files
from fleettrace_cli.errors import CommandError
from fleettrace_cli.excerpts import Excerpt
from fleettrace_cli.viewer import added_tracks, deep_link

_PINNED = "pinned at the top. W and S zoom, and A and D pan."


class Start(NamedTuple):
    parameters: dict[str, str]
    """Those of the URL, which say where the UI starts."""
    description: str
    subject: dict[str, Any]
    """The finding or the request, for `-o json`."""
    packets: bytes = b""
    """They are served in front of the trace's own, whose last may be cut off."""


def choose(summary: Summary | None, excerpt: Excerpt | None, args: argparse.Namespace) -> Start:
    """Without a flag, an excerpt starts at what it was cut for, or else at its first finding.

    Findings keep the numbers that they have in the whole trace.
    """
    if not summary:
        if args.request or args.finding is not None:
            flag = "request" if args.request else "finding"
            raise CommandError(f"--{flag}: the {flag}s of this trace are not known")
        return _at_nothing(excerpt)
    if args.request:
        if not _has_request(excerpt, request := files.request_in(summary, args.request)):
            raise CommandError("--request: it is on other nodes, or at another time")
        return _at_request(summary, excerpt, request)
    seen = {
        number: found
        for number, it in enumerate(summary.findings, 1)
        if (found := _as_seen_in(excerpt, it))
    }
    if args.finding is not None:
        if args.finding not in seen:
            raise CommandError(f"--finding: {_why_unseen(summary, excerpt, args.finding)}")
        return _at_finding(summary, excerpt, args.finding, seen[args.finding])
    for request in summary.requests:
        if excerpt and excerpt.request == request.trace_id and _has_request(excerpt, request):
            return _at_request(summary, excerpt, request)
    if not seen:
        return _at_nothing(excerpt)

    def remoteness(number: int) -> tuple[bool, ...]:
        lacks_worst = seen[number] is not summary.findings[number - 1]
        is_cut_for = bool(excerpt and excerpt.finding == number)
        return not is_cut_for, not _is_about_asked_pod(excerpt, seen[number]), lacks_worst

    number = min(seen, key=remoteness)
    return _at_finding(summary, excerpt, number, seen[number])


def _is_about_asked_pod(excerpt: Excerpt | None, finding: Finding) -> bool:
    """The part of a trace for one pod has its whole node, and so its neighbours' findings too."""
    pods = filter(None, (finding.pod, *(it.pod for it in finding.replicas)))
    names = {name for it in pods for name in (it, f"{finding.namespace}/{it}")}
    return bool(excerpt and names.intersection(excerpt.asked.pods))


def _at_nothing(excerpt: Excerpt | None) -> Start:
    return Start(deep_link.of_excerpt(excerpt) if excerpt and excerpt.limits_time else {}, "", {})


def _at_request(summary: Summary, excerpt: Excerpt | None, request: Request) -> Start:
    description = f"{request.message} {request.advice}\nIts spans are {_PINNED}"
    parameters = deep_link.of_request(summary, request, excerpt)
    subject = {"request": request.to_json()}
    return Start(parameters, description, subject, _view_track(summary, parameters))


def _at_finding(summary: Summary, excerpt: Excerpt | None, number: int, seen: Finding) -> Start:
    findings = summary.findings.copy()
    finding, findings[number - 1] = findings[number - 1], seen
    lines = [f"Finding {number} of {len(findings)}: {finding.message} {finding.advice}"]
    crossed = excerpts.nodes_of(summary, finding)
    if finding.worst and not seen.worst:
        when = f"{finding.worst.offset_seconds:.1f} s into the trace"
        lines.append(f"This part lacks its worst moment, which is on {finding.node}, {when}.")
    elif lacking := [it for it in crossed[1:] if excerpt and not excerpt.has_node(it)]:
        lines.append(f"Its path also crosses {', '.join(lacking)}, which this part lacks.")
    others = " --finding NUMBER opens another finding." if findings[1:] else ""
    lines.append(f"Its evidence is {_PINNED}{others}")
    as_seen = summary.model_copy(update={"findings": findings})
    parameters = deep_link.parameters(as_seen, number, excerpt)
    subject = {"finding": {"number": number, **finding.to_json()}}
    packets = _view_track(summary, parameters) + added_tracks.of_path(seen)
    return Start(parameters, "\n".join(lines), subject, packets)


def _view_track(summary: Summary, parameters: dict[str, str]) -> bytes:
    """Stock Perfetto's traces get none. Their clock may be another than that of added events."""
    if not (summary.requests or any(it.namespace for it in summary.pods)):
        return b""
    return added_tracks.of_view(int(parameters["visStart"]), int(parameters["visEnd"]))


def _as_seen_in(excerpt: Excerpt | None, finding: Finding) -> Finding | None:
    """An excerpt may lack the worst moment, but have a replica or another time of the trouble."""
    if not excerpt or excerpts.has_worst(excerpt, finding):
        return finding
    during = finding.during
    if during and not excerpt.has_time(during.start_ns, during.end_ns):
        return None
    for node, pod in ((finding.node, finding.pod), *((it.node, it.pod) for it in finding.replicas)):
        if excerpt.has_node(node):
            moved = {"node": node, "pod": pod, "worst": None, "path": None}
            return finding.model_copy(update=moved)
    return None


def _why_unseen(summary: Summary, excerpt: Excerpt | None, number: int) -> str:
    count = len(summary.findings)
    if not (excerpt and 1 <= number <= count):
        return f"this trace has {count}, counted from 1" if count else "this trace has none"
    finding = summary.findings[number - 1]
    where = f"on {finding.node}"
    if excerpt.has_node(finding.node):
        worst = finding.worst
        where = f"worst {worst.offset_seconds:.1f} s into the trace" if worst else "at another time"
    return f"it is {where}, which this part does not have"


def _has_request(excerpt: Excerpt | None, request: Request) -> bool:
    if not excerpt:
        return True
    end = request.start_ns + round(request.seconds * 1e9)
    has_hop = any(excerpt.has_node(it.node) for it in request.hops)
    return has_hop and excerpt.has_time(request.start_ns, end)
