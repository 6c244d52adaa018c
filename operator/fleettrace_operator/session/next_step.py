"""What to do next for one slot. This is a pure function of the slot and of what is seen now.

Phase      Seen                                   Next
Pending    too many sessions run                  wait
Pending    it has its turn                        Starting, which freezes the spec
Starting   no host pod                            create it
Starting   the host pod does not run              wait, then Failed with the pod's trouble
any        the host answers                       the host's own phase
any        the host has ended with a result       Succeeded or Failed
any        the host is lost, or left no result    Uploading, with the reason Salvaging
Uploading  Salvaging                              what the store has: Succeeded or Failed
Failed     the host pod is still there            delete it

While a flight recorder goes on, its host's end leads to the next host instead:

Recording  an endless recorder's host is due      delete the pod, which then ends like any other
Recording  the host stores its ring, and ends     Starting
any        the host has ended, or is lost         Starting, with an open gap and no host pod
Starting   the next host fails before it records  the same gap, and no host pod
Starting   hosts keep ending or failing           wait, twice as long each time
Starting   the next host records                  Recording, with the gap closed
Starting   an open gap, and the session's end     the last ring that was stored is the trace
"""

import enum
from dataclasses import replace
from datetime import datetime, timedelta
from typing import NamedTuple

from fleettrace.api import scalars
from fleettrace.api.status import Phase, Problem
from fleettrace_common.results import cures
from fleettrace_operator.session import absent_nodes, takeover
from fleettrace_operator.session.slot import RENEWING, REPLACING, SALVAGING, Seen, Slot
from fleettrace_operator.state.host import HOST_FAILED, HostPod

_POLL_PERIODS = {Phase.STARTING: 0.2, Phase.RECORDING: 1.0, Phase.UPLOADING: 0.25}
_POLL = 0.25
_QUEUE_POLL = 0.5
_BACKOFF_POLL = 1.0
_STARTING = ("StartingHost", "starting the host pod")
_LAST_CHANCE = timedelta(seconds=30)
_SLOWEST_START = 20.0
"""The seconds that a host's process may need before it answers, on a busy node."""


class Action(enum.Enum):
    CREATE_HOST = enum.auto()
    STOP_HOST = enum.auto()
    SALVAGE = enum.auto()
    DELETE_HOST = enum.auto()


class Step(NamedTuple):
    slot: Slot
    action: Action | None = None
    recheck_after: float | None = None
    """The seconds after which to decide again, for what no change of an object will announce."""


def decide(slot: Slot, seen: Seen, now: datetime) -> Step:
    host, progress = seen.host, seen.progress
    slot = _noted(slot, seen, now)
    if slot.phase.finished:
        # A pod that has succeeded stays until its session has, for a new operator to read.
        is_useless = host and slot.failure and not (host.deleting or host.gone)
        return Step(slot, Action.DELETE_HOST if is_useless else None)
    if slot.reason == SALVAGING:
        return Step(slot, Action.SALVAGE)
    is_first_start = slot.phase is Phase.STARTING and not slot.takeovers
    if host and host.live and is_first_start and (why := absent_nodes.all_refused(host.job)):
        return Step(slot.failed("AgentRefused", why))
    if slot.open_gap and progress and progress.start_time:
        slot = takeover.close_gap(slot, progress.start_time)
    goes_on, loss = takeover.goes_on(slot, seen, now), _loss(slot, seen, now)
    if slot.open_gap and not goes_on:
        return Step(takeover.finish(slot, now))
    if not (host or slot.pod):
        return _without_host(slot, seen, now)
    if goes_on and (step := _towards_next_host(slot, seen, loss, now)):
        return step
    if loss:
        slot = replace(slot.with_problem(loss), report_url=None)
        message = f"salvaging the trace, as {loss.message}"
        return Step(slot.entered(Phase.UPLOADING, SALVAGING, message), recheck_after=_POLL)
    if progress:
        stop = Action.STOP_HOST if seen.stop and host and host.live else None
        period = _POLL_PERIODS.get(Phase.UPLOADING if stop else progress.phase)
        return Step(takeover.begin(slot.after(progress), seen), stop, period)
    assert host
    return _without_answer(slot, host, seen.stop, now)


def _noted(slot: Slot, seen: Seen, now: datetime) -> Slot:
    """The slot with its host pod, and with the times that later decisions count from."""
    host, idle = seen.host, slot.phase is not Phase.RECORDING
    slot = replace(slot, idle_since=slot.idle_since or now if idle else None)
    if not host:
        return slot
    is_silent = host.running and not seen.progress
    return replace(
        slot,
        pod=host.name,
        selected=len(host.job.nodes),
        last_heard=now if host.live and seen.progress else slot.last_heard,
        silent_since=slot.silent_since or now if is_silent else None,
    )


