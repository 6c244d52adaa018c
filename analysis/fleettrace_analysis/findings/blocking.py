"""Says what a pod's uninterruptible sleep was for: a disk, a lack of memory, or something else."""

from fleettrace_analysis.evidence import SECOND, Container, Data, Node, Pod, Trouble
from fleettrace_analysis.findings import base
from fleettrace_analysis.findings.parts import Part, parts
from fleettrace_analysis.findings.wording import duration, percent

OF_RECORDING, OF_ACTIVE, PEAK = 0.1, 0.25, 2.5
RULE = (
    f"for {OF_ACTIVE:.0%} of the time it was active and {OF_RECORDING:.0%} of the recording, or "
    f"in a burst of {PEAK} s, or in one wait that lasted throughout"
)

_SEEN_BY_THE_NODE = 0.1
_FEWEST_REFAULTS = 100
_STUCK, _SHORTEST_STUCK = 0.9, 2.0


def is_stuck(lost: Trouble, node: Node) -> bool:
    """Whether one thread was blocked for nearly all of the recording."""
    worst = lost.worst
    length = (worst.end_ns - worst.start_ns) / SECOND if worst and worst.tid else 0
    return length >= max(_STUCK * node.seconds, _SHORTEST_STUCK)


def describe(pod: Pod, node: Node, lost: Trouble, verb: str) -> tuple[str, Part] | None:
    """Return a finding's first sentences and their part, or None if the loss is too small."""
    each = parts(lost, node, can_divide=bool(pod.wanted_by_step))
    if is_stuck(lost, node):
        return (
            f"{pod.listed.name} {verb} for {duration(lost.wall)}. One of its threads did not come "
            "out of that wait once."
        ), each[0]
    for part in each:
        it = part.lost
        blocked = part.of(pod.listed.disk_seconds, (pod.for_devices + pod.held).seconds_by_step)
        active = part.of(pod.wanted, pod.wanted_by_step) + max(it.seconds, blocked)
        throughout = it.seconds >= OF_ACTIVE * active
        if (throughout or base.is_a_burst(it, PEAK)) and part.lasted(OF_RECORDING, PEAK):
            return (
                f"{pod.listed.name} {verb} for {percent(it.seconds, active)} of the time it was "
                f"active{part.within} ({base.amount(it)})."
                f"{'' if throughout else base.in_worst_period(it)}"
            ), part
    return None


def was_for_disk(pod: Pod, node: Node) -> bool | None:
    """Whether a working disk can account for `for_devices`. None if the trace does not say."""
    least = _SEEN_BY_THE_NODE * pod.for_devices.wall
    if pod.io_stalls.wall > least:
        return True
    if node.disks_were_used is False or is_stuck(pod.blocked, node):
        return False
    if node.disk_users.get(pod.listed.name):
        return True
    return node.disks_were_used if node.io_stalls is None else node.io_stalls > least


def is_behind_a_disk(pod: Pod, node: Node) -> bool:
    """Whoever holds a lock while it waits for a disk makes others wait for that disk too."""
    return pod.for_devices.seconds >= pod.held.wall / 2 and was_for_disk(pod, node) is not False


def rereading(pod: Pod, node: Node) -> Container | None:
    """Return the container, if any, that waits for pages that it had no room to keep."""
    if is_stuck(pod.blocked, node) or pod.for_devices.seconds < pod.held.wall / 2:
        return None
    half = (pod.for_devices + pod.held).wall / 2
    for it in pod.containers.values():
        if Data.POD_MEMORY_PRESSURE in node.has:
            is_rereading = it.memory_stalls.wall > half
        elif it.refaults is None:
            is_rereading = it.is_at_memory_limit and node.memory_stalls.wall > half
        else:
            are_many = it.refaults >= max(_FEWEST_REFAULTS, pod.blocks / 2)
            is_rereading = it.is_at_memory_limit and are_many
        if is_rereading:
            return it
    return None
