"""The kernel's clocks under Perfetto's ids."""

import time

BOOTTIME = 6

# The coarse clocks have no name in `time`; 5 and 6 are their Linux ids.
_KERNEL_CLOCKS = {
    BOOTTIME: time.CLOCK_BOOTTIME,
    1: time.CLOCK_REALTIME,
    3: time.CLOCK_MONOTONIC,
    5: time.CLOCK_MONOTONIC_RAW,
    2: 5,
    4: 6,
}

Snapshot = dict[int, int]
"""Nanoseconds by clock id."""


def now() -> int:
    """Nanoseconds on the boot clock, which is the clock of a trace."""
    return time.clock_gettime_ns(time.CLOCK_BOOTTIME)


def snapshot() -> Snapshot:
    return {ours: time.clock_gettime_ns(theirs) for ours, theirs in _KERNEL_CLOCKS.items()}
