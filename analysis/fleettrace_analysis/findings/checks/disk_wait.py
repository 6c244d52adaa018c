"""A pod waited for a disk."""

from collections.abc import Iterator

from fleettrace.summary import Cause, Finding
from fleettrace_analysis.evidence import Data, Node, Pod
from fleettrace_analysis.findings import base, blocking, scoped
from fleettrace_analysis.findings.parts import Part
from fleettrace_analysis.findings.wording import size
from fleettrace_common.sources import scoping


def _find(node: Node) -> Iterator[Finding]:
    for pod in node.pods.values():
        lost, is_sure = pod.for_devices, blocking.was_for_disk(pod, node)
        if blocking.is_behind_a_disk(pod, node):
            lost += pod.held
        verb = "waited for disk" if is_sure else "was blocked, probably on a disk,"
        described = blocking.describe(pod, node, lost, verb)
        if described and is_sure is not False and not blocking.rereading(pod, node):
            message, part = described
            more, advice, culprit = _whose(pod, node, part)
            if any(it.is_at_memory_limit and it.refaults is None for it in pod.containers.values()):
                advice = f"It is at its memory limit, so first try a higher one. {advice}"
            yield CHECK.about(pod, part.reported, message + more, advice, culprit=culprit)


def _whose(pod: Pod, node: Node, part: Part) -> tuple[str, str, str | None]:
    """Return who used the disks as a sentence, the advice, and the culprit."""
    if part.steps and node.disk_users:  # Those are known only for the whole recording.
        return "", "Check its volume's latency, and who used the node's disks then.", None
    own = node.disk_users.get(pod.listed.name, 0)
    others = [it for it in node.disk_users.largest(3) if it[0] not in ("", pod.listed.name)]
    if others and others[0][1] >= max(2 * own, sum(node.disk_users.values()) / 2):
        name, amount = others[0]
        sentence = f" Meanwhile {name} sent {size(amount)} to and from the node's disks."
        if name in node.pods:
            return sentence, f"Move {name} to another disk or node, or slow its I/O.", name
        if scoping.is_hidden(name):
            return sentence, f"{scoped.ASK}, or give the pod a volume on another disk.", name
        return sentence, "That is the node's own I/O. Give the pod a volume on another disk.", None
    if own:
        advice = "Give it a faster volume, or make it sync less often and in larger pieces."
        return f" It sent {size(own)} to and from the node's disks itself.", advice, None
    if node.disks_were_used is not None:
        return (
            "",
            "It sent nothing to the node's disks itself, so look at its network volumes.",
            None,
        )
    advice = "Check its volume's latency. Record with the `disk` preset to see who uses the disks."
    return "", advice, None


CHECK = base.Check(
    "DiskWait",
    (Data.SCHEDULE, Data.POD_IO_PRESSURE),
    f"A pod waited for a disk {blocking.RULE}. The `disk` preset adds the culprit.",
    _find,
    Cause.DISK,
)
