"""A container waited because it had used up a CPU limit."""

from collections.abc import Iterator

from fleettrace.summary import Cause, Finding
from fleettrace_analysis.evidence import SHORTEST, Container, Data, Node, Pod
from fleettrace_analysis.findings import base, limits, plots
from fleettrace_analysis.findings.parts import Part, parts
from fleettrace_analysis.findings.wording import cores, percent
from fleettrace_analysis.paths import Verdict

OF_WANTED = 0.1

_OF_RECORDING, _PEAK = 0.02, 1.0


def _find(node: Node) -> Iterator[Finding]:
    for pod in node.pods.values():
        for it in pod.containers.values():
            for part in parts(it.throttled, node, can_divide=bool(it.wanted_by_step)):
                if found := _judged(pod, it, part):
                    found.plots = plots.cpu(pod, it, node)
                    yield found
                    break


def _judged(pod: Pod, it: Container, part: Part) -> Finding | None:
    lost = part.lost
    wanted = part.of(it.running + it.waiting + lost.seconds, it.wanted_by_step)
    throughout = lost.seconds >= OF_WANTED * wanted
    if not ((throughout or base.is_a_burst(lost, _PEAK)) and part.lasted(_OF_RECORDING, _PEAK)):
        return None
    message = (
        f"{base.subject(pod, it.name)} was throttled for {percent(lost.seconds, wanted)} "
        f"of the time it wanted to run{part.within} ({base.amount(lost)})."
    )
    message += "" if throughout else base.in_worst_period(lost)
    advice = _advice(it, wanted / max(part.seconds, SHORTEST))
    return CHECK.about(pod, part.reported, message, advice, container=it.name)


def _advice(it: Container, wanted_cpus: float) -> str:
    if not (limit := it.cpu_limit):
        return "Raise its CPU limit, or remove it."
    if limit.is_estimated:
        return f"Raise its CPU limit, which is about {cores(round(limit.amount, 2))}."
    advice = limits.raise_it(limit, "CPU", cores)
    if limit.at_end != limit.amount:
        return advice
    if 0 < it.throttled_cpu_use < 0.7 * limit.amount and not limit.is_pods:
        advice += (
            f" It used only {cores(it.throttled_cpu_use)} on average, but in bursts that spend a "
            "whole period's quota at once, so fewer worker threads would also help."
        )
    elif (most := round(wanted_cpus, 1)) > limit.amount:
        advice += f" Its threads were ready to use up to {most:.1f} CPUs on average."
    return advice


def _explain(it: Verdict) -> tuple[str, str]:
    return f"{it.link.party.name} was throttled meanwhile.", "Raise its CPU limit, or remove it."


CHECK = base.Check(
    "CpuThrottled",
    (Data.CGROUPS,),
    f"A container was throttled for {OF_WANTED:.0%} of the time it wanted to run and "
    f"{_OF_RECORDING:.0%} of the recording, or in a burst of {_PEAK:g} s.",
    _find,
    Cause.THROTTLED,
    explain=_explain,
)
