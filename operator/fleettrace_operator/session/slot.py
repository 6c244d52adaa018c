"""A slot: one share of a session's nodes, and what its chain of hosts has done so far.

Slots live in the operator's memory. The stored status has enough for a new operator to restore
them, and their hosts then tell it the rest.
"""

from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import NamedTuple, Self

from fleettrace.api.status import (
    MAX_LISTED_SNAPSHOTS,
    MAX_PROBLEMS,
    Analysis,
    AnalysisState,
    Artifact,
    Gap,
    History,
    HostStatus,
    Phase,
    Problem,
    Recorder,
    Status,
    TriggerStatus,
    snapshots_in,
)
from fleettrace.report import Progress
from fleettrace_operator.state.host import HostPod

SALVAGING = "Salvaging"
REPLACING = "ReplacingHost"
RENEWING = "RenewingHost"


class Seen(NamedTuple):
    """What one round has found out about a slot."""

    host: HostPod | None
    progress: Progress | None = None
    """The host's result, from its pod or from the store, or else its answer just now."""
    stop: bool = False
    why_queued: str | None = None
    """What a Pending session waits for, unless it has its turn."""


@dataclass(frozen=True, kw_only=True)
class Slot:
    """Where a field has no comment, the status has one of the same meaning."""

    number: int | None = None
    """It is None for a session's only slot, whose pods and folders have no number."""
    first_node: str = ""
    phase: Phase
    reason: str = ""
    message: str = ""
    pod: str | None = None
    selected: int = 0
    recorded: int = 0
    problems: list[Problem] = field(default_factory=list)
    unlisted_problems: int = 0
    artifacts: list[Artifact] = field(default_factory=list)
    analysis: Analysis | None = None
    triggers: list[TriggerStatus] = field(default_factory=list)
    history: History | None = None
    report_url: str | None = None
    recorder: Recorder | None = None
    """It is set once a flight recorder's first host has begun to record."""
    keeps: bool = False
    """Whether the nodes hold a history."""
    start_time: datetime | None = None
    idle_since: datetime | None = None
    """Since when the slot has not been recording."""
    last_heard: datetime | None = None
    silent_since: datetime | None = None
    """Since when the host's process has been running without an answer."""
    retry_at: datetime | None = None
    """When to try again to make the pod of a host that takes over."""

    @classmethod
    def whole(cls, status: Status) -> Self:
        """The whole session as one slot."""
        recording = status.condition("Recording")
        is_idle = status.phase is not Phase.RECORDING
        return cls(
            phase=status.phase,
            reason=recording.reason if recording else "",
            message=status.message or "",
            pod=status.host_pod,
            selected=status.nodes.selected,
            recorded=status.nodes.recorded,
            problems=status.nodes.problems,
            artifacts=status.artifacts,
            analysis=status.analysis,
            triggers=status.triggers or [],
            history=status.history,
            report_url=status.report_url,
            recorder=status.recorder,
            start_time=status.start_time,
            idle_since=recording.last_transition_time if recording and is_idle else None,
        )

    @classmethod
    def share(cls, status: Status, host: HostStatus) -> Self:
        """One of several slots.

        If it has succeeded it seems to be uploading, so that its result is read again, from its pod
        or else from the store. After a takeover it may have had neither, and so stays as it is.
        """
        recorder = None
        if status.recorder and host.takeovers is not None:
            gaps = [it for it in status.recorder.gaps if it.host == host.number]
            recorder = Recorder(until=status.recorder.until, takeovers=host.takeovers, gaps=gaps)
        is_read_again = host.phase is Phase.SUCCEEDED and not host.takeovers
        return cls(
            number=host.number,
            first_node=host.first_node,
            phase=Phase.UPLOADING if is_read_again else host.phase,
            reason=host.failure.reason if host.failure else "",
            message=host.failure.message if host.failure else "",
            pod=host.pod,
            selected=host.nodes,
            artifacts=[it for it in status.artifacts if it.host == host.number],
            recorder=recorder,
            start_time=status.start_time,
        )

    @property
    def takeovers(self) -> int:
        """How many host pods came before the present one."""
        return self.recorder.takeovers if self.recorder else 0

    @property
    def open_gap(self) -> Gap | None:
        return self.recorder.open_gap if self.recorder else None

    @property
    def is_replaceable(self) -> bool:
        """Whether another host can take over if the present one ends now."""
        return self.recorder is not None and self.phase in (Phase.STARTING, Phase.RECORDING)

    @property
    def failure(self) -> Problem | None:
        has_failed = self.phase is Phase.FAILED
        return Problem(reason=self.reason, message=self.message) if has_failed else None

    def numbered_snapshots(self) -> dict[int, list[Artifact]]:
        return Status(artifacts=self.artifacts, recorder=self.recorder).numbered_snapshots()

    def entered(self, phase: Phase, reason: str, message: str) -> Self:
        slot = replace(self, phase=phase, reason=reason, message=message)
        return slot.with_analysis(self.analysis)

    def failed(self, reason: str, message: str) -> Self:
        return self.after(Progress(phase=Phase.FAILED, reason=reason, message=message))

    def after(self, said: Progress) -> Self:
        slot = replace(
            self,
            recorded=said.recorded,
            problems=said.problems,
            unlisted_problems=max(said.problem_count - len(said.problems), 0),
            triggers=said.triggers or self.triggers,
            history=said.history,
            report_url=said.report_url,
            start_time=self.start_time if self.recorder else said.start_time or self.start_time,
        )
        # A host that has just restarted, or is lost, knows less than was said before.
        if len(said.artifacts) >= len(self.artifacts) or said.phase is Phase.SUCCEEDED:
            slot = slot.with_artifacts(said.artifacts, said.analysis)
        return slot.entered(said.phase, said.reason, said.message)

    def with_artifacts(self, artifacts: list[Artifact], analysis: Analysis | None) -> Self:
        """A flight recorder lists only its newest snapshots, while their numbers go on counting.

        `artifacts` may have snapshots that the slot has dropped already, or lack its oldest.
        `analysis.snapshot` counts among those in `artifacts`.
        """
        if not self.recorder:
            return replace(self, artifacts=artifacts, analysis=analysis)
        numbers = {file.url: n for n, files in self.numbered_snapshots().items() for file in files}
        snapshots, unlisted = snapshots_in(artifacts), self.recorder.unlisted_snapshots
        offsets = (
            numbers[file.url] - place
            for place, files in enumerate(snapshots, 1)
            for file in files
            if file.url in numbers
        )
        before = next(offsets, unlisted)
        dropped = max(len(snapshots) - MAX_LISTED_SNAPSHOTS, unlisted - before, 0)
        main = [it for it in artifacts if not it.trigger]
        if analysis and analysis.snapshot is not None:
            analysis = analysis.model_copy(update={"snapshot": before + analysis.snapshot})
        return replace(
            self.with_recorder(unlisted_snapshots=max(before + dropped, 0)),
            artifacts=[*main, *(file for files in snapshots[dropped:] for file in files)],
            # A host that has taken over has not analysed the earlier snapshots.
            analysis=analysis if analysis or main else self.analysis,
        )

    def with_analysis(self, analysis: Analysis | None) -> Self:
        # A host that was lost, or is of an older release, cannot say why there is no summary.
        is_missing = not analysis or analysis.state is AnalysisState.RUNNING
        if self.phase.finished and self.artifacts and is_missing:
            analysis = Analysis.unavailable("the host reported none")
        return replace(self, analysis=analysis)

    def with_problem(self, first: Problem) -> Self:
        problems = [first, *(it for it in self.problems if it != first)]
        unlisted = self.unlisted_problems + len(problems[MAX_PROBLEMS:])
        return replace(self, problems=problems[:MAX_PROBLEMS], unlisted_problems=unlisted)

    def with_recorder(self, **changes: object) -> Self:
        assert self.recorder
        return replace(self, recorder=self.recorder.model_copy(update=changes))


def restore(status: Status) -> list[Slot]:
    return [Slot.share(status, it) for it in status.hosts or ()] or [Slot.whole(status)]
