"""A pod was in uninterruptible sleep, and not for one of the node's disks."""

from collections.abc import Iterator

from fleettrace.summary import Cause, Finding
from fleettrace_analysis.evidence import NO_TROUBLE, Data, Node
from fleettrace_analysis.findings import base, blocking


def _find(node: Node) -> Iterator[Finding]:
    for pod in node.pods.values():
        unexplained = pod.blocked if blocking.was_for_disk(pod, node) is False else NO_TROUBLE
        lost = unexplained + pod.held
        described = blocking.describe(pod, node, lost, "was blocked in the kernel")
        if not described or blocking.is_behind_a_disk(pod, node) or blocking.rereading(pod, node):
            continue
        message, part = described
        if blocking.is_stuck(lost, node):
            advice = (
                "Look for a mount or a device that hangs. /proc/PID/stack of thread "
                f"{lost.worst and lost.worst.tid} on {node.listed.name} shows what it waits for."
            )
        elif pod.held.wall >= unexplained.wall:
            message += " Other threads ended these waits."
            advice = (
                "Look for a kernel lock that its threads share, such as that of a file or of their "
                "memory map, for a FUSE mount, or for a wait until a new process has started."
            )
        else:
            message += " The node's block devices do not account for that."
            advice = "Look at its network mounts, and at /proc/PID/stack of a blocked thread."
        yield CHECK.about(pod, part.reported, message, advice)


CHECK = base.Check(
    "KernelWait",
    (Data.SCHEDULE,),
    f"A pod was in uninterruptible sleep, and not for a disk, {blocking.RULE}.",
    _find,
    Cause.DISK,
)
