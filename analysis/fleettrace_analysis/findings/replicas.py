"""Shows the replicas that have the same trouble as one finding."""

import sys
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple, Self

from fleettrace.summary import Finding, Group, Pod, Replica
from fleettrace_analysis.findings.base import affected
from fleettrace_analysis.findings.snapshot import Snapshot
from fleettrace_analysis.findings.wording import counted, duration
from fleettrace_analysis.paths import UNEXPLAINED

_MOST_REPLICAS = 50
_COMPARABLE = 0.25
_FINE_THROTTLING, _FINE_WAITING = 0.02, 0.1


class Peer(NamedTuple):
    """The little of a pod that is needed to compare it with its replicas."""

    node: str
    namespace: str | None
    pod: str
    workload: str
    own: bool
    running_seconds: float
    has_schedule: bool
    is_calm: bool
    """Whether it was far from any trouble."""

    @classmethod
    def of(cls, it: Pod) -> Self:
        waited = it.waiting_seconds + it.disk_seconds + (it.memory_stall_seconds or 0)
        is_calm = (
            it.throttled_seconds <= _FINE_THROTTLING * it.running_seconds
            and waited <= _FINE_WAITING * it.running_seconds
            and not (it.oom_kills or it.retransmits)
        )
        names = it.node, it.namespace, it.pod, sys.intern(it.workload)
        return cls(*names, it.own, it.running_seconds, bool(it.latency), is_calm)


def trouble(it: Finding) -> tuple[object, ...]:
    """Findings with the same trouble become one."""
    if it.pod and not it.path:
        return it.kind, it.namespace, it.workload, it.container, it.own
    return it.kind, it.node, it.message


def count(it: Finding) -> int:
    """How many pods it stands for."""
    return 1 + _alone(it).others


def with_unlisted(it: Finding, replicas: int, seconds: float) -> Finding:
    group = _alone(it).model_copy(update={"others": _alone(it).others + replicas})
    return it.model_copy(update={"group": group, "seconds": it.seconds + seconds})


def ranked(
    findings: Iterable[Finding], pods: Iterable[Peer], snapshot: Snapshot | None
) -> list[Finding]:
    """A finding may stand for several replicas already, as those of one host's trace do."""
    groups: defaultdict[object, list[Finding]] = defaultdict(list)
    for it in findings:
        groups[trouble(it)].append(it)
    replicas: dict[tuple[str | None, str | None], list[Peer]] = {
        (it[0].namespace, it[0].workload): [] for it in groups.values()
    }
    for pod in pods:
        replicas.get((pod.namespace, pod.workload), []).append(pod)
    joined = [
        _joined(it, replicas[it[0].namespace, it[0].workload], snapshot) for it in groups.values()
    ]
    return in_order(joined, snapshot)


def in_order(findings: Iterable[Finding], snapshot: Snapshot | None) -> list[Finding]:
    return sorted(findings, key=lambda it: (snapshot.rank(it) if snapshot else (), _rank(it)))


def _rank(it: Finding) -> tuple[float, ...]:
    """The session's own pods come first, then what delayed calls most, then the longest."""
    return not it.own, it.kind == UNEXPLAINED, -(it.delay_seconds or 0), *_harm(it)


def _harm(it: Finding | Group) -> tuple[float, float]:
    """The most harmful is the least. The host of an earlier release gives no wall time."""
    return -(it.seconds if it.wall_seconds is None else it.wall_seconds), -it.seconds


def _was_fine(it: Peer, troubled: Peer) -> bool:
    """Whether it was calm with work like the troubled replica's."""
    is_comparable = it.running_seconds > _COMPARABLE * troubled.running_seconds
    return it.is_calm and is_comparable and it.has_schedule == troubled.has_schedule


def _alone(finding: Finding) -> Group:
    return finding.group or Group(
        message=finding.message,
        seconds=finding.seconds,
        wall_seconds=finding.wall_seconds,
        others=0,
    )


def _joined(group: list[Finding], replicas: Sequence[Peer], snapshot: Snapshot | None) -> Finding:
    """Return the finding of a snapshot's pod or else of the worst, with what the others add."""
    worst, *rest = sorted(
        group, key=lambda it: (not (snapshot and snapshot.is_the_pods(it)), _harm(_alone(it)))
    )
    if worst.path:
        return worst
    others = [Replica(node=it.node, pod=it.pod or "", seconds=_alone(it).seconds) for it in rest]
    others += [replica for it in group for replica in it.replicas]
    others.sort(key=lambda it: (-it.seconds, it.node, it.pod))
    alone = _alone(worst).model_copy(update={"others": sum(map(count, group)) - 1})
    message, seconds = alone.message, sum(it.seconds for it in group)
    if alone.others:
        noun = "other replica" if worst.namespace else "other instance"
        lost = duration(seconds - alone.seconds)
        message += f" {counted(alone.others, noun)} had the same trouble, and lost {lost}."
        if others and alone.seconds >= 3 * others[0].seconds:
            message += " This one was much the worst."
    troubled = {(worst.node, worst.pod), *((it.node, it.pod) for it in others)}
    untroubled = [it for it in replicas if (it.node, it.pod) not in troubled]
    its = [it for it in replicas if (it.node, it.pod) == (worst.node, worst.pod)]
    healthy = [it for it in untroubled if its and _was_fine(it, its[0])]
    unlisted = alone.others - len(others)
    if len(healthy) > unlisted and worst.namespace:
        nodes = {node for node, _ in troubled}
        message += f" {counted(len(healthy) - unlisted, 'replica')} did not"
        is_elsewhere = all(it.node not in nodes for it in healthy)
        if len(nodes) == 1 and is_elsewhere and len(healthy) == len(untroubled):
            message += f" have this trouble: only what ran on {worst.node} did."
        else:
            message += " have this trouble."
    changes = {
        "message": message,
        "seconds": round(seconds, 6),
        "delayed_calls": sum(it.delayed_calls or 0 for it in group) or None,
        "delay_seconds": round(sum(it.delay_seconds or 0 for it in group), 6) or None,
        "affected": affected(name for it in group for name in it.affected or ()),
        "replicas": others[:_MOST_REPLICAS],
        "group": alone if message != alone.message else None,
    }
    return worst.model_copy(update=changes)
