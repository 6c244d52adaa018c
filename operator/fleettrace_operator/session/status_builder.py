"""Turning a session's merged slots into its status, and a change of status into Events."""

from collections.abc import Iterator
from datetime import datetime

from fleettrace.api import scalars
from fleettrace.api.status import (
    Condition,
    HostStatus,
    Nodes,
    Phase,
    Status,
    TriggerStatus,
    snapshots_in,
)
from fleettrace.report import ANALYZING, WAITING_FOR_HOSTS
from fleettrace_common.results import budgets
from fleettrace_operator.session.slot import RENEWING, Slot
from fleettrace_operator.state.session import Event, Session

_PROBLEMS_IN_A_MESSAGE = 3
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


def build(session: Session, whole: Slot, hosts: list[HostStatus], now: datetime) -> Status:
    """The fields that others write, such as those of alerts, are kept."""
    status = session.status.model_copy()
    status.phase, status.message = whole.phase, whole.message
    status.conditions = _conditions(session, whole, now)
    status.nodes = Nodes(
        selected=whole.selected,
        recorded=whole.recorded,
        summary=f"{whole.recorded}/{whole.selected}" if whole.selected else None,
        problems=whole.problems,
    )
    status.artifacts, status.analysis = whole.artifacts, whole.analysis
    if whole.artifacts:
        main = [it for it in whole.artifacts if not it.trigger]
        first = main or snapshots_in(whole.artifacts)[0]
        status.size = scalars.show_size(sum(it.size_bytes for it in first))
    status.triggers, status.report_url = whole.triggers or None, whole.report_url
    status.host_pod, status.hosts, status.recorder = whole.pod, hosts or None, whole.recorder
    status.history = whole.history if whole.phase is Phase.RECORDING else None
    status.start_time = whole.start_time
    status.completion_time = now if whole.phase.finished else None
    return status


def _conditions(session: Session, whole: Slot, now: datetime) -> list[Condition]:
    def condition(kind: str, holds: bool, reason: str, message: str) -> Condition:
        earlier = session.status.condition(kind)
        same = earlier is not None and (earlier.status == "True") == holds
        return Condition(
            type=kind,
            status="True" if holds else "False",
            reason=reason,
            message=message,
            last_transition_time=earlier.last_transition_time if earlier and same else now,
            observed_generation=session.generation,
        )

    phase, said, problems = whole.phase, (whole.reason, whole.message), whole.problems
    count = len(problems) + whole.unlisted_problems
    summary = "; ".join(map(str, problems[:_PROBLEMS_IN_A_MESSAGE]))
    if count > _PROBLEMS_IN_A_MESSAGE:
        summary += f"; and {count - _PROBLEMS_IN_A_MESSAGE} more"
    return [
        condition("Recording", phase is Phase.RECORDING, *said),
        *(
            condition(kind, phase is end, *(said if phase is end else (phase.value, "")))
            for kind, end in (("Complete", Phase.SUCCEEDED), ("Failed", Phase.FAILED))
        ),
        condition("Degraded", count > 0, problems[0].reason if problems else "NoProblems", summary),
    ]


def is_news(old: Status, new: Status) -> bool:
    """Whether the new status must be written at once, because more than figures has changed."""

    def gist(status: Status) -> object:
        reasons = [(it.reason, it.observed_generation) for it in status.conditions]
        fired = [(it.fired, it.ignored_since) for it in status.triggers or ()]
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
    before, current = old.condition("Recording"), new.condition("Recording")
    if current and (before is None or before.reason != current.reason):
        kind = "Normal" if current.reason in ROUTINE_REASONS else "Warning"
        yield Event(kind, current.reason, current.message)
    known = {it.name: it for it in old.triggers or ()}
    for trigger in new.triggers or ():
        earlier = known.get(trigger.name) or TriggerStatus(name=trigger.name)
        if trigger.fired > earlier.fired:
            yield Event("Normal", "Triggered", f"{trigger.name}: {trigger.last_cause}")
        if trigger.ignored_since not in (None, earlier.ignored_since):
            yield Event("Warning", "TriggerIgnored", f"{trigger.name}: {budgets.describe(trigger)}")
    before, current = old.condition("Degraded"), new.condition("Degraded")
    if current and current.status == "True" and (before is None or before.status != "True"):
        yield Event("Warning", "Degraded", current.message)
    analysis, told = new.analysis, old.analysis and old.analysis.summary_url
    if analysis and analysis.finding_count and analysis.summary_url != told:
        of = f"snapshot {analysis.snapshot}: " if analysis.snapshot else ""
        advice = "".join(f" {it.advice}" for it in analysis.findings[:1])
        yield Event("Warning", "Finding", f"{of}{analysis.message}{advice}")
