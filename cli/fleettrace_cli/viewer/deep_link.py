"""Makes the Perfetto UI's URL parameters that zoom to a finding or a request, and pin its evidence.

The evidence is in debug tracks, which the UI fills from SQL and pins under a title of our choice.
Pinning the trace's own tracks would need their names, and those depend on the UI's version.
"""

import json
import textwrap
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from fleettrace.summary import Cause, Finding, Hop, Kind, Moment, Node, PathStep, Request, Summary
from fleettrace_cli.excerpts import Excerpt
from fleettrace_cli.output import printable
from fleettrace_cli.viewer import added_tracks

_SHORTEST_VIEW_NS = 1000
_SHORTEST_MARGIN_NS = 5_000_000
_COUNTER_MARGIN_NS = 3_000_000_000
"""Counters are read about once a second, so a view of them must span several seconds."""
_LINE_LENGTH = 140
"""About as much text as the UI can show in a slice, on a laptop's screen."""
_MOST_CPUS = _MOST_THREADS = 4
"""The UI gives pinned tracks only two fifths of its height."""
_COUNTERS: dict[str, tuple[str, ...]] = {
    Kind.CPU_THROTTLED: ("CPU (cores)", "Throttled periods"),
    Kind.DISK_WAIT: ("I/O pressure",),
    Kind.MEMORY_PRESSURE: ("Memory",),
    Kind.OOM_KILL: ("Memory",),
}


class Command(NamedTuple):
    """One of the UI's startup commands. A debug track's has its SQL first, and its title last."""

    id: str
    args: tuple[str, ...]


def parameters(summary: Summary, number: int, excerpt: Excerpt | None = None) -> dict[str, str]:
    """Return the parameters for the finding with this number, counted from 1."""
    finding = summary.findings[number - 1]
    given = _parameters(*view(summary, finding, excerpt), commands(summary, number, excerpt))
    if mark := added_tracks.first_mark(finding):
        given["ts"] = str(mark)
    return given


