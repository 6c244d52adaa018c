"""The rules by which a flight recorder's slot gets a new host. next_step.py applies them.

The slot's count of takeovers says which pod is its host. The driver deletes the earlier ones.
"""

import itertools
from dataclasses import replace
from datetime import datetime, timedelta

from fleettrace.api import scalars
from fleettrace.api.status import (
    HANDOVER,
    MAX_GAPS,
    MAX_PROBLEMS,
    Analysis,
    AnalysisState,
    Gap,
    Phase,
    Problem,
    Recorder,
)
from fleettrace.report import Progress
from fleettrace_common.plan.takeover import LOST_SNAPSHOTS
from fleettrace_common.results import gaps
from fleettrace_common.stores.folders import REPORT
from fleettrace_operator.session.slot import RENEWING, REPLACING, Seen, Slot
from fleettrace_operator.state.host import HostPod

BACKING_OFF = "HostBackOff"

_FIRST_RETRY, _LONGEST_RETRY = timedelta(seconds=3), timedelta(minutes=1)
_SHORTEST_LIFE = timedelta(seconds=10)
"""Hosts that keep failing come this far apart at first, and then twice as far each time."""
_LONGEST_BACKOFF = timedelta(minutes=5)
_GOOD_LIFE = timedelta(minutes=10)
"""The end of a host that has recorded for this long is no repeat of an earlier one."""
_GOOD_LIVES = {"HostTerminated": timedelta(minutes=1)}
"""An upgrade of the nodes can evict a healthy host every few minutes."""
_SHORTEST_REST = timedelta(seconds=5)
"""A session with less time left gets no new host."""
_ENDS = {
    "Terminated": ("HostTerminated", "the host pod was evicted or deleted"),
    "HostKilled": ("HostKilled", "the host was killed"),
    "Duration": (gaps.RENEWED, "the host's time was up"),
}


def begin(slot: Slot, seen: Seen) -> Slot:
    """Make the slot replaceable, once a flight recorder's first host has begun to record."""
    job, start = seen.host and seen.host.job, seen.progress and seen.progress.start_time
    if slot.recorder or not (job and job.recorder and start):
        return slot
    until = None if job.is_endless else start + timedelta(milliseconds=job.config.duration_ms)
    return replace(slot, recorder=Recorder(until=until))


def goes_on(slot: Slot, seen: Seen, now: datetime) -> bool:
    """Whether the slot is to get another host when its present one ends."""
    if not (slot.recorder and slot.is_replaceable):
        return False
    host, said, until = seen.host, seen.progress or Progress(), slot.recorder.until
    is_endless = not until and (not host or host.job.is_endless)
    return not (
        seen.stop
        or (host and (host.is_last or host.job.is_stopped_by([*slot.triggers, *said.triggers])))
        or (until and now > until - _SHORTEST_REST)
        or said.end_reason in ("Stopped", "Triggered")
        or (said.end_reason == "Duration" and not is_endless)
    )


def backing_off(slot: Slot, host: HostPod | None, why: str, now: datetime) -> Slot | None:
    """The slot as it waits in its gap for the next host's turn, or None if that has come.

    `host` is one that has failed to take over. The turn follows from its pod and from the gaps
    alone, so a new operator keeps to it.
    """
    gap, count = slot.open_gap, _ends_in_a_row(slot)
    assert gap
    if host:  # To wait for as long as the gap had lasted doubles the wait each time.
        since, delay = host.created, max(host.created - gap.start_time, _SHORTEST_LIFE)
        trouble = "a new host has failed to take over"
    else:
        since, delay = gap.start_time, _SHORTEST_LIFE * 2 ** (count - 2)
        trouble = f"{count} hosts in a row have ended early"
    turn = since + min(delay, _LONGEST_BACKOFF)
    if now >= turn or not (host or count > 1):
        return None
    message = f"{trouble}, so the next one waits until {turn:%Y-%m-%dT%H:%M:%SZ}: {why}"
    slot = between_hosts(slot, BACKING_OFF, message, now)
    return slot.with_problem(Problem(reason=BACKING_OFF, message=message))


def _ends_in_a_row(slot: Slot) -> int:
    """How many of the newest gaps have only short recordings between them, and no renewal."""
    assert slot.recorder
    count = 1
    for later, earlier in itertools.pairwise(reversed(slot.recorder.gaps)):
        life = later.start_time - (earlier.end_time or later.start_time)
        is_renewal = gaps.RENEWED in (earlier.reason, later.reason)
        if is_renewal or life >= _GOOD_LIVES.get(later.reason, _GOOD_LIFE):
            break
        count += 1
    return count


def is_due(host: HostPod | None, now: datetime) -> bool:
    """Whether an endless recorder's host is old enough to be renewed."""
    if not (host and host.job.is_endless):
        return False
    return now >= host.created + timedelta(seconds=scalars.seconds(host.job.timeouts.host_renewal))


