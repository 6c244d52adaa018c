"""What a host tells of its session: Progress while it works, and report.json at the end."""

from datetime import datetime

from pydantic import Field

from fleettrace.api.base import Model
from fleettrace.api.status import Artifact, Phase, Problem

FORMAT_VERSION = 1
TERMINATION_MESSAGE_SIZE = 4096
"""How much of a container's last words Kubernetes keeps."""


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


class NodeReport(Model):
    name: str
    recorded: bool
    packets: int
    bytes: int
    data_sources: list[str]
    machines: list[MachineReport]
    loss: dict[str, Loss]


class Report(Model):
    format_version: int = FORMAT_VERSION
    session: SessionId
    start_time: datetime
    end_time: datetime
    end_reason: str
    degraded: bool
    problems: list[Problem]
    nodes: list[NodeReport]
    artifacts: list[Artifact]


class Progress(Model):
    phase: Phase = Phase.STARTING
    reason: str = "WaitingForNodes"
    message: str = ""
    waiting_for: list[str] = Field(default_factory=list)
    """The first few nodes that are not ready, while the session starts."""
    recorded: int = 0
    received_bytes: int = 0
    problems: list[Problem] = Field(default_factory=list)
    problem_count: int = 0
    artifacts: list[Artifact] = Field(default_factory=list)
    report_url: str | None = None
    start_time: datetime | None = None

    def last_words(self) -> bytes:
        """As JSON that fits a termination message, at the cost of the last problems."""
        brief = self.model_copy(deep=True)
        while (
            len(text := brief.model_dump_json(exclude_none=True).encode())
            > TERMINATION_MESSAGE_SIZE
        ):
            if brief.problems:
                brief.problems.pop()
            elif brief.message:
                brief.message = brief.message[: len(brief.message) // 2]
            else:
                break
        return text
