"""Puts a machine's times on the trace's clock."""

from typing import NamedTuple, Self

from fleettrace_analysis.evidence import SECOND
from fleettrace_analysis.survey.machine import Machine

_FARTHEST = 1 << 61
"""A damaged trace can span centuries. Within this, no sum with one of its times overflows."""


class Clock(NamedTuple):
    shift: int
    """What to add to a time to get the trace's clock."""
    origin: int
    """The start of the trace, on this clock."""

    def of(self, machine: Machine) -> Self:
        """Given the host's clock, return a machine's."""
        ahead = machine.from_host_time(0)
        return self.within_limits(self.shift - ahead, self.origin + ahead)

    @classmethod
    def within_limits(cls, shift: int, origin: int) -> Self:
        return cls(*(min(max(it, -_FARTHEST), _FARTHEST) for it in (shift, origin)))

    def columns(self, time: int) -> tuple[int, float]:
        """Return a time as the tables have it: in nanoseconds, and as an offset in seconds."""
        return time + self.shift, (time - self.origin) / SECOND