def why_ended(slot: Slot, seen: Seen, now: datetime) -> Problem | None:
    """Why the host has ended by its own account, or is overdue in taking over."""
    host, said = seen.host, seen.progress
    if not said:
        return _why_overdue(host, now) if host and not host.gone and slot.open_gap else None
    if not said.phase.finished:
        return None
    if said.phase is Phase.FAILED or said.end_reason not in _ENDS:
        reason = said.reason if said.phase is Phase.FAILED else said.end_reason
        return Problem(reason=reason or said.reason, message=said.message)
    reason, message = _ENDS[said.end_reason]
    if said.end_reason == "Terminated" and is_due(host, said.end_time or now):
        reason, message = gaps.RENEWED, "the host was renewed"
    return Problem(reason=reason, message=message)


def _why_overdue(host: HostPod, now: datetime) -> Problem | None:
    node_start = timedelta(seconds=scalars.seconds(host.job.timeouts.node_start))
    if now < host.start_deadline + node_start * host.running:
        return None
    why = f"it did not start: {host.trouble.message}" if host.trouble else "it does not answer"
    return Problem(reason="HostNotStarted", message=why)


def give_up_host(slot: Slot, said: Progress | None, end: Problem, now: datetime) -> Slot:
    """Keep what the host has stored, and make room for the next one."""
    reason, why = REPLACING, f"the last one failed: {end.message}"
    if not slot.open_gap:
        reason, why = RENEWING if end.reason == gaps.RENEWED else REPLACING, end.message
        slot = _open_gap(slot, said or Progress(), end, now)
    slot = replace(slot.with_recorder(takeovers=slot.takeovers + 1), pod=None)
    return between_hosts(slot, reason, f"starting a new host pod, as {why}", now)


def _open_gap(old: Slot, said: Progress, end: Problem, now: datetime) -> Slot:
    assert old.recorder
    snapshots = [it for it in said.artifacts if it.trigger]
    if said.abridged or not snapshots:  # A result that only Kubernetes gave lists none.
        snapshots = list(old.artifacts)
    as_snapshot = {"trigger": HANDOVER, "time": now}
    snapshots += [it.model_copy(update=as_snapshot) for it in said.artifacts if not it.trigger]
    analysis = old.analysis
    if analysis and analysis.state is AnalysisState.RUNNING:
        which = {"snapshot": analysis.snapshot}
        analysis = Analysis.unavailable("its host has ended").model_copy(update=which)
    signs_of_life = [
        *(it.last_time for it in old.triggers),
        *(it.end_time for it in old.recorder.gaps),
        old.start_time,
    ]
    start = said.end_time or old.last_heard or max(filter(None, signs_of_life), default=now)
    gap = Gap(start_time=start, reason=end.reason, message=end.message, kept=old.keeps or None)
    slot = old.with_artifacts(snapshots, None)
    return replace(
        slot.with_recorder(gaps=[*old.recorder.gaps, gap][-MAX_GAPS:]),
        analysis=analysis,
        triggers=said.triggers or old.triggers,
        problems=[] if end.reason == gaps.RENEWED else said.problems or old.problems,
    )


def close_gap(slot: Slot, time: datetime) -> Slot:
    assert slot.recorder
    return slot.with_recorder(gaps=gaps.closed(slot.recorder.gaps, time))


def between_hosts(slot: Slot, reason: str, message: str, now: datetime) -> Slot:
    slot = replace(_with_lasting_problems(slot, now), recorded=0, report_url=None)
    return slot.entered(Phase.STARTING, reason, message)


def postponed(slot: Slot, cause: str, now: datetime) -> Slot:
    """The next host pod cannot be made. Each try lists all nodes, so the tries become rarer."""
    assert slot.open_gap
    delay = min(max((now - slot.open_gap.start_time) / 10, _FIRST_RETRY), _LONGEST_RETRY)
    slot = between_hosts(slot, REPLACING, f"no new host can take over yet: {cause}", now)
    return replace(slot, retry_at=now + delay)


def finish(slot: Slot, now: datetime) -> Slot:
    """End a slot during a gap. If its last host stored its ring, that is the trace."""
    gap = slot.open_gap
    assert gap
    slot = _with_lasting_problems(close_gap(slot, now), now)
    message = f"it ended while it had no host, as {gap.message}"
    last = slot.artifacts[-1] if slot.artifacts else None
    if not (last and last.trigger == HANDOVER and last.time and last.time >= gap.start_time):
        return slot.entered(Phase.FAILED, gap.reason, message)
    trace = last.model_copy(update=dict.fromkeys(("trigger", "time")))
    slot = slot.with_artifacts([trace, *slot.artifacts[:-1]], None)
    slot = replace(slot, report_url=f"{last.url.rpartition('/')[0]}/{REPORT}")
    return slot.entered(Phase.SUCCEEDED, "Uploaded", message)


def _with_lasting_problems(slot: Slot, now: datetime) -> Slot:
    """Of a host's problems, only its lost snapshots outlast it. The gaps join them."""
    assert slot.recorder
    lasting = [it for it in slot.problems if it.reason in LOST_SNAPSHOTS]
    problems = [*gaps.problems(slot.recorder, now), *lasting]
    return replace(slot, problems=problems[:MAX_PROBLEMS], unlisted_problems=0)
