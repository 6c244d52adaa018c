"""A pod waited for a CPU that a heavier pod or program had."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

from fleettrace.summary import Cause, Finding
from fleettrace_analysis.evidence import Data, Neighbor, Node, Pod
from fleettrace_analysis.findings import base, cpu_load, scoped
from fleettrace_analysis.findings.checks import cpu_throttled
from fleettrace_analysis.findings.cpu_load import CROWDED_OF_RECORDING, CROWDED_OF_WANTED
from fleettrace_analysis.findings.parts import Part, parts
from fleettrace_analysis.findings.wording import cores, percent
from fleettrace_analysis.paths import Verdict
from fleettrace_common.sources import scoping

_PEAK = 1.5
_HEAVIER = 0.85


def _find(node: Node) -> Iterator[Finding]:
    is_full = cpu_load.overload(node) is not None
    for pod in node.pods.values():
        for part in parts(pod.crowded, node) if pod.neighbors else ():
            if found := _judged(pod, part, node, is_full):
                yield found
                break


def _judged(pod: Pod, part: Part, node: Node, node_is_full: bool) -> Finding | None:
    """On a full node, waits with no main culprit are left to the finding about the node."""
    it, lost, throughout = pod.listed, part.lost, cpu_load.is_crowded(pod, part)
    waited, ran = pod.crowded_peak
    in_a_burst = lost.peak >= _PEAK and waited >= CROWDED_OF_WANTED * (waited + ran)
    costs = {name: _cost(neighbor, part, node) for name, neighbor in pod.neighbors.items()}
    by_workload: defaultdict[str, list[Neighbor]] = defaultdict(list)
    for neighbor in sorted(pod.neighbors.values(), key=lambda it: -costs[it.name]):
        by_workload[neighbor.workload].append(neighbor)
    culprits = max(by_workload.values(), key=lambda group: sum(costs[it.name] for it in group))
    main, behind = culprits[0], sum(costs[it.name] for it in culprits)
    used = sum(part.of(it.running, node.running_by_step.get(it.name, ())) for it in culprits)
    running = part.of(it.running_seconds, node.running_by_step.get(it.name, ()))
    if not (
        (throughout and used >= _HEAVIER * running)
        or (in_a_burst and sum(it.peak_running for it in culprits) >= _HEAVIER * ran)
    ) or (node_is_full and behind < cpu_load.DOMINANT * lost.seconds):
        return None
    who = main.name if len(culprits) == 1 else f"{main.name} and {len(culprits) - 1} more like it"
    wanted = part.of(pod.wanted, pod.wanted_by_step)
    message = (
        f"{it.name} waited for a CPU on {it.node} for {percent(lost.seconds, wanted)} of the time "
        f"it wanted to run{part.within} ({base.amount(lost)}), and {percent(behind, lost.seconds)} "
        f"of that was behind {who}.{'' if throughout else base.in_worst_period(lost)}"
    )
    moments = (main.worst, pod.longest_wait, lost.worst)
    worst = next((it for it in moments if it and part.has(it)), None)
    advice = _advice(pod, main, node, used, part)
    return CHECK.about(pod, replace(part.reported, worst=worst), message, advice, culprit=main.name)


def _cost(it: Neighbor, part: Part, node: Node) -> float:
    """Outside its own costliest part, a neighbour's cost is taken to be even."""
    if not part.steps:
        return it.cost
    share = part.seconds / node.seconds
    return sum(
        most if part.has(when) else (cost - most) * share for cost, most, when in it.costliest
    )


def _advice(pod: Pod, main: Neighbor, node: Node, used: float, part: Part) -> str:
    use = f"used {used / max(part.seconds, 1e-3):.1f} of the node's {node.listed.cpus} CPUs"
    if not pod.listed.namespace:
        advice = f"Lower the priority of {main.name}, which {use}, or keep it on other CPUs."
    elif scoping.is_hidden(main.name):
        advice = (
            f"That neighbour {use}. {scoped.ASK}, or raise the CPU request of {pod.listed.name}, "
            "which gives it a larger share of a busy CPU."
        )
    elif not main.pod:
        advice = (
            f"The program {main.name} is in no pod of this node, and {use}. Find out what it "
            "does, or reserve CPU for it with the kubelet's systemReserved."
        )
    elif main.workload == pod.workload:
        advice = (
            "These are replicas of one workload. Raise its CPU request, or add a topology spread "
            "constraint, so that fewer share a node."
        )
    else:
        limit = main.pod.cpu_limit
        change = f"lower the CPU limit of {cores(limit)} on" if limit else "set a CPU limit on"
        if main.pod.throttled_seconds > cpu_throttled.OF_WANTED * main.pod.running_seconds:
            change = "keep it away from"  # That pod may be advised to raise its limit.
        advice = (
            f"Raise the CPU request of {pod.listed.name}, which gives it a larger share of a busy "
            f"CPU, or {change} {main.name}, which {use}."
        )
    busy = node.listed.busy_share
    if part.steps:
        busy = max(it or 0 for it in node.listed.busy[part.steps])
    if (busy or 1) < 0.6 and node.listed.cpus > 1:
        advice += (
            f" The node was only {busy:.0%} busy, so check whether both are "
            "pinned to the same CPUs, or work in bursts at the same moments."
        )
    return advice


def _explain(it: Verdict) -> tuple[str, str]:
    party = it.link.party
    change = "Raise the CPU request" if party.namespace else "Raise the priority"
    return f"{party.name} waited for a CPU meanwhile, mostly behind {it.culprit}.", (
        f"{change} of {party.name}, which gives it a larger share of a busy CPU."
    )


CHECK = base.Check(
    "NoisyNeighbor",
    (Data.SCHEDULE,),
    f"A pod waited behind others for {CROWDED_OF_WANTED:.0%} of the time it wanted to run, and for "
    f"{CROWDED_OF_RECORDING:.0%} of the recording or {_PEAK} s within 5 s. The culprit used at "
    f"least {_HEAVIER:.0%} as much CPU as the pod.",
    _find,
    Cause.WAITING,
    explain=_explain,
)
