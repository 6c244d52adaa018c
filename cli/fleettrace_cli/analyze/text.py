"""Formats a Summary as lines for a terminal. `output.print_lines` makes them safe to print."""

from collections.abc import Iterator

from fleettrace.api.status import Analysis, AnalysisState
from fleettrace.summary import Calls, Finding, Kind, Limitation, PathStep, Pod, Summary
from fleettrace_cli.analyze import requests_text
from fleettrace_cli.analyze.layout import INDENT, listed, table
from fleettrace_cli.units import count, duration
from fleettrace_common.results.findings import about_subject

_FINDINGS = 20
_FINDINGS_AFTER_RECORDING = 5
_PODS = 10
_SERVICES = 10
_REQUESTS = 5
_REQUESTS_AFTER_RECORDING = 3


def whole(summary: Summary, command: str) -> Iterator[str]:
    """`command` is the one that analyses this trace."""
    session = summary.session
    of = f"{session.namespace}/{session.name}: " if session else ""
    nodes = count(len({it.name for it in summary.nodes}), "node")
    scope = ", with only this namespace named" if summary.scope == "Namespace" else ""
    yield f"{of}{duration(summary.seconds)} on {nodes}{scope}"
    yield from _triggers(summary)
    yield from about_subject(summary)
    yield ""
    yield from _findings(summary, _FINDINGS, "`-o json` and `-o html` have them all")
    yield from _calls(summary)
    yield from requests_text.slowest(summary, _REQUESTS, command)
    yield from requests_text.hottest(summary)
    if summary.pods:
        yield ""
        yield from _pods(summary)
    yield ""
    yield from _coverage(summary)
    yield from limitations(summary)


def after_recording(summary: Summary, command: str) -> Iterator[str]:
    """The first findings. `command` is the one that shows the rest."""
    yield ""
    yield from _findings(summary, _FINDINGS_AFTER_RECORDING, f"`{command}` has more")
    yield from _calls(summary)
    yield from requests_text.slowest(summary, _REQUESTS_AFTER_RECORDING, command)
    yield from requests_text.hottest(summary)
    yield ""
    yield from _coverage(summary)
    yield from _limitations(summary.caveats)


def of_status(analysis: Analysis, command: str) -> Iterator[str]:
    of = f" of snapshot {analysis.snapshot}" if analysis.snapshot else ""
    if not analysis.findings:
        yield f"Findings{of}: {analysis.message}"
        if analysis.state is AnalysisState.UNAVAILABLE:
            yield f"To analyse the trace: {command}"
        return
    is_the_first = analysis.message == analysis.findings[0].message
    yield f"Findings{of}:" if is_the_first else f"Findings{of}: {analysis.message}"
    for number, finding in enumerate(analysis.findings, 1):
        yield f"{number:3}. {finding.message}"
        yield f"{INDENT}{finding.advice}"
    if more := analysis.finding_count - len(analysis.findings):
        yield f"... and {more} more; see `{command}`"


def _triggers(summary: Summary) -> Iterator[str]:
    for trigger in summary.triggers:
        cause = f": {trigger.cause}" if trigger.cause else "."
        moment = duration(max(trigger.offset_seconds, 0))
        yield f"Trigger {trigger.name} fired {moment} into the trace{cause}"
        if alert := trigger.alert:
            labels = [f"{key}={value}" for key, value in alert.labels.items()]
            labels += [f"and {alert.omitted_labels} more"] * bool(alert.omitted_labels)
            since = alert.start_time.isoformat(" ", "seconds")
            yield f"{INDENT}{alert.name} began at {since}, with {', '.join(labels)}."


def _findings(summary: Summary, most: int, rest: str) -> Iterator[str]:
    if summary.partial:
        yield "This trace is partial, so this covers only the part that it has."
    if summary.findings:
        yield f"{count(len(summary.findings), 'finding')}:"
    else:
        yield "Nothing found." if summary.checked else "Nothing could be checked in this trace."
    for number, finding in enumerate(summary.findings[:most], 1):
        yield f"{number:3}. {finding.message}"
        yield from (f"{INDENT}{it}" for it in _details(finding))
    if more := len(summary.findings[most:]):
        yield f"... and {more} more; {rest}"


