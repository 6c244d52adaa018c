"""What a host reports about its session: Progress while it runs, and report.json at the end."""

from datetime import datetime

from pydantic import Field

from fleettrace.api.base import Model
from fleettrace.api.spec import Scope
from fleettrace.api.status import (
    MAX_PROBLEMS,
    Analysis,
    Artifact,
    Gap,
    History,
    Phase,
    Problem,
    TriggerStatus,
)

FORMAT_VERSION = 1
TERMINATION_MESSAGE_SIZE = 4096
"""How many bytes of a container's termination message Kubernetes keeps."""

SNAPSHOT = "Snapshot"
"""The end reason in a snapshot's report. That report lists only the trigger that caused it."""

ANALYZING = "Analyzing"
"""The reason of the phase Uploading once the trace is stored, and only its summary is not."""

WAITING_FOR_HOSTS = "WaitingForHosts"
"""The reason of the phase Starting once a host's nodes are ready, and it waits for other hosts."""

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
    """The clock measurements for one boot of a node."""

    id: int
    """The packets' machine_id, which is raw_id in Trace Processor's machine table."""
    clock_offset_ns: int | None = None
    clock_error_ns: int | None = None
    clock_drift_ns: int | None = None
    clock_corrections: int = 0


class NodeReport(Model):
    name: str
    host: int | None = None
    """With several hosts, the number of the one whose trace has this node."""
    recorded: bool
    packets: int
    bytes: int
    data_sources: list[str]
    machines: list[MachineReport]
    loss: dict[str, Loss]
    start_time: datetime | None = None
    end_time: datetime | None = None
    covered_seconds: float = 0
    history_seconds: float | None = None
    """In a Ring, how far back the node's data reaches."""
    history_full: bool | None = None
    """True if that would be further with more room."""
    clock_error_ns: int | None = None
    link_cuts: int = 0
    received_bytes: int = 0
    notes: list[str] = Field(default_factory=list)


class SpanReport(Model):
    """What became of the OpenTelemetry spans that the receiver got during the session."""

    recorded: int = 0
    outside: int = 0
    """Those that ended before the session began, or began after it ended."""
    others: int = 0
    """Those of pods and nodes that the session does not select."""
    unplaced: int = 0
    """Those that did not say which pod or node they came from."""
    loss: dict[str, Loss] = Field(default_factory=dict)
    withheld_attributes: list[str] = Field(default_factory=list)
    """The first names of the attributes that were left out."""


class HostReport(Model):
    """One of a session's several hosts."""

    number: int
    clock_error_ns: int | None = None
    """How far its trace's clock can be from the session's. It is unset if that is not known."""
    missing_sources: list[str] = Field(default_factory=list)
    """The data sources that none of its nodes offered. Another host's nodes may have."""


class Report(Model):
    format_version: int = FORMAT_VERSION
    session: SessionId
    scope: Scope = "Cluster"
    start_time: datetime
    end_time: datetime
    end_reason: str
    partial: bool = False
    degraded: bool
    problems: list[Problem]
    nodes: list[NodeReport]
    hosts: list[HostReport] | None = None
    """With several hosts, those that this report covers."""
    artifacts: list[Artifact]
    triggers: list[TriggerStatus] = Field(default_factory=list)
    gaps: list[Gap] | None = None
    """For a flight recorder whose host was replaced, the times in which it had none."""
    selected_pods: list[str] | None = None
    """The uids of the pods that a podSelector selected, or else that scope: Namespace did."""
    host_pid: int | None = None
    """Without a cluster, the host is among the recorded processes. Its link is not judged."""
    spans: SpanReport | None = None
    notes: list[str] = Field(default_factory=list)
    """What a reader should know about the whole session, but is no fault."""

    def cut_short(self, problem: Problem) -> None:
        self.end_reason, self.partial, self.degraded = problem.reason, True, True
        self.problems.insert(0, problem)

    def text(self) -> bytes:
        return self.model_dump_json(indent=2, exclude_none=True).encode() + b"\n"

    def outcome(self, url: str, selected: int = 0) -> "Progress":
        """Return the session's final Progress, given that this report is stored at `url`.

        `selected` is how many nodes the session has, if the report may lack some.
        """
        recorded = sum(node.recorded for node in self.nodes)
        until = ENDINGS.get(self.end_reason, "its host was lost")
        return Progress(
            phase=Phase.SUCCEEDED,
            reason="Uploaded",
            message=f"recorded {recorded} of {selected or len(self.nodes)} nodes until {until}",
            recorded=recorded,
            problems=self.problems[:MAX_PROBLEMS],
            problem_count=len(self.problems),
            artifacts=self.artifacts,
            triggers=self.triggers,
            report_url=url,
            start_time=self.start_time,
            end_time=self.end_time,
            end_reason=self.end_reason,
        )


def not_offered(source: str) -> Problem:
    return Problem(reason="SourceUnavailable", message=f"no node offers {source}")


class Checkpoint(Model):
    """A report on the recording so far, to be used if the host is killed or lost."""

    report: Report
    size: int
    """The size in bytes of the trace that the report describes. It ends on a whole packet."""
    final: bool = False
    stored: bool = False
    analysis: Analysis | None = None


class Progress(Model):
    phase: Phase = Phase.STARTING
    reason: str = "WaitingForNodes"
    message: str = ""
    waiting_for: list[str] = Field(default_factory=list)
    """The first few nodes that are not ready, while the session starts."""
    revision: int = 0
    """The revision of the job that the host has."""
    recorded: int = 0
    received_bytes: int = 0
    problems: list[Problem] = Field(default_factory=list)
    problem_count: int = 0
    artifacts: list[Artifact] = Field(default_factory=list)
    triggers: list[TriggerStatus] = Field(default_factory=list)
    snapshot_requests: int = 0
    """The highest spec.snapshotRequests that the host has been told of."""
    history: History | None = None
    questions: list[str] | None = None
    """The pods whose peers' nodes the host needs to know for a snapshot, as NAMESPACE/NAME."""
    abridged: bool = False
    """Whether snapshots, triggers or problems are left out. The report has them."""
    analysis: Analysis | None = None
    report_url: str | None = None
    start_time: datetime | None = None
    end_time: datetime | None = None
    end_reason: str | None = None
    """Why the recording ended, from when it has."""

    def termination_message(self) -> bytes:
        """Return this as JSON that fits a container's termination message.

        If it is too long, details that report.json also has are removed first, then findings, and
        then the message is shortened.
        """
        brief = self.model_copy(deep=True)
        while (
            len(text := brief.model_dump_json(exclude_none=True).encode())
            > TERMINATION_MESSAGE_SIZE
        ):
            if brief.triggers or brief.artifacts[1:]:
                brief.triggers, brief.artifacts, brief.abridged = [], brief.artifacts[:1], True
            elif brief.problems[1:]:
                brief.problems, brief.abridged = brief.problems[:-1], True
            elif brief.analysis and brief.analysis.findings:
                brief.analysis.findings.pop()
            elif brief.problems:
                brief.problems, brief.abridged = [], True
            elif brief.message:
                brief.message = brief.message[: len(brief.message) // 2]
            else:
                break
        return text

    def last_words(self) -> bytes:
        """Another name for `termination_message`, kept for compatibility."""
        return self.termination_message()
