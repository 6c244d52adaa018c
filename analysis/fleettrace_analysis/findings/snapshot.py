"""Puts a snapshot's findings in order, and says when each happened. It needs no compiled code."""

from dataclasses import dataclass

from fleettrace.summary import Finding, Period, Subject
from fleettrace_analysis.evidence import SECOND

_EQUALLY_NEAR = 10 * SECOND
_AT_THE_TRIGGER = 2 * SECOND


@dataclass(frozen=True)
class Snapshot:
    trigger_ns: int
    subject: Subject | None

    def rank(self, it: Finding) -> tuple[float, ...]:
        """The subject's findings come first, and of those the nearest before the trigger."""
        if not (self.subject and self.subject.suffered(it)):
            return (2,)
        if not it.during or it.during.start_ns > self.trigger_ns:
            return (1,)
        return 0, max(self.trigger_ns - it.during.end_ns, 0) // _EQUALLY_NEAR

    def is_the_pods(self, it: Finding) -> bool:
        return bool(self.subject and self.subject.pod == f"{it.namespace}/{it.pod}")

    def date(self, it: Finding) -> None:
        """The time leads the message, since a status cuts long ones short."""
        if it.during:
            it.message = f"{self.when(it.during)}: {it.message}"
        if it.during and it.group:
            it.group.message = f"{self.when(it.during)}: {it.group.message}"

    def when(self, it: Period) -> str:
        first, last = self.trigger_ns - it.start_ns, self.trigger_ns - it.end_ns
        if first < 0:
            return "After the trigger"
        if last < _AT_THE_TRIGGER:
            return f"In the last {_seconds(first)} before the trigger"
        if first - last < _AT_THE_TRIGGER:
            return f"About {_seconds(last)} before the trigger"
        return f"Between {_seconds(first)} and {_seconds(last)} before the trigger"


def _seconds(length: int) -> str:
    return f"{max(length / SECOND, 1):,.0f} s"