def _details(finding: Finding) -> Iterator[str]:
    yield finding.advice
    if finding.replicas:
        yield f"The same in {listed([f'{it.pod} on {it.node}' for it in finding.replicas])}."
    if finding.path and len(finding.path) > 1:
        yield "The slowest call's path:"
        yield from (f"  {it}" for it in table([_step(it) for it in finding.path]))
    place = f"{finding.kind} on {finding.node}"
    if worst := finding.worst:
        length = duration((worst.end_ns - worst.start_ns) / 1e9)
        cpu = "" if worst.cpu is None else f", on CPU {worst.cpu}"
        yield f"{place}; worst {duration(worst.offset_seconds)} into the trace, for {length}{cpu}."
    else:
        yield f"{place}."


def _step(it: PathStep) -> tuple[str, ...]:
    return it.name, it.node, f"{it.thread} ({it.tid})" if it.thread else "-", it.cause


def _calls(summary: Summary) -> Iterator[str]:
    """A table of the services of the session's own pods, or else of the busiest."""
    if not (services := [it for it in summary.calls if it.own] or summary.calls):
        return

    def row(it: Calls) -> tuple[str, ...]:
        lengths = map(duration, (it.p50_seconds, it.p99_seconds, it.worst_seconds))
        causes = (next(iter(found), "-") for found in (it.typical, it.slowest))
        return it.name, str(it.port), f"{it.count:,}", *lengths, *causes

    head = ("CALLS TO", "PORT", "COUNT", "P50", "P99", "WORST", "USUALLY", "WHEN SLOW")
    yield ""
    yield from table([head, *map(row, services[:_SERVICES])])
    if more := len(services[_SERVICES:]):
        yield f"... and {more} more"


def _pods(summary: Summary) -> Iterator[str]:
    """A table of the session's own pods, and then of those that lost or used the most time."""
    scheduled = {it.name for it in summary.nodes if it.has_schedule}
    has_pods = any(it.namespace for it in summary.pods)

    def rank(pod: Pod) -> tuple[bool, float]:
        lost = pod.throttled_seconds + pod.waiting_seconds + pod.disk_seconds
        return not pod.own, -(lost + pod.running_seconds)

    def row(pod: Pod) -> tuple[str, ...]:
        has_schedule = pod.node in scheduled
        return (
            pod.name,
            pod.node,
            duration(pod.running_seconds),
            duration(pod.throttled_seconds if Kind.CPU_THROTTLED in summary.checked else None),
            duration(pod.waiting_seconds if has_schedule else None),
            duration(pod.disk_seconds if has_schedule else None),
            duration(pod.latency.p99_seconds if pod.latency else None),
            pod.waited_for[0].name if pod.waited_for else "-",
        )

    head = ("NODE", "RUNNING", "THROTTLED", "WAITING", "DISK", "P99 WAIT", "WAITED MOST FOR")
    rows = map(row, sorted(summary.pods, key=rank)[:_PODS])
    yield from table([("POD" if has_pods else "PROCESS", *head), *rows])
    if more := len(summary.pods[_PODS:]):
        yield f"... and {more} more"


def _coverage(summary: Summary) -> Iterator[str]:
    if summary.checked:
        yield f"Checked: {', '.join(summary.checked)}."
    if unchecked := summary.not_checked:
        yield f"Not checked: {', '.join(unchecked)}."


def limitations(summary: Summary) -> Iterator[str]:
    return _limitations(summary.limitations)


def _limitations(found: list[Limitation]) -> Iterator[str]:
    if found:
        yield "What could not be judged:"
    for limitation in found:
        where = f" ({listed(limitation.nodes)})" if limitation.nodes else ""
        yield f"   - {limitation.message}{where}"
