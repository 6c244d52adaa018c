"""Turns the nodes, pods and times that a user names into machines and a range on their clocks."""

import itertools
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime

from fleettrace.api.scalars import show_duration
from fleettrace_analysis.evidence import SECOND
from fleettrace_analysis.excerpt import packets
from fleettrace_analysis.excerpt.label import Excerpt, Time
from fleettrace_analysis.reader import Reader, TraceError
from fleettrace_analysis.survey.machine import NEVER
from fleettrace_analysis.survey.survey import Survey

Surveyed = tuple[Reader, Survey]

_MOST_NAMES = 10


@dataclass(frozen=True)
class Choice:
    nodes: frozenset[str] | None
    """None stands for all nodes."""
    ranges: dict[int, tuple[int, int]]
    """The chosen range on each chosen machine's own clock. The host's machine is always there."""
    limits_time: bool
    start: int
    end: int
    """The part of the range that the chosen machines recorded, on the host's boot clock."""
    origin: int
    description: str


def choose(
    traces: Sequence[Surveyed],
    names: Collection[str],
    pods: Collection[str],
    times: tuple[Time | None, Time | None],
    origin: int | None = None,
    earlier: Excerpt | None = None,
) -> Choice:
    """Raises TraceError, with the name of the flag, if the traces have nothing of that kind.

    Times count from `origin` on the trace's clock, or else from the start of these traces. If the
    trace is the excerpt `earlier`, the choice stays within that, and has the same origin.
    """
    surveys = [survey for _, survey in traces]
    shift = surveys[0].to_trace_clock
    everyone = [it for survey in surveys for it in survey.machines.values()]
    known = {it.name for it in everyone if it.name and (it.id or it.end)}
    if unknown := sorted(set(names) - known):
        raise TraceError(f"--node: the trace has no node {unknown[0]}; it has {_listed(known)}")
    nodes = frozenset(names) | _nodes_of(surveys, pods) or (earlier.nodes if earlier else None)
    machines = [it for it in everyone if not nodes or it.name in nodes]
    first, last = _extent(traces, {it.id for it in everyone})
    origin = earlier.origin_ns if earlier else origin
    origin = first if origin is None else origin - shift
    start, end = (_on_host_clock(it, origin, surveys[0]) for it in times)
    if start is not None and end is not None and start >= end:
        raise TraceError("--end: it must be later than --start")
    if nodes:
        first, last = _extent(traces, {0, *(it.id for it in machines)})
    is_cut = bool(earlier and earlier.limits_time)
    if earlier and is_cut:
        first, last = earlier.start_ns - shift, earlier.end_ns - shift
    recorded = f"from {_shown(first - origin)} to {_shown(last - origin)} into the trace"
    if start is not None and start >= last:
        raise TraceError(f"--start: it is after the recording, which lasts {recorded}")
    if end is not None and end <= first:
        raise TraceError(f"--end: it is before the recording, which lasts {recorded}")
    limits_time = is_cut or times != (None, None)
    start, end = -NEVER if start is None else start, NEVER if end is None else end
    ranges = {0: (start, end)} | {
        it.id: (it.from_host_time(start), it.from_host_time(end)) for it in machines
    }
    start, end = max(start, first), min(end, last)
    parts = [_listed(nodes)] if nodes else []
    if limits_time:
        parts.append(f"the time from {_shown(start - origin)} to {_shown(end - origin)}")
    description = f"This is an excerpt of a larger trace. It has only {', and only '.join(parts)}."
    if not parts:
        joins = f"This trace joins the traces of {len(traces)} hosts."
        whole = joins if traces[1:] else "This is the whole trace."
        description = earlier.description if earlier else whole
    return Choice(nodes, ranges, limits_time, start, end, origin, description)


def _nodes_of(surveys: Sequence[Survey], pods: Collection[str]) -> set[str]:
    nodes: dict[str, set[str]] = {it: set() for it in pods}
    known: set[str] = set()
    for survey in surveys if pods else ():
        for machine in itertools.chain.from_iterable(survey.batches()):
            known.update(name for _, name in machine.pods)
            names = {it for key in machine.pods for it in (key[1], "/".join(key))}
            for name in names.union(survey.kubernetes.pods.get(machine.name, ())) & nodes.keys():
                nodes[name].add(machine.name)
    if missing := [name for name, found in nodes.items() if not found]:
        if not known:
            raise TraceError("--pod: the trace does not say where its pods ran; use --node")
        alike = {it for it in known if it.startswith(missing[0].rpartition("/")[2])}
        hint = f"; it has {_listed(alike)}" if alike else ""
        raise TraceError(f"--pod: the trace has no pod {missing[0]}{hint}")
    return set().union(*nodes.values())


def _extent(traces: Sequence[Surveyed], ids: Collection[int]) -> tuple[int, int]:
    """Return when these machines' recording begins and ends, counted as the analysis does."""
    times = [
        it.to_host_time(time)
        for _, survey in traces
        for it in survey.machines.values()
        if it.end and it.id in ids
        for time in (it.start, it.end)
    ]
    if times:
        return min(times), max(times)
    first, last = NEVER, 0
    for reader, survey in traces:  # There are only apps' events, spans or samples.
        for packet in packets.read(reader, ids):
            if packet.time and packet.kind in ("track_event", "perf_sample"):
                time = survey.machine(packet.message.machine_id).to_host_time(packet.time)
                first, last = min(first, time), max(last, time)
    if not last:
        raise TraceError("nothing was recorded there, so the excerpt would be empty")
    return first, last


def _on_host_clock(time: Time | None, origin: int, survey: Survey) -> int | None:
    if not isinstance(time, datetime):
        return None if time is None else origin + round(time * SECOND)
    if survey.to_wall_clock is None:
        raise TraceError("--start and --end: the trace has no time of day; give a time such as 5s")
    return round(time.timestamp() * 10**6) * 1000 - survey.to_wall_clock


def _shown(nanoseconds: int) -> str:
    return show_duration(max(nanoseconds, 0) / SECOND)


def _listed(names: Iterable[str]) -> str:
    ordered = sorted(names)
    more = f" and {len(ordered) - _MOST_NAMES:,} more" if ordered[_MOST_NAMES:] else ""
    return ", ".join(ordered[:_MOST_NAMES]) + more or "no named nodes"
