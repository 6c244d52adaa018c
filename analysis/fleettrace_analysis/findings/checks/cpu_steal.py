"""The hypervisor or interrupts had a node's CPUs."""

from collections.abc import Iterator

from fleettrace.summary import Figure, Finding
from fleettrace_analysis.evidence import Data, Node, Pod
from fleettrace_analysis.findings import base, cpu_load, plots
from fleettrace_analysis.findings.parts import Part, parts
from fleettrace_analysis.findings.wording import percent

_STEAL, _INTERRUPTS, _OF_ONE_CPU, _PEAK = 0.1, 0.2, 0.5, 2.0
_SHORTEST = 0.5
_ACTIVE = 0.1


def _find(node: Node) -> Iterator[Finding]:
    for taker, taken, least, advice in (
        (
            "The hypervisor",
            node.steal,
            _STEAL,
            "No change to a pod helps. Check whether this VM has run out of CPU credits or shares "
            "its CPUs, and move to one that has CPUs of its own.",
        ),
        (
            "Interrupts",
            node.interrupts,
            _INTERRUPTS,
            "They mostly come from network traffic. Look in /proc/interrupts and /proc/softirqs "
            "for their source, and spread them over more CPUs.",
        ),
    ):
        for part in parts(taken.lost, node):
            lost, share = part.lost, cpu_load.taken_share(taken, part, node)
            throughout = share >= least or (not part.steps and taken.worst_cpu >= _OF_ONE_CPU)
            if lost.wall >= _SHORTEST and (throughout or lost.peak >= _PEAK):
                message = f"{taker} took {percent(share, 1)} of the CPU time of {node.listed.name}"
                message += part.within or f", and {percent(taken.worst_cpu, 1)} of one CPU's"
                message += "." if throughout else f".{base.in_worst_period(lost)}"
                own = base.affected(it.workload for it in node.pods.values() if _ran(it, part))
                shares = taken.lost.shares()
                shown = plots.of(Figure.TAKEN_SHARE, node.listed.name, node.plotted, shares, least)
                yield CHECK.about(
                    node, part.reported, message, advice, own=bool(own), affected=own, plots=shown
                )
                break


def _ran(pod: Pod, part: Part) -> bool:
    wanted = part.of(pod.wanted, pod.wanted_by_step) if pod.wanted_by_step else pod.wanted
    return pod.listed.own and wanted >= _ACTIVE * part.seconds


CHECK = base.Check(
    "CpuSteal",
    (Data.CPU_TIMES,),
    f"The hypervisor took {_STEAL:.0%} of a node's CPU time, or interrupts took {_INTERRUPTS:.0%}. "
    f"Or either took {_OF_ONE_CPU:.0%} of one CPU, or {_PEAK:g} s of each CPU within 5 s.",
    _find,
)
