"""Merging a session's slots into one, which is what its status shows. There is no I/O."""

from collections.abc import Sequence
from dataclasses import replace

from fleettrace.api.status import MAX_PROBLEMS, Artifact, HostStatus, Phase, Problem, Recorder
from fleettrace.report import Progress
from fleettrace_common.results import histories, merged_report
from fleettrace_operator.session.slot import Slot
from fleettrace_operator.session.status_builder import ROUTINE_REASONS


def merge(before: Slot, slots: Sequence[Slot]) -> Slot:
    """`before` is the whole session as its status last showed it.

    When several slots have finished, it is Uploading until merged_files.py has done its part.
    """
    if len(slots) == 1:
        return slots[0]
    working = [it for it in slots if not it.failure]
    phase = _phase(before.phase, working)
    if working:
        reason, message = _least_advanced(phase, working)
    else:
        reason = slots[0].reason
        message = f"every host failed; the first because {slots[0].message}"
    by_host = {
        it.number or 0: [one for one in it.problems if one.node or not it.failure] for it in slots
    }
    problems = merged_report.problems(by_host, failures(slots))
    said = Progress(
        phase=phase,
        reason=reason,
        message=message,
        recorded=sum(it.recorded for it in working),
        problems=problems[:MAX_PROBLEMS],
        problem_count=len(problems) + sum(it.unlisted_problems for it in slots),
        artifacts=artifacts(slots),
        triggers=merged_report.triggers(trigger for it in slots for trigger in it.triggers),
        history=histories.merge(it.history for it in slots if it.phase is Phase.RECORDING),
        report_url=before.report_url,
        start_time=min(filter(None, (it.start_time for it in slots)), default=None),
    )
    whole = replace(
        before.after(said),
        pod=next((it.pod for it in slots if it.pod), None),
        selected=sum(it.selected for it in slots),
    )
    if not (recorders := {it.number or 0: it.recorder for it in slots if it.recorder}):
        return whole
    first = Recorder(until=next(iter(recorders.values())).until)
    return replace(whole, recorder=whole.recorder or first).with_recorder(
        takeovers=sum(it.takeovers for it in slots),
        gaps=merged_report.gaps({number: it.gaps for number, it in recorders.items()}),
    )


def hosts(slots: Sequence[Slot]) -> list[HostStatus]:
    """The entries of status.hosts, which does not list a session's only slot."""
    return [
        HostStatus(
            number=it.number,
            first_node=it.first_node,
            nodes=it.selected,
            phase=it.phase,
            pod=it.pod,
            failure=it.failure,
            takeovers=it.takeovers if it.recorder else None,
        )
        for it in slots
        if it.number
    ]


def artifacts(slots: Sequence[Slot]) -> list[Artifact]:
    return merged_report.artifacts({it.number or 0: it.artifacts for it in slots})


def failures(slots: Sequence[Slot]) -> dict[int, Problem]:
    what = "there is no trace of its share of the nodes"
    return {
        it.number or 0: Problem(reason=it.reason, message=f"{what}: {it.message}")
        for it in slots
        if it.failure
    }


def _phase(before: Phase, working: Sequence[Slot]) -> Phase:
    phases = [it.phase for it in working]
    if not phases:
        return Phase.FAILED
    if before is Phase.STARTING and before in phases and not any(it.takeovers for it in working):
        return before
    return next((it for it in (Phase.RECORDING, Phase.STARTING) if it in phases), Phase.UPLOADING)


def _least_advanced(phase: Phase, working: Sequence[Slot]) -> tuple[str, str]:
    """The reason and message of a slot in trouble, or else of the one that the others wait for."""

    def place(slot: Slot) -> int:
        return ROUTINE_REASONS.index(slot.reason) if slot.reason in ROUTINE_REASONS else -1

    speaking = [it for it in working if it.phase is phase and it.reason]
    if not speaking:
        return {
            Phase.STARTING: ("StartingHost", "starting the host pods"),
            Phase.RECORDING: ("Recording", "recording"),
        }.get(phase, ("Uploading", "merging the hosts' reports"))
    slot = min(speaking, key=place)
    return slot.reason, f"host {slot.number}: {slot.message}" if place(slot) < 0 else slot.message
