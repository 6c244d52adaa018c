"""Finishing a session whose host is lost, from what that has stored."""

import contextlib
from datetime import timedelta

from fleettrace.api import scalars, status
from fleettrace.api.spec import Spec
from fleettrace.api.status import Phase, Status
from fleettrace.plan import job
from fleettrace.report import Progress
from fleettrace.stores import parts
from fleettrace.stores.folders import Folder, StoreError
from fleettrace_operator import statuses
from fleettrace_operator.pods import HostPod
from fleettrace_operator.sessions import Session


async def attempt(session: Session, spec: Spec, policy: job.Policy, host: HostPod | None) -> Status:
    """The status is still one of salvaging if the store has failed, and there is time left."""
    loss, trouble = session.status.nodes.problems[0], ""
    try:
        folder = Folder(*job.destination(session.id, spec, policy))
        if outcome := await parts.salvage(folder, loss):
            return statuses.after(session, outcome, host, status.now())
    except (StoreError, ValueError) as error:
        trouble = f"; the store fails: {error}"
        began = statuses.ended_recording(session.status) or status.now()
        patience = timedelta(seconds=scalars.seconds(policy.timeouts.upload))
        if isinstance(error, StoreError) and status.now() < began + patience:
            return statuses.salvaging(session, loss, host, status.now(), trouble)
    failure = Progress(phase=Phase.FAILED, reason=loss.reason, message=loss.message + trouble)
    return statuses.after(session, failure, host, status.now(), from_host=False)


async def unabridged(
    session: Session, spec: Spec, policy: job.Policy, result: Progress
) -> Progress:
    """A result that had to fit a termination message, from its report if that can be read."""
    with contextlib.suppress(StoreError, ValueError):
        return await parts.outcome(Folder(*job.destination(session.id, spec, policy))) or result
    return result
