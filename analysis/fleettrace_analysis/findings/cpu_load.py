"""Says whether a pod was crowded, and whether a node had more work than CPUs."""

import statistics
from collections.abc import Collection
from typing import NamedTuple

from fleettrace_analysis.evidence import PERIOD, SECOND, SHORTEST, Node, Pod, Taken, Trouble
from fleettrace_analysis.findings.parts import Part, worst_steps

CROWDED_OF_RECORDING, CROWDED_OF_WANTED = 0.1, 0.25
DOMINANT = 0.4
FULL, FULL_OF_RECORDING = 0.9, 0.5

_FULL_QUEUE = 0.5
_FULL_PRESSURE = 0.25


class Overload(NamedTuple):
    lost: Trouble
    length: float
    """For how long the CPUs were all busy."""
    queue: float | None
    """How many threads waited on average, if there is a schedule."""
    steps: list[int] | None
    """Those in which the CPUs were all busy, if they are a small part of a long recording."""


def is_crowded(pod: Pod, part: Part) -> bool:
    lost, wanted = part.lost, part.of(pod.wanted, pod.wanted_by_step)
    has_lasted = lost.wall > max(CROWDED_OF_RECORDING * part.seconds, SHORTEST)
    return has_lasted and lost.seconds >= CROWDED_OF_WANTED * wanted


def taken_share(taken: Taken, part: Part, node: Node) -> float:
    return (
        part.lost.seconds / part.seconds / max(node.listed.cpus, 1) if part.steps else taken.share
    )


def overload(node: Node, explained: Collection[str | None] = ()) -> Overload | None:
    """The waiting of the pods that `explained` names does not count."""
    it = node.listed
    are_full = [busy is not None and busy >= FULL for busy in node.not_idle]
    full = [at for at, is_full in enumerate(are_full) if is_full]
    length = min(len(full) * node.step, node.seconds)
    part = worst_steps(are_full, node) if length < FULL_OF_RECORDING * node.seconds else None
    together = sum(are_full[part]) * node.step if part else length
    if together < max(min(FULL_OF_RECORDING * node.seconds, PERIOD / SECOND), 5 * SHORTEST):
        return None
    during, steps = node.period(full[0], full[-1]) if node.covered else None, full if part else None
    if not it.has_schedule:
        seconds = length if node.cpu_stalls is None else node.cpu_stalls
        worst = node.step_moment(max(full, key=lambda at: node.not_idle[at] or 0))
        lost = Trouble(seconds, min(seconds, length), 0, worst, during=during)
        return Overload(lost, length, None, steps) if seconds >= _FULL_PRESSURE * length else None
    queue = statistics.fmean(it.queue[at] or 0 for at in full) * it.cpus
    seconds = queue * length
    seconds -= sum(_waiting(node.pods[name], steps) for name in explained if name in node.pods)
    worst = node.step_moment(max(full, key=lambda at: it.queue[at] or 0))
    lost = Trouble(seconds, min(seconds, length), 0, worst, during=during)
    is_queued = seconds >= _FULL_QUEUE * it.cpus * length
    return Overload(lost, length, queue, steps) if is_queued else None


def _waiting(pod: Pod, steps: list[int] | None) -> float:
    if not steps:
        return pod.listed.waiting_seconds
    by_step = (pod.crowded + pod.behind_itself).seconds_by_step
    return sum(by_step[at] for at in steps) if by_step else 0
