"""A node had more work than CPUs. What a NoisyNeighbor explains is not counted again."""

import statistics
from collections.abc import Iterator, Sequence

from fleettrace import summary
from fleettrace.summary import Cause, Figure, Finding
from fleettrace_analysis.evidence import Amounts, Data, Node
from fleettrace_analysis.findings import base, cpu_load, plots
from fleettrace_analysis.findings.checks import noisy_neighbor
from fleettrace_analysis.findings.parts import Part, parts
from fleettrace_analysis.findings.wording import duration, listed, percent

_TAKEN_AWAY = 0.3
_ROOMY = 0.7


def _find(node: Node) -> Iterator[Finding]:
    it, explained = node.listed, set()
    for found in noisy_neighbor.CHECK.find(node) if cpu_load.overload(node) else ():
        explained |= {found.culprit, "/".join(filter(None, (found.namespace, found.pod)))}
    if not (overload := cpu_load.overload(node, explained)):
        return
    if _taken_share(node, overload) >= _TAKEN_AWAY:
        return  # The threads only seemed to run, which CpuSteal says.
    length = f"{duration(overload.length)} of {duration(node.seconds)}"
    message = f"{it.name} had all its CPUs busy for {length}"
    message += f", with {overload.queue:.1f} threads waiting on average." if overload.queue else "."
    cpu_users, running = node.cpu_users, it.running_seconds
    if steps := overload.steps:
        by_step = node.running_by_step.items() if it.has_schedule else ()
        cpu_users = Amounts({name: sum(its[at] for at in steps) for name, its in by_step})
        running = sum(cpu_users.values())
    sees_all = it.has_schedule or not node.is_scoped
    users = [(name, used) for name, used in cpu_users.largest(3) if used > 0 and sees_all]
    if users:
        shares = [f"{name} ({percent(used, running)})" for name, used in users]
        message += f" Most of the CPU time{' then' * bool(steps)} went to {listed(shares)}."
    victims = [
        (pod, part)
        for pod in node.pods.values()
        for part in parts(pod.crowded, node)
        if pod.listed.own and cpu_load.is_crowded(pod, part) and _is_meanwhile(part, overload)
    ]
    if victims:
        victim, part = max(victims, key=lambda it: it[1].lost.seconds)
        wanted = part.of(victim.wanted, victim.wanted_by_step)
        message += (
            f" {victim.listed.name} waited for {percent(part.lost.seconds, wanted)} "
            f"of the time it wanted to run{part.within}."
        )
    if node.is_scoped or any(pod.listed.namespace for pod in node.pods.values()):
        advice = "Add nodes, and raise the pods' CPU requests to what they use."
    else:
        advice = "Run less on it at once, or give it more CPUs."
    dominant = bool(users) and users[0][1] >= cpu_load.DOMINANT * running
    culprit = users[0][0] if dominant else None
    own = base.affected(pod.workload for pod, _ in victims)
    found = CHECK.about(
        node, overload.lost, message, advice, culprit=culprit, own=bool(own), affected=own
    )
    period = node.period(0, len(node.not_idle) - 1)
    found.plots = plots.of(Figure.BUSY_SHARE, it.name, period, node.not_idle, cpu_load.FULL)
    yield found


def _taken_share(node: Node, overload: cpu_load.Overload) -> float:
    if not overload.steps:
        return node.steal.share + node.interrupts.share
    taken = (node.steal.lost + node.interrupts.lost).seconds_by_step
    return sum(taken[at] for at in overload.steps if taken) / overload.length / node.listed.cpus


def _is_meanwhile(part: Part, overload: cpu_load.Overload) -> bool:
    steps = part.steps
    return not (steps and overload.steps) or any(
        steps.start <= at < steps.stop for at in overload.steps
    )


def _compare(it: Finding, nodes: Sequence[summary.Node]) -> Finding:
    others = [o.busy_share for o in nodes if o.name != it.node and o.busy_share is not None]
    if others and (usual := statistics.median(others)) < _ROOMY:
        it.message += f" It differs from the other nodes, whose median was {usual:.0%} busy."
        it.advice = "Raise its pods' CPU requests to what they use, so that fewer are placed on it."
    return it


CHECK = base.Check(
    "NodeSaturated",
    (Data.SCHEDULE, Data.CPU_TIMES),
    f"The node's CPUs were {cpu_load.FULL:.0%} busy for {cpu_load.FULL_OF_RECORDING:.0%} of the "
    "recording or for 5 s in all, and tasks waited for them.",
    _find,
    Cause.WAITING,
    _compare,
)
