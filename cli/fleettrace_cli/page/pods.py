"""The sections about pods: where their time went, and what they waited for."""

from typing import NamedTuple

import htpy as h

from fleettrace.api import scalars
from fleettrace.summary import Finding, Kind, Pod, Summary
from fleettrace_cli import units
from fleettrace_cli.page import charts, kinds, plots
from fleettrace_cli.page.elements import folded, table

_BARS = 20
_WAITS = 10
_MOST_WAITS = 500
_SHORTEST_WAIT = 0.001
_STATES = {
    "running": "running",
    "throttled": "throttled by its own CPU limit",
    "waiting": "waiting for a CPU",
    "blocked": "blocked, as when it waits for a disk",
}
_STATE_OF_KIND: dict[str, str] = {
    Kind.CPU_THROTTLED: "throttled",
    Kind.NOISY_NEIGHBOR: "waiting",
    Kind.NODE_SATURATED: "waiting",
    "SelfContention": "waiting",
    Kind.DISK_WAIT: "blocked",
    Kind.MEMORY_PRESSURE: "blocked",
    "KernelWait": "blocked",
    "CpuBound": "running",
}


class _Role(NamedTuple):
    """The part that a pod has in a finding."""

    number: int
    words: str
    state: str | None
    """The part of its bar that the finding is about, if it is about one."""
    is_named: bool = True


_Key = tuple[str | None, str]
_Roles = dict[_Key, _Role]


def counted(summary: Summary) -> str:
    """Count the summary's pods. One that has no namespace stands for a process outside any pod."""
    pods = sum(bool(it.namespace) for it in summary.pods)
    if not (processes := len(summary.pods) - pods):
        return units.count(pods, "pod")
    outside = units.count(processes, "process", "processes")
    return f"{units.count(pods, 'pod')} and {outside} outside pods" if pods else outside


def times(summary: Summary) -> h.Element | None:
    if not summary.pods:
        return None
    roles = _roles(summary)
    ranked = sorted(summary.pods, key=lambda it: _rank(it, roles))
    shown = [it for it in ranked if any(_seconds(it).values())][:_BARS]
    chosen = (
        f" These are {len(shown)} of {counted(summary)}: those in the first findings, the"
        " session's own, and then those that lost the most time."
    )
    longest = max((sum(_seconds(it).values()) for it in shown), default=0)
    return h.section("#pods")[
        h.h2[f"Where each {_noun(summary)}'s time went"],
        bool(shown)
        and [
            h.p(".note")[
                "Time is summed over threads, so a bar can be longer than the trace.",
                len(shown) < len(ranked) and chosen,
            ],
            charts.draw([_bar(it, roles) for it in shown], longest, _STATES),
        ],
        folded(
            f"All figures, for {counted(summary)}",
            _figures(summary, ranked),
        ),
    ]


def waits(summary: Summary) -> h.Element | None:
    if not any(it.has_schedule for it in summary.nodes):
        return None
    pairs = [(pod, it) for pod in summary.pods for it in pod.waited_for]
    pairs = [(pod, it) for pod, it in pairs if it.seconds >= _SHORTEST_WAIT]
    pairs.sort(key=lambda pair: -pair[1].seconds)
    rows = [
        (
            pod.name,
            "its own threads" if it.name == pod.name else it.name,
            pod.node,
            units.duration(it.seconds),
            h.progress(value=f"{it.seconds / pairs[0][1].seconds:.3f}"),
        )
        for pod, it in pairs[:_MOST_WAITS]
    ]
    headings = (_noun(summary).capitalize(), "Waited for", "Node", "Time", "")
    more = rows[_WAITS:]
    return h.section("#waits")[
        h.h2["Who waited for whom"],
        h.p(".note")["A thread that was ready to run waited for whatever had its CPU meanwhile."],
        table(headings, rows[:_WAITS], numeric={3})
        if rows
        else h.p[f"Nothing waited for as long as {units.duration(_SHORTEST_WAIT)} in all."],
        bool(more)
        and folded(
            f"The next {len(more)} of {len(pairs):,} waits", table(headings, more, numeric={3})
        ),
    ]


def _noun(summary: Summary) -> str:
    return "pod" if any(it.namespace for it in summary.pods) else "process"


