"""Turning a host's Progress into a session's status, and a change of status into Events."""

import re
from collections.abc import Iterator
from datetime import datetime, timedelta

from fleettrace.api import scalars
from fleettrace.api.status import (
    MAX_PROBLEMS,
    Analysis,
    AnalysisState,
    Condition,
    Phase,
    Problem,
    Recorder,
    Status,
)
from fleettrace.report import ANALYZING, WAITING_FOR_HOSTS, Progress
from fleettrace_operator.session import snapshot_list
from fleettrace_operator.state.host import HostPod
from fleettrace_operator.state.session import Event, Session

_PROBLEMS_IN_A_MESSAGE = 3
_SALVAGING = "Salvaging"
REPLACING = "ReplacingHost"
RENEWING = "RenewingHost"
ROUTINE_REASONS = (
    "Queued",
    RENEWING,
    "StartingHost",
    "WaitingForNodes",
    WAITING_FOR_HOSTS,
    "Recording",
    "Uploading",
    ANALYZING,
    "Uploaded",
)
"""The reasons of a session with no trouble, in the order in which they come."""


def from_progress(
    session: Session,
    progress: Progress,
    host: HostPod | None,
    now: datetime,
    *,
    from_host: bool = True,
) -> Status:
    """The status after this progress. Unless it is `from_host`, the nodes' figures are kept."""
    status = session.status.model_copy(deep=True)
    phase = status.phase = progress.phase
    status.message = progress.message
    if from_host:
        status.nodes.recorded = progress.recorded
        status.nodes.problems = progress.problems
        # A host that has just restarted, or is lost, knows less than was said before.
        if len(progress.artifacts) >= len(status.artifacts) or phase is Phase.SUCCEEDED:
            snapshot_list.update(status, progress.artifacts, progress.analysis)
        status.triggers = progress.triggers or status.triggers
        status.report_url = progress.report_url
        if not status.recorder:
            status.start_time = progress.start_time or status.start_time
    if host:
        if host.job.recorder and progress.start_time and not status.recorder:
            until = progress.start_time + timedelta(milliseconds=host.job.config.duration_ms)
            status.recorder = Recorder(until=None if host.job.is_endless else until)
        status.host_pod = host.name
        status.nodes.selected = len(host.job.nodes)
        status.nodes.summary = f"{status.nodes.recorded}/{status.nodes.selected}"
    if status.artifacts:
        status.size = scalars.show_size(status.artifacts[0].size_bytes)
    if phase.finished:
        status.completion_time = now
        status.analysis = _final_analysis(status)

    def condition(kind: str, holds: bool, reason: str, message: str) -> Condition:
        earlier = _find(session.status, kind)
        same = earlier is not None and (earlier.status == "True") == holds
        return Condition(
            type=kind,
            status="True" if holds else "False",
            reason=reason,
            message=message,
            last_transition_time=earlier.last_transition_time if earlier and same else now,
            observed_generation=session.generation,
        )

    said = (progress.reason, progress.message)
    problems = status.nodes.problems
    count = max(progress.problem_count, len(problems))
    summary = "; ".join(map(str, problems[:_PROBLEMS_IN_A_MESSAGE]))
    if count > _PROBLEMS_IN_A_MESSAGE:
        summary += f"; and {count - _PROBLEMS_IN_A_MESSAGE} more"
    status.conditions = [
        condition("Recording", phase is Phase.RECORDING, *said),
        *(
            condition(kind, phase is end, *(said if phase is end else (phase.value, "")))
            for kind, end in (("Complete", Phase.SUCCEEDED), ("Failed", Phase.FAILED))
        ),
        condition("Degraded", count > 0, problems[0].reason if problems else "NoProblems", summary),
    ]
    return status


def _final_analysis(status: Status) -> Analysis | None:
    """A host that was lost, or is of an older release, cannot say why there is no summary."""
    analysis = status.analysis
    if not status.artifacts or (analysis and analysis.state is not AnalysisState.RUNNING):
        return analysis
    return Analysis.unavailable("the host reported none; try `kubectl fleettrace analyze`")


def salvaging(
    session: Session, loss: Problem, host: HostPod | None, now: datetime, trouble: str = ""
) -> Status:
    """The status during a salvage. The loss is its first problem, where salvage.py reads it."""
    others = [it for it in session.status.nodes.problems if it != loss]
    progress = Progress(
        phase=Phase.UPLOADING,
        reason=_SALVAGING,
        message=f"salvaging the trace, as {loss.message}{trouble}",
        recorded=session.status.nodes.recorded,
        problems=[loss, *others][:MAX_PROBLEMS],
    )
    return from_progress(session, progress, host, now)


def reason_of(status: Status) -> str:
    """The reason of the Progress that this status came from."""
    condition = _find(status, "Recording")
    return condition.reason if condition else ""


def is_salvaging(status: Status) -> bool:
    return reason_of(status) == _SALVAGING


def problem_count(status: Status) -> int:
    """How many problems there are. Only the condition Degraded counts those that are not listed."""
    condition, listed = _find(status, "Degraded"), len(status.nodes.problems)
    more = condition and listed == MAX_PROBLEMS and re.search(r"and (\d+) more$", condition.message)
    return int(more[1]) + _PROBLEMS_IN_A_MESSAGE if more else listed


def ended_recording(status: Status) -> datetime | None:
    condition = _find(status, "Recording")
    return condition.last_transition_time if condition else None


def is_news(old: Status, new: Status) -> bool:
    """Whether the new status must be written at once, because more than figures has changed."""

    def gist(status: Status) -> object:
        reasons = [(it.reason, it.observed_generation) for it in status.conditions]
        fired = [it.fired for it in status.triggers or ()]
        hosts = [(it.phase, it.takeovers) for it in status.hosts or ()]
        return reasons, status.artifacts, fired, status.analysis, hosts

    return not (old.phase is new.phase is Phase.RECORDING and gist(old) == gist(new))


def for_current_generation(session: Session) -> Status:
    """The same status, for the current generation, since `kubectl wait` ignores an older one."""
    status = session.status.model_copy(deep=True)
    for condition in status.conditions:
        condition.observed_generation = session.generation
    return status


def events(old: Status, new: Status) -> Iterator[Event]:
    before, current = _find(old, "Recording"), _find(new, "Recording")
    if current and (before is None or before.reason != current.reason):
        kind = "Normal" if current.reason in ROUTINE_REASONS else "Warning"
        yield Event(kind, current.reason, current.message)
    fired = {it.name: it.fired for it in old.triggers or ()}
    for trigger in new.triggers or ():
        if trigger.fired > fired.get(trigger.name, 0):
            yield Event("Normal", "Triggered", f"{trigger.name}: {trigger.last_cause}")
    before, current = _find(old, "Degraded"), _find(new, "Degraded")
    if current and current.status == "True" and (before is None or before.status != "True"):
        yield Event("Warning", "Degraded", current.message)
    analysis, told = new.analysis, old.analysis and old.analysis.summary_url
    if analysis and analysis.finding_count and analysis.summary_url != told:
        of = f"snapshot {analysis.snapshot}: " if analysis.snapshot else ""
        advice = "".join(f" {it.advice}" for it in analysis.findings[:1])
        yield Event("Warning", "Finding", f"{of}{analysis.message}{advice}")


def _find(status: Status, kind: str) -> Condition | None:
    return next((it for it in status.conditions if it.type == kind), None)