def of_request(
    summary: Summary, request: Request, excerpt: Excerpt | None = None
) -> dict[str, str]:
    """Return the parameters that show a request's spans, and the threads of its slowest hop."""
    length = round(request.seconds * 1e9)
    margin = max(length // 20, _SHORTEST_VIEW_NS)
    first, last = _recorded(summary, excerpt)
    if not (excerpt and excerpt.limits_time):
        # A span can last for days beyond the recording, which must stay wide enough to be seen.
        beyond = max(last - first, _COUNTER_MARGIN_NS)
        first = min(first, max(request.start_ns, first - beyond))
        last = max(last, min(request.start_ns + length, last + beyond))
    start, end = _within(request.start_ns - margin, request.start_ns + length + margin, first, last)
    hop = request.hops[request.slowest_hop]
    listed = [
        _slices("Why it was slow", _text(start, end, f"{request.message} {request.advice}")),
        _slices(f"Request {request.trace_id}", _spans(request)),
    ]
    if hop.namespace and hop.pod:
        listed.append(Command("dev.perfetto.RunQuery", (_POD_TABLE,)))
        listed.append(_slices(f"Threads of {hop.place}", _pod_threads(hop, start, end)))
    return _parameters(start, end, listed)


def of_excerpt(excerpt: Excerpt) -> dict[str, str]:
    """Return the parameters that show its range. Slices across its edges stretch the timeline."""
    whole = excerpt.start_ns, excerpt.end_ns
    return _parameters(*_within(*whole, *whole), [])


def _parameters(start: int, end: int, startup: Iterable[Command]) -> dict[str, str]:
    listed = [it._asdict() for it in startup]
    return {"visStart": str(start), "visEnd": str(end), "startupCommands": json.dumps(listed)}


def view(summary: Summary, finding: Finding, excerpt: Excerpt | None = None) -> tuple[int, int]:
    """Return the worst moment with a margin around it, or else all that the file has."""
    recorded = _recorded(summary, excerpt)
    if not (worst := finding.worst):
        return _within(*recorded, *recorded)
    shows_schedule = worst.tid or _cpus(summary, finding, worst)
    shortest = _SHORTEST_MARGIN_NS if shows_schedule else _COUNTER_MARGIN_NS
    margin = max(worst.end_ns - worst.start_ns, shortest)
    return _within(worst.start_ns - margin, worst.end_ns + margin, *recorded)


def _recorded(summary: Summary, excerpt: Excerpt | None) -> tuple[int, int]:
    return (excerpt or summary).start_ns, (excerpt or summary).end_ns


def _within(start: int, end: int, first: int, last: int) -> tuple[int, int]:
    """Return the part of a range between two times, or else all between them.

    It is never empty, and never before time 0, where Trace Processor has nothing.
    """
    first = max(first, 0)
    start, end = max(start, first), min(end, last)
    if start >= end:
        start, end = first, last
    return start, max(end, start + _SHORTEST_VIEW_NS)


def commands(summary: Summary, number: int, excerpt: Excerpt | None = None) -> Iterator[Command]:
    finding = summary.findings[number - 1]
    start, end = view(summary, finding, excerpt)
    yield _slices(f"Finding {number}, on {finding.node}", _text(start, end, finding.message))
    yield _slices("What to do", _text(start, end, finding.advice))
    if worst := finding.worst:
        if added_tracks.first_mark(finding):
            yield Command("dev.perfetto.PinTracksByRegex", (added_tracks.STEP_NAMES,))
        else:
            yield _slices("Worst moment", _text(worst.start_ns, worst.end_ns, "Worst moment"))
        yield from _schedule(summary, finding, worst)
        if finding.kind == Kind.RETRANSMITS:
            yield _slices(f"Retransmits on {finding.node}", _retransmits(worst))
        if finding.kind == Kind.MEMORY_PRESSURE and not finding.pod:
            yield _counter(f"% stalled for memory on {finding.node}", _memory_stalls(worst))
    node = _node(summary, finding)
    if finding.kind == Kind.NODE_SATURATED and node and any(node.busy):
        yield _counter(f"% of CPUs busy on {node.name}", _busy_steps(summary, node))
    if finding.namespace and not (worst and worst.tid):
        for counter in _COUNTERS.get(finding.kind, ()):
            args = _pod_counter(finding, counter), "container", counter
            yield Command("dev.perfetto.AddDebugCounterTrackWithPivot", args)


def _schedule(summary: Summary, finding: Finding, worst: Moment) -> Iterator[Command]:
    """Yield the tracks of the victim's thread, the culprit's thread and their CPU."""
    if finding.path and worst.cpu is None:
        yield from _path(summary, finding.path, worst)
        return
    if worst.tid:
        victim = "/".join(filter(None, (finding.namespace, finding.pod))) or f"Thread {worst.tid}"
        yield _slices(victim, _thread_states(summary, finding.node, victim, worst, worst.tid))
    if worst.culprit_tid:
        culprit = finding.culprit or f"Thread {worst.culprit_tid}"
        states = _thread_states(summary, finding.node, culprit, worst, worst.culprit_tid)
        yield _slices(f"Culprit: {culprit}", states)
    if cpus := _cpus(summary, finding, worst):
        yield Command("dev.perfetto.RunQuery", (_POD_TABLE,))
    for cpu in cpus:
        yield _slices(f"CPU {cpu} of {finding.node}", _cpu_slices(worst, cpu))


def _path(summary: Summary, path: list[PathStep], worst: Moment) -> Iterator[Command]:
    """Yield a track for each thread that held the slowest call up."""
    machines = {it.name: it.machine_id for it in summary.nodes}
    threads = {(it.node, it.tid): it for it in path if it.tid and it.node in machines}
    for step in list(threads.values())[:_MOST_THREADS]:
        there = worst.model_copy(update={"machine_id": machines[step.node]})
        states = _thread_states(summary, step.node, step.name, there, step.tid or 0)
        yield _slices(f"{step.name}, thread {step.tid}: {step.cause}", states)


def _node(summary: Summary, finding: Finding) -> Node | None:
    """A node that rebooted is listed once for each boot, so the moment's machine comes first."""
    named = [it for it in summary.nodes if it.name == finding.node]
    same_boot = [it for it in named if finding.worst and it.machine_id == finding.worst.machine_id]
    return next(iter(same_boot or named), None)


def _cpus(summary: Summary, finding: Finding, worst: Moment) -> list[int]:
    cpus, node = [] if worst.cpu is None else [worst.cpu], _node(summary, finding)
    if finding.kind == Kind.NODE_SATURATED and node and node.has_schedule:
        cpus += [it for it in range(min(node.cpus, _MOST_CPUS)) if it != worst.cpu]
    return sorted(cpus[:_MOST_CPUS])


def _counter(title: str, sql: str) -> Command:
    return Command("dev.perfetto.AddDebugCounterTrack", (sql, printable(title)))


def _slices(title: str, sql: str) -> Command:
    return Command("dev.perfetto.AddDebugSliceTrack", (sql, printable(title)))


def _literal(text: str) -> str:
    return "'" + printable(text).replace("'", "''") + "'"


def _on_machine(table: str, worst: Moment) -> str:
    """Return the condition that a row is the moment's machine's. The host's own has no row id."""
    raw_id = f"(SELECT raw_id FROM machine WHERE id = {table}.machine_id)"
    return f"coalesce({raw_id}, 0) = {worst.machine_id}"


def _text(start: int, end: int, text: str) -> str:
    """Return a slice for each line of the text. Each lies within the last, and so below it.

    A negative time or length would crash the track.
    """
    start = max(start, 0)
    lines = textwrap.wrap(text, _LINE_LENGTH, break_on_hyphens=False) or [""]
    return " UNION ALL ".join(
        f"SELECT {start + depth} AS ts, {max(end - start - depth, 0)} AS dur, "
        f"{_literal(line)} AS name"
        for depth, line in enumerate(lines)
    )


def _thread_states(summary: Summary, node: str, owner: str, worst: Moment, tid: int) -> str:
    # The schedule does not mark throttling, so only a pod that had none is sure to have waited.
    pod = next((it for it in summary.pods if (it.node, it.name) == (node, owner)), None)
    return f"""
        {_select_states(not pod or bool(pod.throttled_seconds))}
        FROM thread t CROSS JOIN thread_state s USING (utid)
        WHERE t.tid = {tid} AND {_on_machine("t", worst)}
          AND coalesce(t.start_ts, 0) <= {worst.end_ns}
          AND coalesce(t.end_ts, {worst.start_ns}) >= {worst.start_ns}
          AND s.state GLOB '[RD]*'"""


# A process that ended before the probes saw it has no mark, and is in its parent's pod.
_POD_TABLE = """
    CREATE OR REPLACE PERFETTO TABLE fleettrace_pod AS
    WITH RECURSIVE
      marked AS (
        SELECT t.upid, extract_arg(s.arg_set_id, 'debug.namespace') || '/'
          || extract_arg(s.arg_set_id, 'debug.pod') AS pod
        FROM slice s JOIN process_track t ON t.id = s.track_id
        WHERE s.category = 'k8s.containers' GROUP BY t.upid),
      family AS (
        SELECT * FROM marked
        UNION
        SELECT p.upid, f.pod FROM process p JOIN family f ON f.upid = p.parent_upid
        WHERE p.upid NOT IN (SELECT upid FROM marked))
    SELECT * FROM family ORDER BY upid"""


def _spans(request: Request) -> str:
    """Spans from long before the recording are all cut off at one time. The longest goes first."""
    return f"""
        SELECT ts + row_number() OVER (PARTITION BY ts ORDER BY dur >= 0, dur DESC) - 1 AS ts, dur,
          extract_arg(arg_set_id, 'debug.service') || ': ' || name
            || iif(extract_arg(arg_set_id, 'debug.cut_off_ns'), ' (began earlier)', '') AS name
        FROM slice WHERE category = 'otlp.spans'
          AND extract_arg(arg_set_id, 'debug.trace_id') = {_literal(request.trace_id)}"""


def _select_states(may_be_throttled: bool) -> str:
    """Return the start of a query that names each of the thread states `s`."""
    ready = "throttled or waiting" if may_be_throttled else "waiting"
    return f"""SELECT s.ts, s.dur,
          CASE WHEN s.state = 'Running' THEN 'running'
            WHEN s.state GLOB 'R*' THEN '{ready} for a CPU'
            ELSE 'blocked, usually for disk' END AS name"""


def _pod_threads(hop: Hop, start: int, end: int) -> str:
    only = f"AND t.tid IN ({', '.join(map(str, hop.threads))})" if hop.threads else ""
    return f"""
        {_select_states(Cause.THROTTLED in hop.causes)}
        FROM fleettrace_pod p CROSS JOIN thread t USING (upid)
          CROSS JOIN thread_state s USING (utid)
        WHERE p.pod = {_literal(f"{hop.namespace}/{hop.pod}")} {only}
          AND s.state GLOB '[RD]*' AND s.dur != 0 AND s.ts < {end}
          AND (s.dur < 0 OR s.ts + s.dur > {start})"""


def _cpu_slices(worst: Moment, cpu: int) -> str:
    return f"""
        SELECT s.ts, s.dur, coalesce(p.pod, t.name, 'thread ' || t.tid) AS name
        FROM sched s JOIN thread t USING (utid) LEFT JOIN fleettrace_pod p USING (upid)
        WHERE t.tid != 0
          AND s.ucpu IN (SELECT ucpu FROM cpu c WHERE cpu = {cpu} AND {_on_machine("c", worst)})"""


def _retransmits(worst: Moment) -> str:
    return f"""
        SELECT ts, 0 AS dur, 'Retransmit' AS name FROM ftrace_event
        WHERE name = 'tcp_retransmit_skb'
          AND ucpu IN (SELECT ucpu FROM cpu c WHERE {_on_machine("c", worst)})"""


def _busy_steps(summary: Summary, node: Node) -> str:
    rows = ", ".join(
        f"({summary.start_ns + round(step * summary.step_seconds * 1e9)}, {share * 100:.0f})"
        for step, share in enumerate(node.busy)
        if share is not None
    )
    return f"SELECT column1 AS ts, column2 AS value FROM (VALUES {rows})"


def _memory_stalls(worst: Moment) -> str:
    return f"""
        SELECT * FROM (
          SELECT ts, 100 * (lead(value) OVER next - value) / (lead(ts) OVER next - ts) AS value
          FROM counter c JOIN track t ON t.id = c.track_id
          WHERE t.name = 'psi.mem.some' AND {_on_machine("t", worst)}
          WINDOW next AS (ORDER BY ts))
        WHERE value IS NOT NULL"""


def _pod_counter(finding: Finding, counter: str) -> str:
    only = f"AND k.name = {_literal(finding.container)}" if finding.container else ""
    return f"""
        SELECT c.ts, c.value, k.name AS container
        FROM track n JOIN track p ON p.parent_id = n.id JOIN track k ON k.parent_id = p.id
        JOIN track t ON t.parent_id = k.id JOIN counter c ON c.track_id = t.id
        WHERE n.name = {_literal(f"Pods on {finding.node}")}
          AND p.name = {_literal(f"{finding.namespace}/{finding.pod}")}
          AND t.name = {_literal(counter)} {only}"""
