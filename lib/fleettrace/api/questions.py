"""The resources that ask about stored traces: a TraceQuestion reads, and a TraceDeletion deletes.

Each reaches only the traces of its own namespace, so Kubernetes' RBAC decides who may do which.
Each field's docstring becomes its description in the CRD.
"""

import enum
import re
from datetime import datetime
from typing import Annotated, Self

from pydantic import Field, model_validator

from fleettrace.api.base import Input, Model
from fleettrace.api.limits import Allowance
from fleettrace.api.scalars import SUBDOMAIN, ObjectName, matching
from fleettrace.api.status import Artifact, Download

QUESTION, QUESTIONS = "TraceQuestion", "tracequestions"
DELETION, DELETIONS = "TraceDeletion", "tracedeletions"

_MOST_NAMES = 1000
_ID = f"^(?:{SUBDOMAIN})?@[0-9a-f]{{12,64}}$"
_ID_DIGITS = 12
_PART = ("nodes", "pods", "start", "end")

TraceId = Annotated[str, *matching(_ID, 320, "must be an id such as slow@9f86d081884c")]
_Names = Annotated[list[Annotated[str, Field(max_length=512)]], Field(max_length=_MOST_NAMES)]


def trace_id(session: str, files: list[Artifact]) -> str:
    """Return the id of a trace: its session's name, and the start of its first file's checksum."""
    return f"{session}@{files[0].sha256[:_ID_DIGITS]}"


def is_trace_id(text: str) -> bool:
    return bool(re.fullmatch(_ID, text))


class Ask(enum.StrEnum):
    LIST = "List"
    FILES = "Files"
    SUMMARY = "Summary"
    EXCERPT = "Excerpt"
    PROFILE = "Profile"
    TABLES = "Tables"
    LIMITS = "Limits"


class Question(Input):
    ask: Ask
    """What is wanted. List gives the namespace's stored traces, and Files gives one as it is
    stored. Limits gives the namespace's scope and limits. The others are made from a trace: its
    summary.json, an excerpt, its CPU samples as a pprof file, or its tables as Parquet files.
    """
    trace: TraceId | None = None
    """The id of the trace. Every question but List and Limits needs it."""
    session: ObjectName | None = None
    """For List, it lists only the traces of the sessions that have or had this name."""
    after: Annotated[str, Field(max_length=400)] | None = None
    """For List, the status.next of the question before, to get the next page."""
    request: (
        Annotated[str, *matching("^[0-9a-f]{32}$", 32, "must be 32 hexadecimal digits")] | None
    ) = None
    """For Summary, the OpenTelemetry trace id of a request to explain."""
    nodes: _Names | None = None
    """For Summary and Excerpt, the nodes to keep. Without nodes and pods, all are kept."""
    pods: _Names | None = None
    """For Summary and Excerpt, the pods whose nodes to keep, each as NAME or NAMESPACE/NAME."""
    start: Annotated[str, Field(max_length=64)] | None = None
    """For Summary and Excerpt, from when to keep: a time such as 1m30s, or a date and time."""
    end: Annotated[str, Field(max_length=64)] | None = None
    """For Summary and Excerpt, until when to keep, in the same form."""

    @model_validator(mode="after")
    def _has_only_its_own_fields(self) -> Self:
        if self.ask not in (Ask.LIST, Ask.LIMITS) and not self.trace:
            raise ValueError(f"a question for {self.ask} needs a trace")
        own = {
            Ask.LIST: ("session", "after"),
            Ask.LIMITS: (),
            Ask.SUMMARY: ("trace", "request", *_PART),
            Ask.EXCERPT: ("trace", *_PART),
        }.get(self.ask, ("trace",))
        if others := sorted(self.to_json().keys() - {"ask", *own}):
            raise ValueError(f"a question for {self.ask} takes no {others[0]}")
        return self


class Deletion(Input):
    trace: TraceId
    """The id of the trace to delete, with its report, its summary and all answers about it."""


class StoredTrace(Model):
    id: str
    """What every command takes in place of a session's name."""
    session: str
    """The name of the session that recorded it."""
    session_uid: str
    """The uid of that session."""
    session_exists: bool = False
    """Whether that session is still in the cluster."""
    store: str
    """The name of the store that has it."""
    trigger: str | None = None
    """For a snapshot, the name of its trigger, or _handover for the ring of a replaced host."""
    snapshot: int | None = None
    """For a snapshot, its number, if that is known."""
    time: datetime
    """When a snapshot's trigger fired, or else when the recording ended."""
    nodes: int
    """How many nodes it has."""
    hosts: int = 1
    """How many hosts its session had. Each has stored one of its files, unless it failed."""
    size_bytes: int = Field(json_schema_extra={"format": "int64"})
    """The size of its files together, in bytes."""
    partial: bool | None = None
    """True if a fault cut the recording short."""


class State(enum.StrEnum):
    PENDING = "Pending"
    RUNNING = "Running"
    SUCCEEDED = "Succeeded"
    FAILED = "Failed"

    @property
    def finished(self) -> bool:
        return self in (State.SUCCEEDED, State.FAILED)


class Outcome(Model):
    phase: State = State.PENDING
    """The stage that the work has reached."""
    message: str | None = None
    """What is being done or waited for or, at the end, why it failed."""
    timeout_seconds: int | None = None
    """While it is unfinished, within how long it will finish if an operator runs."""
    reason: str | None = None
    """Why it failed, as one word, such as NotFound."""
    trace: StoredTrace | None = None
    """The trace that spec.trace names."""
    completion_time: datetime | None = None
    """When it became Succeeded or Failed. The resource is deleted two hours later."""


class Answer(Outcome):
    percent: int | None = None
    """How much of the present step is done."""
    artifacts: list[Artifact] | None = None
    """The files that answer the question."""
    download: Download | None = None
    """How to fetch those files through the operator."""
    traces: list[StoredTrace] | None = None
    """For List, the next 500 traces at most, with the oldest first."""
    next: str | None = None
    """For List, what spec.after needs to get the traces after these. It is unset at the end."""
    limits: Allowance | None = None
    """For Limits, what the namespace may do. A limit that is unset does not apply."""
    warnings: list[str] | None = None
    """What could not be searched, such as a store that does not answer."""
    image: str | None = None
    """The image that makes answers. It can analyse a file on a laptop too."""