def _roles(summary: Summary) -> _Roles:
    """Return each pod's part in the first finding that names it, or else that it shares."""
    named: _Roles = {}
    shared: _Roles = {}
    for number, it in enumerate(summary.findings, 1):
        state = _STATE_OF_KIND.get(it.kind)
        role = _Role(number, f"Finding {number}: {kinds.title(it.kind)}", state)
        if it.pod:
            named.setdefault(_key(it.node, it.namespace, it.pod), role)
        if it.culprit:
            words = f"The culprit of finding {number}"
            culprit = _Role(number, words, "running" if state == "waiting" else None)
            named.setdefault((None if "/" in it.culprit else it.node, it.culprit), culprit)
        for key in _other_victims(it, summary):
            shared.setdefault(key, role._replace(is_named=False))
    return shared | named


def _other_victims(it: Finding, summary: Summary) -> list[_Key]:
    """They are its replicas, or the pods that a node's trouble held up."""
    if it.pod or not it.affected:
        return [_key(other.node, it.namespace, other.pod) for other in it.replicas]
    return [
        _key(pod.node, pod.namespace, pod.pod)
        for pod in summary.pods
        if pod.node == it.node and f"{pod.namespace}/{pod.workload}" in it.affected
    ]


def _key(node: str, namespace: str | None, pod: str) -> _Key:
    """A culprit is named without its node. Only a process needs one to be told from others."""
    return (None, f"{namespace}/{pod}") if namespace else (node, pod)


def _rank(pod: Pod, roles: _Roles) -> tuple[int, tuple[bool, float, float, str]]:
    """The victims and culprits of the first findings come first, but not all their replicas."""
    role = roles.get(_key(pod.node, pod.namespace, pod.pod))
    place = role.number if role and role.is_named else _BARS
    return min(place, _BARS // 4 + 1), pod.rank


def _seconds(pod: Pod) -> dict[str, float]:
    values = pod.running_seconds, pod.throttled_seconds, pod.waiting_seconds, pod.disk_seconds
    return dict(zip(_STATES, values, strict=True))


def _bar(pod: Pod, roles: _Roles) -> charts.Row:
    """It is labelled with the state that its finding is about, or else with its largest."""
    seconds, role = _seconds(pod), roles.get(_key(pod.node, pod.namespace, pod.pod))
    state = max(seconds, key=seconds.__getitem__)
    if role and role.state and seconds[role.state]:
        state = role.state
    link = h.small[h.a(href=f"#finding-{role.number}")[role.words]] if role else None
    remark = f"{units.duration(seconds[state])} {state}"
    return charts.Row([pod.name, link], charts.stacked(seconds), remark)


def _figures(summary: Summary, pods: list[Pod]) -> h.Element:
    scheduled = {it.name for it in summary.nodes if it.has_schedule}
    has_limits = Kind.CPU_THROTTLED in summary.checked
    rows = [_columns(it, scheduled=it.node in scheduled, has_limits=has_limits) for it in pods]
    used = [name for name in rows[0] if any(row[name] != units.UNKNOWN for row in rows)]
    return table(
        [_noun(summary).capitalize(), "Node", *used],
        [[it.name, it.node, *map(row.get, used)] for it, row in zip(pods, rows, strict=True)],
        numeric=range(2, 2 + len(used)),
    )


def _columns(pod: Pod, *, scheduled: bool, has_limits: bool) -> dict[str, str]:
    latency, peak, limit = pod.latency, pod.memory_peak_bytes, pod.memory_limit_bytes
    return {
        "Running": units.duration(pod.running_seconds),
        "Throttled": units.duration(pod.throttled_seconds if has_limits else None),
        "Waiting": units.duration(pod.waiting_seconds if scheduled else None),
        "Blocked": units.duration(pod.disk_seconds if scheduled or pod.disk_seconds else None),
        "p50 wait": units.duration(latency.p50_seconds if latency else None),
        "p99 wait": units.duration(latency.p99_seconds if latency else None),
        "Longest wait": units.duration(latency.worst_seconds if latency else None),
        "CPU limit": plots.cores(pod.cpu_limit) if pod.cpu_limit else units.UNKNOWN,
        "Peak memory": units.UNKNOWN if peak is None else scalars.show_size(peak),
        "Memory limit": scalars.show_size(limit) if limit else units.UNKNOWN,
        "Memory stall": units.duration(pod.memory_stall_seconds),
        "OOM kills": f"{pod.oom_kills:,}" if pod.oom_kills else units.UNKNOWN,
        "Retransmits": f"{pod.retransmits:,}" if pod.retransmits else units.UNKNOWN,
    }
