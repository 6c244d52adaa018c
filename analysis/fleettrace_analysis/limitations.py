"""Says what a trace lets the analysis check, and what it keeps it from judging."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator

from fleettrace import summary
from fleettrace.report import Report
from fleettrace.summary import Limitation
from fleettrace_analysis.calls.analysis import Calls
from fleettrace_analysis.evidence import Data, Node
from fleettrace_analysis.findings.checks import CHECKS
from fleettrace_analysis.findings.replicas import Peer
from fleettrace_analysis.findings.wording import counted, duration, listed
from fleettrace_analysis.profiles.samples import Samples, Workload
from fleettrace_analysis.reader import Reader
from fleettrace_analysis.requests.trees import Tree
from fleettrace_analysis.schedule.watcher import Watcher
from fleettrace_analysis.survey.machine import NEVER, Machine
from fleettrace_analysis.survey.survey import Survey
from fleettrace_analysis.tally import Tally
from fleettrace_common.sources import otel

_SHORTEST = 1.0
_FEW_SAMPLES = 0.5
_HARMLESS_LOSS = {"overwritten", "flowEnds"}
_NEED_A_SCHEDULE = listed([it.kind for it in CHECKS if it.needs_schedule])

_MESSAGES = {
    "NoSchedule": f"There is no schedule, so {_NEED_A_SCHEDULE} were judged only in part or not "
    "at all. Record with the `scheduling` preset.",
    "NoWakeups": "The schedule has no wakeups, so only the waits after a preemption were counted. "
    "Record the event sched/sched_waking too.",
    "NoPods": "There are no pods, so times are by process. Throttling by a CPU limit cannot be "
    "told from other waiting.",
    "NoPressure": "There are no pressure counters, so memory pressure may have been missed. "
    "Record with the `system` preset, on a kernel that has PSI.",
    "NoPodPressure": "On cgroup v1, a pod's memory pressure is known only if it waits for pages "
    "that it had to give up.",
    "NoNetwork": "Retransmits were not judged. Record with the `network` preset.",
    "NoCalls": "Calls were not recorded, so a wait for a lock, a queue or another service was not "
    "seen. Record with the `calls` preset.",
    "Gap": "Parts of the schedule are missing. Waits that touch a gap were not counted, so the "
    "times are too low.",
    "DataLost": "Data was lost while recording, so a trouble may have been missed.",
    "Disordered": "Too many events were out of order to sort them all, so some waits are wrong.",
    "TooManyTasks": "There are too many tasks or containers to remember them all, so some of their "
    "time may be missing from their pods.",
    "StrayTimes": "A few timestamps lie far outside the recording, and were left out.",
    "Short": "Less than a second was recorded, which is too little to judge by.",
    "NotRecorded": "These nodes were selected, but the trace has no measurements of them.",
}


def checked(present: set[Data], found: set[str]) -> tuple[list[str], list[str]]:
    """Return the kinds of finding that some node has the data for, and the others."""
    kinds = [it.kind for it in CHECKS if present.intersection(it.needs) or it.kind in found]
    return kinds, [it.kind for it in CHECKS if it.kind not in kinds]


def of_triggers(survey: Survey) -> Iterator[Limitation]:
    if survey.trigger_count > (most := len(survey.triggers)):
        message = f"Only the last {most} of {survey.trigger_count:,} triggers are listed."
        yield Limitation(reason="Abridged", message=message)


def of_trace(reader: Reader, survey: Survey, report: Report | None) -> Iterator[Limitation]:
    if survey.excerpt:
        yield Limitation(reason="Excerpt", message=survey.excerpt)
    if reader.damage:
        message = f"Only the start of the file was read, since {reader.damage}."
        yield Limitation(reason="CutOff", message=message)
    elif report and report.partial:
        yield Limitation(
            reason="CutOff", message=f"The recording was cut short ({report.end_reason})."
        )
    elif survey.started is not None and survey.ended is None:
        yield Limitation(reason="CutOff", message="The file ends before its recording did.")
    if report and any(it.clock_error_ns is None for it in report.hosts or ()):
        message = "A host could not read the session's clock, so its times fit no other host's."
        yield Limitation(reason="ClockUnknown", message=message)
    if reader.unreadable:
        message = (
            f"{reader.unreadable:,} bytes are damaged or compressed with zstd, and were skipped."
        )
        yield Limitation(reason="Unreadable", message=message)
    if survey.kubernetes.overflowed:
        message = (
            "Kubernetes events are about too many pods to remember them all, so some workloads "
            "are guessed from their pods' names, and some peers have no name."
        )
        yield Limitation(reason="TooManyPods", message=message)
    if survey.lost_chunks and not report:
        yield Limitation(reason="DataLost", message=_MESSAGES["DataLost"])


def of_nodes(tally: Tally, report: Report | None) -> Iterator[Limitation]:
    names, measured = tally.limited, {it.name for it in tally.nodes}
    expected = {it.name for it in report.nodes} if report else set()
    names["NotRecorded"] = expected - measured
    for problem in report.problems if report else ():
        names[problem.reason].discard(problem.node or "")  # `of_report` says more.
    for reason, message in _MESSAGES.items():
        if names[reason]:
            everywhere = names[reason] == measured and reason not in ("Gap", "DataLost")
            yield Limitation(
                reason=reason, message=message, nodes=[] if everywhere else sorted(names[reason])
            )
    if not measured:
        message = (
            "The trace has neither a schedule nor counters, so nothing was judged. Record with the "
            "`scheduling` and `system` presets."
        )
        yield Limitation(reason="NoMeasurements", message=message)


def of_requests(
    survey: Survey, trees: Iterable[Tree], watchers: Iterable[Watcher], report: Report | None
) -> Iterator[Limitation]:
    if _is_configured(survey, otel.SPANS) and not survey.span_count:
        message = (
            "The trace has no spans, so no request was explained. Send the selected pods' "
            "OpenTelemetry spans to the OTLP receiver."
        )
        yield Limitation(reason="NoSpans", message=message)
    spans = report.spans if report else None
    if spans and (missing := spans.unplaced + sum(it.count for it in spans.loss.values())):
        message = (
            f"{missing:,} spans were lost or could not be placed, so a request may lack a hop. "
            "report.json says why."
        )
        yield Limitation(reason="SpansMissing", message=message)
    if any(it.full_from < NEVER for it in watchers) or not all(it.is_whole for it in trees):
        message = (
            "The slowest requests have too many spans or scheduling events to explain them all in "
            "full. Analyse the trace's file with --request, for one at a time."
        )
        yield Limitation(reason="LargeRequests", message=message)


def of_calls(
    calls: Calls, services: Collection[summary.Calls], *, has_pods: bool
) -> Iterator[Limitation]:
    """`has_pods` says whether the session selected any."""
    judged = [it for it in services if it.own] or services
    if (share := min((it.sampled for it in judged), default=1)) < 1:
        message = (
            f"To spare a busy node, calls were recorded for only {share:.0%} of the time, in "
            "slices. A call that is longer than a slice is missed."
        )
        yield Limitation(reason="CallsSampled", message=message)
    if names := sorted({f"{it.name} on port {it.port}" for it in judged if it.is_multiplexed}):
        message = (
            f"The connections of {listed(names[:5])} seem to carry several calls at once, as with "
            "gRPC or HTTP/2. So the lengths of those calls are not known, and only what stopped "
            "the whole process was judged, with the calls that it made. Record with the "
            "`requests` preset."
        )
        yield Limitation(reason="Multiplexed", message=message)
    if polls := [f"{it.long_polls:,} of {it.name}" for it in judged if it.long_polls]:
        message = (
            f"Some slow calls ({listed(polls[:5])}) were taken for long polls and not judged, "
            "since their clients wait as a rule. A lock that delays all calls of one client can "
            "look the same."
        )
        yield Limitation(reason="LongPolls", message=message)
    if waiting := [
        f"{name} had {counted(count, 'request')} open for up to {duration(seconds)}"
        for name, (count, seconds) in calls.unanswered().items()
    ]:
        message = (
            f"When the recording of calls ended, {listed(waiting[:5])}. A request without an "
            "answer is not judged. If these are no long polls, record for longer."
        )
        yield Limitation(reason="Unanswered", message=message)
    if has_pods and calls.has_none_of_its_own:
        message = (
            "The selected pods neither answered nor made a call. They were idle, do not use TCP, "
            "or hung before the recording began."
        )
        yield Limitation(reason="NoOwnCalls", message=message)
    if calls.has_too_many:
        message = (
            "Some calls were not explained, because there are too many services or scheduling "
            "events, or no schedule of that time. Record one workload, or for a shorter time."
        )
        yield Limitation(reason="ManyCalls", message=message)


def of_samples(survey: Survey, samples: Samples, pods: Iterable[Peer]) -> Iterator[Limitation]:
    ran: defaultdict[Workload, float] = defaultdict(float)
    for pod in pods if samples.counts else ():
        if (workload := Workload(pod.namespace, pod.workload)) in samples.counts or pod.own:
            ran[workload] += pod.running_seconds
    shares = ((samples.seconds(it) / time, it) for it, time in ran.items() if time >= _SHORTEST)
    if few := sorted(f"{it} ({share:.0%})" for share, it in shares if share < _FEW_SAMPLES):
        message = (
            f"The profile has only a part of the CPU time of {', '.join(few[:5])}"
            f"{' and others' * (len(few) > 5)}. The profiler has no samples of a process until "
            "it has read it, so it misses those that live for only a moment."
        )
        yield Limitation(reason="FewSamples", message=message)
    if _is_configured(survey, otel.PROFILES) and not samples.counts:
        message = "The trace has no CPU samples. The selected pods were idle, or no profiler ran."
        yield Limitation(reason="NoSamples", message=message)
    if samples.stacks.overflowed:
        message = "There are too many different stacks to keep them all, so some samples have none."
        yield Limitation(reason="TooManyStacks", message=message)


def _is_configured(survey: Survey, source: str) -> bool:
    entries = survey.config.data_sources if survey.config else ()
    return any(it.config.name == source for it in entries)


def reasons(survey: Survey, node: Node, machine: Machine) -> list[str]:
    """Return those that hold for one node."""
    of_node, by_pod = Data.PRESSURE in node.has, Data.POD_MEMORY_PRESSURE in node.has
    conditions = {
        "NoSchedule": Data.SCHEDULE not in node.has,
        "NoWakeups": Data.SCHEDULE in node.has and not node.has_wakeups,
        "NoPods": not (machine.pods or survey.is_scoped),
        "NoPressure": not (of_node or by_pod),
        "NoPodPressure": of_node and machine.pods and not by_pod,
        "NoNetwork": Data.RETRANSMITS not in node.has,
        "NoCalls": not machine.has_calls,
        "Gap": node.listed.gap_seconds,
        "DataLost": node.listed.loss.keys() - _HARMLESS_LOSS,
        "Disordered": node.late_events > 1000,
        "TooManyTasks": machine.processes.overflowed,
        "StrayTimes": node.stray_events or machine.id in survey.bounds,
        "Short": node.seconds < _SHORTEST,
    }
    return [reason for reason, holds in conditions.items() if holds]
