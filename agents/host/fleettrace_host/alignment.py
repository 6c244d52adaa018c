"""How one session places a machine's times, and how far off that can be.

Trace Processor knows offsets and no rates. So drift is corrected in steps, and since a step can
swap two events that lie closer than it, only when a measurement proves the offset wrong.
"""

from fleettrace import clocks
from fleettrace.clocks import Sync

_SMALLEST_STEP_NS = 100_000


class Alignment:
    def __init__(self, first: Sync) -> None:
        self.first = self.current = self._newest = first
        self.steps = 0
        self._worst = first.error

    @property
    def drift(self) -> int:
        return self._newest.offset - self.first.offset

    def note(self, sync: Sync) -> None:
        """Data between two measurements is placed by the offset before or after either."""
        self._worst = max(self._worst, _distance(self.current, sync))
        if abs(sync.offset - self.current.offset) > max(sync.error, _SMALLEST_STEP_NS):
            self._worst = max(self._worst, _distance(sync, self._newest))
            self.current = sync
            self.steps += 1
        self._newest = sync

    def error(self, until: int) -> int:
        """For all data up to that time, on the host's boot clock."""
        unmeasured = clocks.possible_drift(max(until - self._newest.time, 0))
        return max(self._worst, _distance(self.current, self._newest) + unmeasured)


def _distance(used: Sync, measured: Sync) -> int:
    return abs(measured.offset - used.offset) + measured.error
