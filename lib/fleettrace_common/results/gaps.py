"""Describes the times in which a flight recorder had no host."""

from collections.abc import Sequence
from datetime import datetime, timedelta

from fleettrace.api import scalars
from fleettrace.api.status import Gap, Problem, Recorder

RENEWED = "HostRenewed"
"""The reason of a gap that was planned."""

_USUAL_RENEWAL = timedelta(minutes=1)
_REMEMBERED = timedelta(days=1)
"""For how long a gap makes a recorder Degraded if it has no end, and so would otherwise stay so."""


def closed(gaps: Sequence[Gap], time: datetime) -> list[Gap]:
    """Return the gaps, with the one that is still open ending at this time."""
    return [
        it.model_copy(update={"end_time": it.end_time or max(time, it.start_time)}) for it in gaps
    ]


def problems(recorder: Recorder, now: datetime) -> list[Problem]:
    """Return a problem for each gap that was not a quick renewal, with the newest first."""
    return [
        Problem(reason="HostReplaced", message=describe(it))
        for it in reversed(recorder.gaps)
        if (it.reason != RENEWED or (it.end_time or now) - it.start_time > _USUAL_RENEWAL)
        and (recorder.until or now - (it.end_time or now) < _REMEMBERED)
    ]


def describe(gap: Gap) -> str:
    start = f"{gap.start_time:%Y-%m-%dT%H:%M:%SZ}"
    what = "only the nodes' own history" if gap.kept else "nothing"
    if not gap.end_time:
        return f"{what} is recorded since {start}, as {gap.message}"
    length = scalars.show_duration((gap.end_time - gap.start_time).total_seconds())
    return f"{what} was recorded for {length} from {start}, as {gap.message}"
