"""A pod or a node lost time because the kernel had to take pages away."""

from collections.abc import Iterator

from fleettrace.summary import Cause, Figure, Finding, Plot
from fleettrace_analysis.evidence import Data, Node, Pod, Trouble
from fleettrace_analysis.findings import base, blocking, limits, plots
from fleettrace_analysis.findings.parts import Part, parts
from fleettrace_analysis.findings.wording import duration, listed, percent, size

_OF_RECORDING, _PEAK = 0.05, 1.0


def _find(node: Node) -> Iterator[Finding]:
    yield from (of_pods := [it for pod in node.pods.values() for it in _of_pod(pod, node)])
    known = sum(it.listed.memory_stall_seconds or 0 for it in node.pods.values())
    is_explained = known >= node.memory_stalls.seconds / 2 or (of_pods and not known)
    part = _lasting(node.memory_stalls, node)
    if part and (limits.is_short_of_memory(node) or not is_explained):
        yield _of_node(node, part)


def _lasting(lost: Trouble, node: Node) -> Part | None:
    return next((it for it in parts(lost, node) if it.lasted(_OF_RECORDING, _PEAK)), None)


def _of_pod(pod: Pod, node: Node) -> Iterator[Finding]:
    for it in pod.containers.values():
        part = _lasting(it.memory_stalls, node)
        why = "while the kernel reclaimed pages or read them in again"
        if not part and blocking.rereading(pod, node) is it:
            part = _lasting(pod.for_devices + pod.held, node)
            why = "while it read pages again that it had no room to keep"
        if part:
            message = (
                f"{base.subject(pod, it.name)} stalled for memory for {duration(part.lost.wall)}, "
                f"{percent(part.lost.wall, part.seconds)} of {part.name}, {why}."
            )
            advice = limits.memory_advice(it, node)
            stalls = _stalls(base.subject(pod, it.name), it.memory_stalls, node)
            shown = plots.memory(pod, it, node) + stalls
            yield CHECK.about(pod, part.reported, message, advice, container=it.name, plots=shown)


def _stalls(whose: str, lost: Trouble, node: Node) -> list[Plot]:
    return plots.of(Figure.MEMORY_STALL_SHARE, whose, node.plotted, lost.shares(), _OF_RECORDING)


def _of_node(node: Node, part: Part) -> Finding:
    lost, culprit = part.lost, None
    message = (
        f"Tasks on {node.listed.name} stalled for memory for {duration(lost.seconds)}, "
        f"{percent(lost.seconds, part.seconds)} of {part.name}."
    )
    pods = sorted(node.pods.values(), key=lambda it: -(it.listed.memory_peak_bytes or 0))
    at_limit = [
        pod.listed.name
        for pod in pods
        if any(it.is_at_memory_limit for it in pod.containers.values())
    ]
    if limits.is_short_of_memory(node):
        message += f" Only {node.available_memory_share:.0%} of its memory was available."
        advice = "Raise its pods' memory requests to what they use, so that fewer are placed on it."
        if pods and not node.is_scoped and (most := pods[0].listed.memory_peak_bytes):
            culprit = pods[0].listed.name
            message += f" {culprit} used the most, {size(most)}."
    elif at_limit and not node.is_scoped:
        culprit = at_limit[0] if len(at_limit) == 1 else None
        advice = f"Raise the memory limit of {listed(at_limit[:3])}, which used all of it."
    else:
        advice = "The node itself had memory left, so look for a cgroup that is at its own limit."
    shown = _stalls(node.listed.name, node.memory_stalls, node)
    return CHECK.about(node, part.reported, message, advice, culprit=culprit, plots=shown)


CHECK = base.Check(
    "MemoryPressure",
    (Data.PRESSURE, Data.POD_MEMORY_PRESSURE),
    f"A container or a node stalled for memory for {_OF_RECORDING:.0%} of the recording, or for "
    f"{_PEAK:g} s within 5 s. On cgroup v1, a stall is a wait for an evicted page.",
    _find,
    Cause.DISK,
)
