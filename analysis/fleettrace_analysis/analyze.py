"""Analyses one trace file."""

from pathlib import Path
from typing import TypeVar

from fleettrace import summary
from fleettrace.report import Report
from fleettrace.summary import MOST_FINDINGS, MOST_PODS, FiredTrigger, Limitation, Summary
from fleettrace_analysis import limitations
from fleettrace_analysis.evidence import SECOND, Node
from fleettrace_analysis.findings import ranking
from fleettrace_analysis.measure import counters, data, events, times
from fleettrace_analysis.measure.builder import NodeBuilder
from fleettrace_analysis.profiles import flame_graphs, pprof
from fleettrace_analysis.profiles.samples import Samples, Workload
from fleettrace_analysis.reader import Reader, TraceError
from fleettrace_analysis.requests import trees
from fleettrace_analysis.requests.explain import Explainer
from fleettrace_analysis.schedule import schedules
from fleettrace_analysis.schedule.schedules import Steps
from fleettrace_analysis.survey.machine import Machine
from fleettrace_analysis.survey.survey import Survey

__all__ = ["TraceError", "analyze", "as_pprof"]

_MOST_STEPS = 100
_SHORTEST_STEP = 250_000_000

_Times = TypeVar("_Times", bound=summary.Times)


def analyze(trace: Path, report: Report | None = None, request: str | None = None) -> Summary:
    """Raises TraceError if the file is no trace.

    The trace's report adds which pods are the session's own, what was lost, and the clock errors.
    With `request`, a trace id, only that request is explained, and not the slowest ones.
    """
    reader = Reader(trace)
    survey = Survey.of(reader)
    # Some of the slowest may turn out to be of one operation, and then make way for others.
    chosen = {request.encode()} if request else survey.operations.slowest(2 * trees.MOST_REQUESTS)
    slowest = trees.read(reader, chosen if survey.has_spans else (), survey.operations)
    explainer = Explainer(survey, slowest)
    samples = Samples(survey, explainer.watchers)
    samples.read(reader)
    machines = sorted((it for it in survey.machines.values() if it.end), key=lambda it: it.name)
    start = min((it.to_host_time(it.start) for it in machines), default=0)
    end = max((it.to_host_time(it.end) for it in machines), default=0)
    length = max((end - start) // _MOST_STEPS + 1, _SHORTEST_STEP)
    steps = Steps(start, length, max(end - start, 0) // length + 1)
    by_machine = schedules.read(reader, machines, steps, explainer.watchers)
    requests = explainer.explain(by_machine, samples, start)
    event_count = sum(it.events.count for it in by_machine.values())
    nodes: dict[Node, Machine] = {}
    for machine in machines:
        schedule = by_machine.pop(machine.id, None)
        builder = NodeBuilder(survey, machine, schedule, steps)
        data.add(builder)
        counters.add(builder)
        if schedule:
            times.add(builder, schedule)
        events.add(builder, report.session.namespace if report else None)
        if report:
            _add_report(builder.node, report)
        nodes[builder.node] = machine
    findings = ranking.ranked(list(nodes), requests)
    checked, unchecked = limitations.checked(nodes)
    pods = sorted(
        (it.listed for node in nodes for it in node.pods.values()), key=lambda it: it.rank
    )
    limits = [
        *limitations.of_trace(reader, survey, report),
        *limitations.of_report(report),
        *limitations.of_nodes(survey, nodes, report),
        *limitations.of_requests(survey, slowest, explainer.watchers.values(), report),
        *limitations.of_samples(survey, samples, pods),
        *limitations.of_triggers(survey),
        *Limitation.of_lists(
            findings=(len(findings), MOST_FINDINGS),
            pods=(len(pods), MOST_PODS),
            profiles=(len(samples.counts), flame_graphs.MOST_PROFILES),
        ),
    ]
    return Summary(
        session=report.session if report else None,
        start_ns=start + survey.to_trace_clock,
        end_ns=end + survey.to_trace_clock,
        step_seconds=length / SECOND,
        partial=any(it.reason == "CutOff" for it in limits),
        scheduling_events=event_count,
        triggers=_triggers(survey, start, report),
        findings=findings[:MOST_FINDINGS],
        checked=checked,
        unchecked=unchecked,
        limitations=limits,
        nodes=[_rounded(it.listed) for it in nodes],
        pods=[_rounded(it) for it in pods[:MOST_PODS]],
        span_count=survey.span_count,
        requests=requests,
        profiles=flame_graphs.profiles(
            samples, {Workload(it.namespace, it.workload) for it in pods if it.own}
        ),
    )


def as_pprof(trace: Path) -> bytes:
    """Return the trace's CPU samples as a pprof file. Raises TraceError if it has none."""
    reader = Reader(trace)
    survey = Survey(reader)
    samples = Samples(survey, {})
    samples.read(reader)
    if not samples.counts:
        raise TraceError(f"{trace} has no CPU samples; record with the `profile` preset")
    lengths = (it.end - it.start for it in survey.machines.values() if it.end)
    return pprof.serialized(samples, max(lengths, default=0))


def _triggers(survey: Survey, start: int, report: Report | None) -> list[FiredTrigger]:
    """The trace has each trigger's time and cause, and the report has its last alert."""
    alerts = {it.name: it.last_alert for it in report.triggers} if report else {}
    last_times = {name: time for time, name, _ in sorted(survey.triggers)}
    return [
        FiredTrigger(
            name=name,
            cause=cause,
            time_ns=time + survey.to_trace_clock,
            offset_seconds=round((time - start) / SECOND, 6),
            alert=alerts.get(name) if time == last_times[name] else None,
        )
        for time, name, cause in sorted(survey.triggers)
    ]


def _add_report(node: Node, report: Report) -> None:
    for it in report.nodes:
        if any(machine.id == node.listed.machine_id for machine in it.machines):
            node.listed.clock_error_ns, node.listed.loss = it.clock_error_ns, it.loss
    for pod in node.pods.values():
        selected = report.selected_pods is None or not pod.uid or pod.uid in report.selected_pods
        pod.listed.own = selected and pod.listed.namespace == report.session.namespace


def _rounded(times: _Times) -> _Times:
    for name in ("running_seconds", "throttled_seconds", "waiting_seconds", "disk_seconds"):
        setattr(times, name, round(getattr(times, name), 6))
    return times
