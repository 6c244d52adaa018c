"""Makes the rows of `pods` and `findings`, from the models of a summary."""

from fleettrace.summary import Finding, Pod

_LARGEST = (1 << 63) - 1


def pod_row(it: Pod) -> tuple[object, ...]:
    return (
        *(it.node, it.namespace, it.pod, it.workload, it.own),
        *(it.running_seconds, it.throttled_seconds, it.waiting_seconds, it.disk_seconds),
        *(it.cpu_limit, _fitting(it.memory_peak_bytes), it.memory_stall_seconds),
        *(it.oom_kills, it.retransmits),
    )


def finding_row(rank: int, it: Finding) -> tuple[object, ...]:
    worst: tuple[object, ...] = (None, None, None)
    if it.worst:
        worst = _fitting(it.worst.start_ns), it.worst.offset_seconds, _fitting(it.worst.end_ns)
    return (
        *(it.node, it.namespace, it.pod, it.workload, it.container),
        *(rank, it.kind, it.own, it.culprit, it.seconds, it.wall_seconds),
        *(_fitting(it.delayed_calls), it.delay_seconds, *worst, it.message, it.advice),
    )


def _fitting(number: int | None) -> int | None:
    """Only a damaged trace has a number that does not fit a column."""
    return number if number is None or abs(number) <= _LARGEST else None
