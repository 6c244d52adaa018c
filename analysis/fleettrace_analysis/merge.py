"""Merges the summaries of a session's several hosts into one. It needs no compiled code.

The hosts' traces are on one clock, so only the times that count from a trace's start have to move.
"""

import functools
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping

from fleettrace.summary import (
    MOST_CALLS,
    MOST_FINDINGS,
    MOST_PODS,
    Calls,
    Finding,
    FiredTrigger,
    Limitation,
    Profile,
    Summary,
)
from fleettrace_analysis.findings import base, plots, replicas
from fleettrace_analysis.findings.snapshot import Snapshot

_SECOND = 10**9
_MOST_STEPS = 200
"""This matters if a host could not read the session's clock, and so is days away from it."""
_OF_AN_EMPTY_TRACE = ("NoMeasurements", "NoSamples", "NoSpans")
"""A snapshot may have none of one host's nodes, which says nothing about the other hosts'."""
_SPLIT_REQUESTS = (
    "Each host explained only the hops that ran on its own nodes. To explain one request across "
    "hosts, analyse the session with --request."
)
_SPLIT_PROFILES = (
    "A workload that ran on several hosts' nodes shows the profile of the host with the most of "
    "its samples. -o pprof has them all."
)


def merge(summaries: Mapping[int, Summary], missing: Mapping[int, str]) -> Summary:
    """`summaries` must not be empty. `missing` says why each of the other hosts has none."""
    each = list(summaries.values())
    versions = {it.analyzed_by for it in each}
    timed = [it for it in each if it.nodes] or each
    start, end = min(it.start_ns for it in timed), max(it.end_ns for it in timed)
    step = max(*(it.step_seconds for it in timed), (end - start) / _SECOND / _MOST_STEPS)
    pods = sorted((pod for it in each for pod in it.pods), key=lambda it: it.rank)
    every = (_moved(found, start) for it in each for found in it.findings)
    snapshot = _snapshot(each)
    findings = replicas.ranked(every, map(replicas.Peer.of, pods), snapshot)
    requests = [
        request.model_copy(update={"offset_seconds": _offset(request.start_ns, start)})
        for it in each
        for request in it.requests
    ]
    requests.sort(key=lambda it: (it.is_stream, -it.seconds))
    profiles = _profiles(each)
    checked = {kind for it in each for kind in it.checked}
    limitations = [
        Limitation(
            reason="HostMissing", message=f"The nodes of host {number} were not judged: {why}"
        )
        for number, why in missing.items()
    ]
    limitations += _limitations(summaries, are_some_measured=any(it.nodes for it in each))
    for message, applies in (
        (_SPLIT_REQUESTS, sum(bool(it.span_count) for it in each) > 1),
        (_SPLIT_PROFILES, len(profiles) < sum(len(it.profiles) for it in each)),
    ):
        limitations += [Limitation(reason="SeveralHosts", message=message)] * applies
    limitations += Limitation.of_lists(
        findings=(len(findings), MOST_FINDINGS), pods=(len(pods), MOST_PODS)
    )
    steps = int(max(end - start, 0) / _SECOND / step) + 1
    moved = functools.partial(_on_steps, start=start, step=step, steps=steps)
    return Summary(
        analyzed_by=versions.pop() if len(versions) == 1 else None,
        session=each[0].session,
        scope="Namespace" if all(it.scope for it in each) else None,
        start_ns=start,
        end_ns=end,
        step_seconds=step,
        partial=bool(missing) or any(it.partial for it in each),
        scheduling_events=sum(it.scheduling_events for it in each),
        triggers=_triggers(each, start),
        trigger_ns=snapshot.trigger_ns if snapshot else None,
        subject=snapshot.subject if snapshot else None,
        findings=plots.only_for_the_first(findings[:MOST_FINDINGS]),
        checked=base.in_order(checked),
        unchecked=base.in_order({kind for it in each for kind in it.not_checked} - checked),
        limitations=limitations,
        nodes=[
            node.model_copy(
                update={
                    "host": number,
                    "busy": moved(node.busy, it),
                    "queue": moved(node.queue, it),
                }
            )
            for number, it in summaries.items()
            for node in it.nodes
        ],
        pods=pods[:MOST_PODS],
        span_count=sum(it.span_count for it in each),
        requests=requests[: max(len(it.requests) for it in each)],
        profiles=profiles,
        calls=_calls(
            calls.model_copy(update={"longest": moved(calls.longest, it)})
            for it in each
            for calls in it.calls
        ),
    )


