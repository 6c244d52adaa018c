"""A pod's process was killed for lack of memory. That throws away the whole recording's work."""

from collections.abc import Iterator

from fleettrace.summary import Finding
from fleettrace_analysis.evidence import Data, Node, Trouble
from fleettrace_analysis.findings import base, limits, plots
from fleettrace_analysis.findings.wording import counted, size


def _find(node: Node) -> Iterator[Finding]:
    for pod in node.pods.values():
        if not (kills := pod.listed.oom_kills):
            continue
        container = pod.containers.get(pod.oom_container or "")
        message = f"{base.subject(pod, pod.oom_container)} was OOM-killed"
        message += "." if kills == 1 else f" {counted(kills, 'time')}."
        if container and container.memory_peak:
            message += f" It had been seen to use {size(container.memory_peak)}."
        advice = limits.memory_advice(container, node, killed=True)
        advice += " If its use keeps growing, look for a leak."
        during = pod.oom_during if node.covered else None
        lost = Trouble(node.seconds, node.seconds, 0, pod.oom_moment, during=during)
        shown = plots.memory(pod, container, node) if container else None
        yield CHECK.about(pod, lost, message, advice, container=pod.oom_container, plots=shown)


CHECK = base.Check(
    "OomKill",
    (Data.CGROUPS, Data.KILLS),
    "A process of a pod was OOM-killed. Processes that are killed together count once.",
    _find,
)
