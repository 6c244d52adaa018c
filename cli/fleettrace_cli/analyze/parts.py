"""Puts the summary of an excerpt in relation to the trace that it was cut from."""

from fleettrace.summary import Limitation, Summary
from fleettrace_cli.excerpts import Excerpt

_SHORTEST = 1.0
"""The seconds in which a cgroup's counters are sure to have been read several times."""
_TOO_SHORT = Limitation(
    reason="TooShort",
    message=f"A span of less than {_SHORTEST:g} s is not judged, since counters are read too "
    "seldom to tell throttling from other waits in it. Choose a longer span, or use `open`.",
)


def placed(summary: Summary, excerpt: Excerpt) -> Summary:
    """Count its times from the start of the whole trace, as --start and --end do."""
    offset = summary.offset_seconds = round((summary.start_ns - excerpt.origin_ns) / 1e9, 6)
    moments = {id(it.worst): it.worst for it in summary.findings if it.worst}
    for timed in (moments.values(), summary.requests, summary.triggers):
        for it in timed:
            it.offset_seconds = round(it.offset_seconds + offset, 6)
    if excerpt.limits_time and excerpt.end_ns - excerpt.start_ns < _SHORTEST * 1e9:
        summary.unchecked = [*summary.checked, *summary.not_checked]
        summary.findings, summary.checked = [], []
        summary.limitations.insert(0, _TOO_SHORT)
    return summary
