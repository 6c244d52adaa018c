"""What a host tells of its session: Progress while it works, and report.json at the end."""

from datetime import datetime

from pydantic import Field

from fleettrace.api.base import Model
from fleettrace.api.status import MAX_PROBLEMS, Artifact, Phase, Problem, TriggerStatus

FORMAT_VERSION = 1
TERMINATION_MESSAGE_SIZE = 4096
"""How much of a container's last words Kubernetes keeps."""

SNAPSHOT = "Snapshot"
"""The end reason in a snapshot's report, whose only trigger is the one that caused it."""

ENDINGS = {
    "Duration": "the duration passed",
    "Stopped": "it was stopped",
    "Terminated": "the host was told to terminate",
    "SizeLimit": "the trace reached maxSize",
    "WriteFailed": "the trace file could not be written",
    "Triggered": "a trigger stopped it",
    "HostKilled": "its host was killed",
}


class SessionId(Model):
    namespace: str
    name: str
    uid: str


class Loss(Model):
    count: int
    bytes: int


class MachineReport(Model):
    """One boot of a node."""

    id: int
    """The packets' machine_id, which is raw_id in Trace Processor's machine table."""
    clock_offset_ns: int | None = None
    clock_error_ns: int | None = None
    clock_drift_ns: int | None = None
    clock_corrections: int = 0


class NodeReport(Model):
    name: str
    recorded: bool
    packets: int
    bytes: int
    data_sources: list[str]
    machines: list[MachineReport]
    loss: dict[str, Loss]
    start_time: datetime | None = None
    end_time: datetime | None = None
    covered_seconds: float = 0
    clock_error_ns: int | None = None
    link_cuts: int = 0
    received_bytes: int = 0


class Report(Model):
    format_version: int = FORMAT_VERSION
    session: SessionId
    start_time: datetime
    end_time: datetime
    end_reason: str
    partial: bool = False
    degraded: bool
    problems: list[Problem]
    nodes: list[NodeReport]
    artifacts: list[Artifact]
    triggers: list[TriggerStatus] = Field(default_factory=list)

    def cut_short(self, problem: Problem) -> None:
        self.end_reason, self.partial, self.degraded = problem.reason, True, True
        self.problems.insert(0, problem)

    def text(self) -> bytes:
        return self.model_dump_json(indent=2, exclude_none=True).encode() + b"\n"

    def outcome(self, url: str) -> "Progress":
        """Once it is stored at this URL."""
        recorded = sum(node.recorded for node in self.nodes)
        until = ENDINGS.get(self.end_reason, "its host was lost")
        return Progress(
            phase=Phase.SUCCEEDED,
            reason="Uploaded",
            message=f"recorded {recorded} of {len(self.nodes)} nodes until {until}",
            recorded=recorded,
            problems=self.problems[:MAX_PROBLEMS],
            problem_count=len(self.problems),
            artifacts=self.artifacts,
            triggers=self.triggers,
            report_url=url,
            start_time=self.start_time,
        )


class Checkpoint(Model):
    """What to report if the host gets no further."""

    report: Report
    size: int
    """Of the trace that it tells of, which ends on a whole packet."""
    final: bool = False
    stored: bool = False


class Progress(Model):
    phase: Phase = Phase.STARTING
    reason: str = "WaitingForNodes"
    message: str = ""
    waiting_for: list[str] = Field(default_factory=list)
    """The first few nodes that are not ready, while the session starts."""
    revision: int = 0
    """Of the job that it has."""
    recorded: int = 0
    received_bytes: int = 0
    problems: list[Problem] = Field(default_factory=list)
    problem_count: int = 0
    artifacts: list[Artifact] = Field(default_factory=list)
    triggers: list[TriggerStatus] = Field(default_factory=list)
    snapshot_requests: int = 0
    """The most that it has been told of."""
    abridged: bool = False
    """Whether snapshots and triggers are left out. The report has them."""
    report_url: str | None = None
    start_time: datetime | None = None

    def last_words(self) -> bytes:
        """As JSON that fits a termination message, at the cost of what the report has too."""
        brief = self.model_copy(deep=True)
        while (
            len(text := brief.model_dump_json(exclude_none=True).encode())
            > TERMINATION_MESSAGE_SIZE
        ):
            if brief.triggers or brief.artifacts[1:]:
                brief.triggers, brief.artifacts, brief.abridged = [], brief.artifacts[:1], True
            elif brief.problems:
                brief.problems.pop()
            elif brief.message:
                brief.message = brief.message[: len(brief.message) // 2]
            else:
                break
        return text
