"""Names the kinds of finding, and the causes on a call's path, in plain words."""

from fleettrace.summary import Kind

_TITLES: dict[str, str] = {
    Kind.CPU_THROTTLED: "CPU throttling",
    Kind.NOISY_NEIGHBOR: "Noisy neighbour",
    Kind.NODE_SATURATED: "Saturated node",
    Kind.DISK_WAIT: "Waiting for disk",
    Kind.MEMORY_PRESSURE: "Memory pressure",
    Kind.OOM_KILL: "OOM kill",
    Kind.RETRANSMITS: "TCP retransmits",
    "CpuSteal": "Stolen CPU time",
    "KernelWait": "Blocked in the kernel",
    "SelfContention": "Contention within a pod",
    "BlockedWrite": "Blocked write",
    "CpuBound": "Long computation",
    "DelayedAck": "Delayed ACK",
    "GcPause": "GC pause",
    "ListenOverflow": "Full listen queue",
    "LockWait": "Waiting for a lock",
    "PacketDrops": "Dropped packets",
    "SlowDns": "Slow DNS",
    "SlowPeer": "Slow peer",
    "TimerWait": "Sleep or timeout",
    "UnevenLoad": "Uneven load",
    "WorkersBusy": "Busy workers",
    # These are only steps of a path.
    "Call": "Waiting for a call",
    "Client": "Waiting for its client",
    "Disk": "Blocked",
    "Handover": "Waiting for another thread",
    "Waiting": "Waiting for a CPU",
}


def title(kind: str) -> str:
    """Any other kind is shown by its name."""
    return _TITLES.get(kind, kind)
