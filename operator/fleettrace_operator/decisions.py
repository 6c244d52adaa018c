"""What to do next about one session. This is a pure function of what can be seen now.

Phase      Seen                                  Next
Pending                                          Starting, which freezes the spec
Starting   no host pod yet                       create it, or Failed if the plan fails
Starting   host pod not running                  wait, then Failed with the pod's trouble
any        host pod running                      the host's own phase
any        host pod ended                        its result: Succeeded or Failed
any        host pod gone, or silent for too long Failed
finished   host pod still there                  delete it
finished   ttlAfterFinished has passed           delete the session
"""

import enum
from dataclasses import dataclass
from datetime import datetime, timedelta

from fleettrace.api.status import Phase, Status
from fleettrace.report import Progress
from fleettrace_operator import statuses
from fleettrace_operator.pods import HOST_FAILED, HostPod
from fleettrace_operator.sessions import Session

_POLL_PERIODS = {Phase.STARTING: 0.2, Phase.RECORDING: 1.0, Phase.UPLOADING: 1.0}
_LAST_CHANCE = timedelta(seconds=30)


class Action(enum.Enum):
    CREATE_HOST = enum.auto()
    STOP_HOST = enum.auto()
    DELETE_HOST = enum.auto()
    DELETE_SESSION = enum.auto()


@dataclass(frozen=True)
class Step:
    status: Status
    action: Action | None = None
    recheck_after: float | None = None
    """Seconds, for what no event will announce."""


def decide(
    session: Session, host: HostPod | None, progress: Progress | None, now: datetime
) -> Step:
    """`progress` is the host's result, or else its answer just now, if it gave one."""
    status = session.status

    def enter(phase: Phase, reason: str, message: str) -> Status:
        said = Progress(phase=phase, reason=reason, message=message)
        return statuses.after(session, said, host, now, from_host=False)

    if status.phase.finished:
        return _tidy(session, host, now)
    if host and progress:
        if progress.reason == HOST_FAILED:
            return Step(enter(Phase.FAILED, progress.reason, progress.message))
        stop = Action.STOP_HOST if session.stop and host.live else None
        return Step(
            statuses.after(session, progress, host, now), stop, _POLL_PERIODS.get(progress.phase)
        )
    if host.gone if host else status.host_pod:
        return Step(enter(Phase.FAILED, "HostLost", "the host pod is gone, and left no result"))
    if session.stop and not (host and host.running):
        return Step(
            enter(Phase.FAILED, "StoppedBeforeStart", "it was stopped before any node recorded")
        )
    if status.phase is Phase.PENDING:
        return Step(enter(Phase.STARTING, "StartingHost", "starting the host pod"))
    if host is None:
        return Step(status, Action.CREATE_HOST)
    if host.running or status.phase is not Phase.STARTING:
        if now > host.deadline + _LAST_CHANCE:
            message = f"the host pod {host.name} does not answer, and its time is up"
            return Step(enter(Phase.FAILED, "HostUnreachable", message))
        if status.phase is Phase.STARTING:
            status = enter(Phase.STARTING, "StartingHost", "starting the host pod")
        return Step(status, recheck_after=_POLL_PERIODS[status.phase])
    reason, cause = host.trouble or ("StartingHost", "")
    if now >= host.start_deadline or (host.trouble and host.trouble.hopeless):
        cause = (
            f"{reason}: {cause}" if host.trouble else f"see `kubectl get events` for {host.name}"
        )
        return Step(enter(Phase.FAILED, "HostNotStarted", f"the host pod did not start: {cause}"))
    message = f"the host pod cannot start yet: {cause}" if host.trouble else "starting the host pod"
    wait = (host.start_deadline - now).total_seconds()
    return Step(enter(Phase.STARTING, reason, message), recheck_after=wait)


def _tidy(session: Session, host: HostPod | None, now: datetime) -> Step:
    status = statuses.observed(session)
    if host and not host.deleting and not host.gone:
        return Step(status, Action.DELETE_HOST)
    left = session.ttl - (now - (status.completion_time or now)).total_seconds()
    if left <= 0:
        return Step(status, Action.DELETE_SESSION)
    return Step(status, recheck_after=left)
