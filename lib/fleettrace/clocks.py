"""The kernel's clocks under Perfetto's ids, and how two machines' clocks are compared."""

import time
from typing import NamedTuple, Self

BOOTTIME = 6

_FASTEST_DRIFT = 500e-6
"""Between two boot clocks. It is the most that the kernel lets NTP change a clock's rate."""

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


def possible_drift(elapsed: int) -> int:
    return int(abs(elapsed) * _FASTEST_DRIFT)


class Bounds(NamedTuple):
    """Where a remote boot clock minus this one lies, as no message arrives before it is sent."""

    low: int
    high: int

    @property
    def offset(self) -> int:
        return (self.low + self.high) // 2

    @property
    def error(self) -> int:
        """Bounds can cross, if the clocks drift while they are found."""
        return abs(self.high - self.low) // 2 + 1

    def moved(self, by: int, error: int) -> "Bounds":
        return Bounds(self.offset + by - self.error - error, self.offset + by + self.error + error)


class Sync(NamedTuple):
    """What two machines' clocks read at one moment, give or take `error` nanoseconds."""

    host: Snapshot
    remote: Snapshot
    error: int

    @classmethod
    def of(cls, bounds: Bounds, remote: Snapshot, host: Snapshot) -> Self:
        """`remote` may be from another moment. It tells how that machine's clocks stand."""
        shift = host[BOOTTIME] + bounds.offset - remote[BOOTTIME]
        shared = host.keys() & remote.keys()
        return cls(host, {it: max(remote[it] + shift, 0) for it in shared}, bounds.error)

    @property
    def time(self) -> int:
        return self.host[BOOTTIME]

    @property
    def offset(self) -> int:
        return self.remote[BOOTTIME] - self.host[BOOTTIME]

    def bounds_at(self, time: int) -> Bounds:
        return Bounds(-self.error, self.error).moved(self.offset, possible_drift(time - self.time))

    def after(self, earlier: "Sync | None") -> "Sync":
        """Narrowed by what is known already, since a busy link measures badly."""
        if earlier is None:
            return self
        new, old = self.bounds_at(self.time), earlier.bounds_at(self.time)
        both = Bounds(max(new.low, old.low), min(new.high, old.high))
        return Sync.of(both, self.remote, self.host) if both.low <= both.high else self
