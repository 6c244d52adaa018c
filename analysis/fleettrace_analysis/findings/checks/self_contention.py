"""A pod's threads waited behind each other."""

from collections.abc import Iterator

from fleettrace.summary import Cause, Finding
from fleettrace_analysis.evidence import Data, Node, Pod
from fleettrace_analysis.findings import base, cpu_load
from fleettrace_analysis.findings.checks import cpu_throttled
from fleettrace_analysis.findings.parts import Part, parts
from fleettrace_analysis.findings.wording import percent

_OF_WANTED, _OF_RECORDING, _PEAK = 0.4, 0.25, 2.5
_NOTICEABLE_WAIT = 0.001


def _find(node: Node) -> Iterator[Finding]:
    for pod in node.pods.values():
        it, used = pod.listed, pod.cpus.bit_count()
        each = parts(pod.behind_itself, node)
        if not (part := next((part for part in each if _is_large(pod, part)), None)):
            continue
        lost, wanted = part.lost, part.of(pod.wanted, pod.wanted_by_step)
        message = (
            f"The threads of {it.name} waited behind each other for "
            f"{percent(lost.seconds, wanted)} of the time they wanted to run{part.within} "
            f"({base.amount(lost)})."
        )
        message += "" if lost.seconds >= _OF_WANTED * wanted else base.in_worst_period(lost)
        if used < node.listed.cpus:
            message += f" They ran on only {used} of the node's {node.listed.cpus} CPUs."
            advice = (
                "Check whether a cpuset or an affinity keeps it on those, as the static CPU "
                "manager does. Give it more CPUs, or run fewer threads."
            )
        elif cpu_load.overload(node):
            continue
        else:
            advice = "It makes more threads ready at once than the node has CPUs. Run fewer."
        yield CHECK.about(pod, part.reported, message, advice)


def _is_large(pod: Pod, part: Part) -> bool:
    it, wanted = pod.listed, part.of(pod.wanted, pod.wanted_by_step)
    return bool(
        (part.lost.seconds >= _OF_WANTED * wanted or base.is_a_burst(part.lost, _PEAK))
        and part.lasted(_OF_RECORDING, _PEAK)
        and it.latency
        and it.latency.p99_seconds >= _NOTICEABLE_WAIT
        and part.of(it.throttled_seconds, pod.throttled.seconds_by_step)
        < cpu_throttled.OF_WANTED * wanted
    )


CHECK = base.Check(
    "SelfContention",
    (Data.SCHEDULE,),
    f"A pod waited behind its own threads for {_OF_WANTED:.0%} of the time it wanted to run and "
    f"{_OF_RECORDING:.0%} of the recording, or in a burst of {_PEAK} s. Its p99 wait is at least "
    "1 ms, and neither its limit nor a saturated node accounts for that.",
    _find,
    Cause.WAITING,
)