def _loss(slot: Slot, seen: Seen, now: datetime) -> Problem | None:
    """Why the host will store no trace, though it may have stored parts of one."""
    host, progress = seen.host, seen.progress
    if progress:
        failed = progress.reason in (HOST_FAILED, "UploadFailed")
        return Problem(reason=progress.reason, message=progress.message) if failed else None
    if host.gone if host else slot.pod:
        return Problem(reason="HostLost", message="the host pod is gone, and left no result")
    if host and host.is_on_lost_node(now):
        return Problem(reason="HostLost", message="the node of the host pod was lost")
    if host and now > host.deadline + _LAST_CHANCE:
        message = f"the host pod {host.name} does not answer, and its time is up"
        return Problem(reason="HostUnreachable", message=message)
    return None


def _without_host(slot: Slot, seen: Seen, now: datetime) -> Step:
    if seen.stop:
        return _stopped_before_start(slot)
    if slot.phase is Phase.PENDING and (message := seen.why_queued):
        return Step(slot.entered(Phase.PENDING, "Queued", message), recheck_after=_QUEUE_POLL)
    if slot.phase is Phase.PENDING:
        return Step(slot.entered(Phase.STARTING, *_STARTING))
    if gap := slot.open_gap:
        if waiting := takeover.backing_off(slot, None, gap.message, now):
            return Step(waiting, recheck_after=_BACKOFF_POLL)
        if slot.reason == takeover.BACKING_OFF:
            slot = takeover.between_hosts(slot, REPLACING, "starting a new host pod", now)
    if slot.retry_at and now < slot.retry_at:
        return Step(slot, recheck_after=(slot.retry_at - now).total_seconds())
    return Step(slot, Action.CREATE_HOST)


def _without_answer(slot: Slot, host: HostPod, stop: bool, now: datetime) -> Step:
    if slot.phase is not Phase.STARTING:
        return Step(slot, recheck_after=_POLL_PERIODS[slot.phase])
    if host.running or host.crash is not None:
        # One of several hosts is given up before the others would start without it.
        patience = max(scalars.seconds(host.job.timeouts.node_start), _SLOWEST_START)
        if slot.number and (now - (slot.silent_since or now)).total_seconds() > patience:
            return Step(slot.failed("HostUnreachable", f"the host pod {host.name} does not answer"))
        return Step(slot.entered(slot.phase, *_STARTING), recheck_after=_POLL_PERIODS[slot.phase])
    if stop:
        return _stopped_before_start(slot)
    reason, cause = host.trouble or _STARTING
    if now >= host.start_deadline or (host.trouble and host.trouble.hopeless):
        cause = (
            f"{reason}: {cause}" if host.trouble else f"see `kubectl get events` for {host.name}"
        )
        message = f"the host pod did not start: {cures.explained('host', cause)}"
        return Step(slot.failed("HostNotStarted", message))
    message = f"the host pod cannot start yet: {cause}" if host.trouble else cause
    wait = (host.start_deadline - now).total_seconds()
    return Step(slot.entered(Phase.STARTING, reason, message), recheck_after=wait)


def _stopped_before_start(slot: Slot) -> Step:
    return Step(slot.failed("StoppedBeforeStart", "it was stopped before any node recorded"))


def _towards_next_host(slot: Slot, seen: Seen, loss: Problem | None, now: datetime) -> Step | None:
    """Returns None while the present host simply records."""
    host, progress = seen.host, seen.progress
    end = takeover.why_ended(slot, seen, now) or loss
    if end:
        if (
            host
            and slot.open_gap
            and (waiting := takeover.backing_off(slot, host, end.message, now))
        ):
            return Step(waiting, recheck_after=_BACKOFF_POLL)
        return Step(takeover.give_up_host(slot, progress, end, now), recheck_after=_POLL)
    if slot.open_gap:
        reason, message = slot.reason, slot.message
        if progress:
            reason, message = progress.reason, progress.message
        elif host and host.trouble:
            reason = host.trouble.reason
            message = f"the new host pod cannot start: {host.trouble.message}"
        return Step(takeover.between_hosts(slot, reason, message, now), recheck_after=_POLL)
    is_due = takeover.is_due(host, now)
    if progress and progress.end_reason:
        reason = RENEWING if is_due else REPLACING
        message = "the host is ending, and another will take over"
        if progress.reason == "UploadRetrying":
            message += f"; {progress.message}"
        return Step(takeover.between_hosts(slot, reason, message, now), recheck_after=_POLL)
    if slot.phase is Phase.STARTING and not progress:
        return Step(slot, recheck_after=_POLL)
    # A host that ends now would give up the snapshots that wait for the store.
    if is_due and host and not host.deleting and progress and progress.reason == "Recording":
        return Step(slot, Action.DELETE_HOST, _POLL)
    return None
