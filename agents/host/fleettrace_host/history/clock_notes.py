"""The clock measurements that stay with a node's history, so that any host can align it.

Each is against the clock of the host that made it. An earlier host's clock is gone with that host,
but a node's clock ran on through the takeover, and so ties the two together. That tie is made once,
and holds for every node, so the nodes stay as exactly aligned with each other as they were.
"""

import itertools
import math
import secrets
from collections.abc import Sequence

from fleettrace_common.timing import clocks
from fleettrace_common.timing.clocks import BOOTTIME, Sync
from fleettrace_common.wire.history_pb2 import ClockNote
from fleettrace_host.machines import trace_clock
from fleettrace_host.machines.clock_alignment import ClockAlignment

_MOST_HOSTS = 1024
_LATEST = 1 << 61
_SECOND = 10**9


class ClockNotes:
    def __init__(self, *, has_peers: bool) -> None:
        self._has_peers = has_peers
        self._host = secrets.randbits(64)
        self._shifts = {self._host: (0, 0)}
        """What to add to each host's times, and the error that this adds between hosts."""

    def note(self, measured: Sync) -> bytes:
        sync = trace_clock.convert(measured)
        return ClockNote(
            host=self._host,
            time=sync.time,
            remote=sync.remote,
            reading=sync.reading,
            error=sync.error,
            rate=sync.rate,
            rate_error=sync.rate_error,
        ).SerializeToString()

    def alignment(self, serialized: Sequence[bytes]) -> ClockAlignment:
        """Raises DecodeError."""
        notes = [it for it in map(ClockNote.FromString, serialized) if _is_possible(it)]
        for earlier, later in reversed(list(itertools.pairwise(notes))):
            is_new = earlier.host not in self._shifts and later.host in self._shifts
            if is_new and len(self._shifts) < _MOST_HOSTS:
                self._shifts[earlier.host] = self._tie(earlier, later)
        alignment, now = ClockAlignment(trace_clock.now), trace_clock.snapshot()
        for it in (it for it in notes if it.host in self._shifts):
            shift, error = self._shifts[it.host]
            if not 0 <= (age := now[BOOTTIME] - it.time - shift) + _SECOND <= now[BOOTTIME]:
                continue
            host = {clock: max(value - age, 0) for clock, value in now.items()}
            remote, reading = dict(it.remote), dict(it.reading) or None
            sync = Sync(host, remote, it.error + error, it.rate, it.rate_error, reading)
            alignment.add_measurement(sync)
        return alignment

    def _tie(self, earlier: ClockNote, later: ClockNote) -> tuple[int, int]:
        passed = round((later.remote[BOOTTIME] - earlier.remote[BOOTTIME]) / (1 + earlier.rate))
        step, error = later.time - earlier.time - passed, earlier.error + later.error
        shift, before = self._shifts[later.host]
        if abs(step) <= error + clocks.possible_drift(passed):
            return shift, before  # Both hosts had the same clock.
        # Each of several hosts makes the tie with a node of its own.
        error += int(abs(passed) * earlier.rate_error)
        return shift + step, before + error * self._has_peers


def _is_possible(note: ClockNote) -> bool:
    """A note has been on its node, which is trusted with no more than its own times."""
    times = (note.time, note.error, *note.remote.values(), *note.reading.values())
    return (
        BOOTTIME in note.remote
        and (BOOTTIME in note.reading or not note.reading)
        and all(0 <= it < _LATEST for it in times)
        and math.isfinite(note.rate + note.rate_error)
        and max(abs(note.rate), abs(note.rate_error)) < 1
    )
