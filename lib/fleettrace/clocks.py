"""The kernel's clocks under Perfetto's ids, and how two machines' clocks are compared."""

import time
from typing import NamedTuple

BOOTTIME = 6

_STALE_NS = 20 * 10**9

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


class Reading(NamedTuple):
    """A relay's clocks as it sent a message, and the host's as that arrived."""

    remote: Snapshot
    host: Snapshot


class Exchange(NamedTuple):
    """Two readings with one reply between them. Offsets are remote minus host, in nanoseconds."""

    ping: Reading
    update: Reading
    given_error: int = 0
    """How far off the remote readings were already."""

    def offset(self, clock: int = BOOTTIME) -> int:
        """What Trace Processor will make of it: the mean of the two round trips' midpoints."""
        remote1, host1, remote2, host2 = self._times(clock)
        return ((remote1 + remote2) // 2 - host1 + remote2 - (host1 + host2) // 2) // 2

    @property
    def error(self) -> int:
        """How far off that can be, given only that no message arrived before it was sent."""
        remote1, host1, remote2, host2 = self._times(BOOTTIME)
        lowest, highest = max(remote1 - host1, remote2 - host2), remote2 - host1
        return max(abs(self.offset() - lowest), abs(highest - self.offset())) + self.given_error

    def remote_clocks(self, host: Snapshot) -> Snapshot:
        """What the remote clocks read when the host's read so."""
        shared = host.keys() & self.ping.remote.keys() & self.update.remote.keys()
        return {clock: max(host[clock] + self.offset(clock), 0) for clock in shared}

    def beats(self, other: "Exchange | None") -> bool:
        """The less delayed is better, unless it is old enough for the clocks to have drifted."""
        return (
            other is None
            or self.error <= other.error
            or self.ping.host[BOOTTIME] - other.ping.host[BOOTTIME] > _STALE_NS
        )

    def _times(self, clock: int) -> tuple[int, int, int, int]:
        (remote1, host1), (remote2, host2) = self.ping, self.update
        return remote1[clock], host1[clock], remote2[clock], host2[clock]