def _offset(time: int, start: int) -> float:
    return round((time - start) / _SECOND, 6)


def _snapshot(each: list[Summary]) -> Snapshot | None:
    """The host that recorded the subject knows the most about it."""
    found = (Snapshot(it.trigger_ns, it.subject) for it in each if it.trigger_ns is not None)
    return max(found, key=lambda it: it.subject.recorded if it.subject else -1, default=None)


def _triggers(each: list[Summary], start: int) -> list[FiredTrigger]:
    """Every host repeats each firing a moment later, so one host's list stands for all."""
    return [
        it.model_copy(update={"offset_seconds": _offset(it.time_ns, start)})
        for it in max((summary.triggers for summary in each), key=len)
    ]


def _moved(finding: Finding, start: int) -> Finding:
    if not (worst := finding.worst):
        return finding
    worst = worst.model_copy(update={"offset_seconds": _offset(worst.start_ns, start)})
    return finding.model_copy(update={"worst": worst})


def _on_steps(
    values: list[float | None], summary: Summary, start: int, step: float, steps: int
) -> list[float | None]:
    """Take each new step's value from the middle of that step."""
    ahead = (summary.start_ns - start) / _SECOND
    old = (math.floor(((it + 0.5) * step - ahead) / summary.step_seconds) for it in range(steps))
    return [values[it] if 0 <= it < len(values) else None for it in old] if values else []


def _calls(every: Iterable[Calls]) -> list[Calls]:
    """The percentiles and the causes are those of the host that saw the most calls."""
    found: dict[object, Calls] = {}
    for it in sorted(every, key=lambda it: -it.count):
        known = found.setdefault((it.namespace, it.workload, it.port), it)
        if known is not it:
            known.count += it.count
            known.long_polls += it.long_polls
            known.own |= it.own
            known.sampled = min(known.sampled, it.sampled)
            known.worst_seconds = max(known.worst_seconds, it.worst_seconds)
            both = zip(known.longest, it.longest, strict=False)
            known.longest = [max(a or 0, b or 0) or None for a, b in both]
    return sorted(found.values(), key=lambda it: (not it.own, -it.count))[:MOST_CALLS]


def _profiles(each: list[Summary]) -> list[Profile]:
    listed = (profile for it in each for profile in it.profiles)
    largest: dict[str, Profile] = {}
    for profile in sorted(listed, key=lambda it: (not it.own, -it.seconds)):
        largest.setdefault(profile.name, profile)
    return list(largest.values())


def _limitations(
    summaries: Mapping[int, Summary], *, are_some_measured: bool
) -> Iterator[Limitation]:
    """One that holds for the whole of only some traces gets the names of their nodes."""
    found: defaultdict[tuple[str, str], dict[int, list[str]]] = defaultdict(dict)
    for number, summary in summaries.items():
        for it in summary.limitations:
            if not (are_some_measured and it.reason in _OF_AN_EMPTY_TRACE and not summary.nodes):
                found[it.reason, it.message][number] = it.nodes
    measured = {number for number, it in summaries.items() if it.nodes}
    for (reason, message), by_host in found.items():
        everywhere = measured <= by_host.keys() and not any(by_host.values())
        nodes = [
            name
            for number, names in by_host.items()
            for name in names or (it.name for it in summaries[number].nodes)
        ]
        yield Limitation(reason=reason, message=message, nodes=[] if everywhere else nodes)
