"""Merges what a session's several hosts report into what is true of the whole session."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from datetime import UTC, datetime

from fleettrace.api.status import MAX_GAPS, Artifact, Gap, Problem, TriggerStatus, snapshots_in
from fleettrace.report import Loss, NodeReport, Report, SpanReport, not_offered

_NEVER = datetime.min.replace(tzinfo=UTC)


def merge(reports: Mapping[int, Report], missing: Mapping[int, Problem]) -> Report:
    """`reports` must not be empty. `missing` says why each of the other hosts has none."""
    each = list(reports.values())
    hosts = [host for it in each for host in it.hosts or ()]
    errors = {it.number: it.clock_error_ns for it in hosts}
    nodes = [
        _on_session_clock(node, number, errors.get(number))
        for number, it in reports.items()
        for node in it.nodes
    ]
    found = problems_in(reports, missing)
    selected = [it.selected_pods for it in each if it.selected_pods is not None]
    return Report(
        session=each[0].session,
        scope="Cluster" if any(it.scope == "Cluster" for it in each) else "Namespace",
        start_time=min(it.start_time for it in each),
        end_time=max(it.end_time for it in each),
        end_reason=min(each, key=lambda it: it.partial).end_reason,
        partial=bool(missing) or any(it.partial for it in each),
        degraded=bool(found),
        problems=found,
        nodes=nodes,
        hosts=hosts,
        artifacts=artifacts({number: it.artifacts for number, it in reports.items()}),
        triggers=triggers(trigger for it in each for trigger in it.triggers),
        gaps=gaps({number: it.gaps or () for number, it in reports.items()}) or None,
        selected_pods=sorted(uid for it in selected for uid in it) if selected else None,
        spans=_spans([it.spans for it in each if it.spans]),
        notes=_notes(reports),
    )


def problems_in(
    reports: Mapping[int, Report], missing: Mapping[int, Problem] = {}
) -> list[Problem]:
    """Return the merged report's problems. A session's only host has the number 0.

    A summary names the `missing` hosts in its own words, so leave them out for one.
    """
    if 0 in reports:
        return reports[0].problems
    each = reports.values()
    offered = {name for it in each for node in it.nodes for name in node.data_sources}
    lacking = {name for it in each for host in it.hosts or () for name in host.missing_sources}
    found = problems({number: it.problems for number, it in reports.items()}, missing)
    return [*found, *map(not_offered, sorted(lacking - offered))]


def problems(
    by_host: Mapping[int, Sequence[Problem]], missing: Mapping[int, Problem]
) -> list[Problem]:
    """The hosts' own problems come first, each once and with the hosts that have it."""
    hosts: defaultdict[tuple[str, str, int], list[int]] = defaultdict(list)
    for number, it in missing.items():
        hosts[it.reason, it.message, 0].append(number)
    for number, found in by_host.items():
        for same, count in Counter((it.reason, it.message) for it in found if not it.node).items():
            for repeat in range(count):
                hosts[*same, repeat].append(number)
    own = [
        Problem(reason=reason, message=f"{_named(numbers)}: {message}")
        for (reason, message, _), numbers in hosts.items()
    ]
    return [*own, *(it for found in by_host.values() for it in found if it.node)]


def artifacts(by_host: Mapping[int, Sequence[Artifact]]) -> list[Artifact]:
    """Return the main traces, and then the files of each snapshot, with the oldest first."""
    listed = [
        it.model_copy(update={"host": number}) for number, found in by_host.items() for it in found
    ]
    snapshots = sorted(snapshots_in(listed), key=lambda it: min(file.time or _NEVER for file in it))
    return [*(it for it in listed if not it.trigger), *(file for it in snapshots for file in it)]


def triggers(statuses: Iterable[TriggerStatus]) -> list[TriggerStatus]:
    """Every host counts each firing, but only the host that was asked counts an ignored one."""
    by_name: defaultdict[str, list[TriggerStatus]] = defaultdict(list)
    for it in statuses:
        by_name[it.name].append(it)
    return [
        max(same, key=lambda it: it.fired).model_copy(
            update={
                "ignored": sum(it.ignored for it in same),
                **_ignoring(same),
                "last_request": max(it.last_request or 0 for it in same) or None,
            }
        )
        for same in by_name.values()
    ]


def _ignoring(same: Sequence[TriggerStatus]) -> dict[str, object]:
    newest = max(same, key=lambda it: it.ignored_since or _NEVER)
    return {it: getattr(newest, it) for it in ("ignored_since", "only_repeats", "next_time")}


def gaps(by_host: Mapping[int, Sequence[Gap]]) -> list[Gap]:
    """Return the newest gaps, oldest first. One that is still open is never left out."""
    listed = [
        it.model_copy(update={"host": number}) for number, found in by_host.items() for it in found
    ]
    listed.sort(key=lambda it: it.start_time)
    return [it for it in listed[:-MAX_GAPS] if not it.end_time] + listed[-MAX_GAPS:]


def unrecorded(node: str, host: int) -> NodeReport:
    """Return the report of a node whose host has stored nothing."""
    return NodeReport(
        name=node,
        host=host,
        recorded=False,
        packets=0,
        bytes=0,
        data_sources=[],
        machines=[],
        loss={},
    )


def _on_session_clock(node: NodeReport, host: int, host_error: int | None) -> NodeReport:
    known = node.clock_error_ns is not None and host_error is not None
    error = (node.clock_error_ns or 0) + (host_error or 0) if known else None
    return node.model_copy(update={"host": host, "clock_error_ns": error})


def _notes(reports: Mapping[int, Report]) -> list[str]:
    hosts: defaultdict[str, list[int]] = defaultdict(list)
    for number, report in reports.items():
        for note in report.notes:
            hosts[note].append(number)
    return [
        f"{_named(it)}: {note}" if len(it) < len(reports) else note for note, it in hosts.items()
    ]


def _spans(each: Sequence[SpanReport]) -> SpanReport | None:
    if not each:
        return None
    loss: dict[str, Loss] = {}
    for cause, amount in (item for it in each for item in it.loss.items()):
        total = loss.setdefault(cause, Loss(count=0, bytes=0))
        total.count += amount.count
        total.bytes += amount.bytes
    # To each host, the spans of the other hosts' nodes are among the others.
    elsewhere = sum(it.recorded + it.outside for it in each[1:])
    return SpanReport(
        recorded=sum(it.recorded for it in each),
        outside=sum(it.outside for it in each),
        others=max(each[0].others - elsewhere, 0),
        unplaced=max(it.unplaced for it in each),
        loss=loss,
        withheld_attributes=sorted({name for it in each for name in it.withheld_attributes}),
    )


def _named(hosts: Sequence[int]) -> str:
    return f"host{'s' * (len(hosts) > 1)} {', '.join(map(str, hosts))}"
