"""What a TraceSession tells of itself."""

import enum
from datetime import UTC, datetime
from typing import Literal

from pydantic import Field

from fleettrace.api.base import Model

MAX_PROBLEMS = 20


class Phase(enum.StrEnum):
    PENDING = "Pending"
    STARTING = "Starting"
    RECORDING = "Recording"
    UPLOADING = "Uploading"
    SUCCEEDED = "Succeeded"
    FAILED = "Failed"

    @property
    def finished(self) -> bool:
        return self in (Phase.SUCCEEDED, Phase.FAILED)


class Problem(Model):
    node: str | None = None
    """The node concerned, unless it is the whole session."""
    reason: str
    """The kind of problem, as one word."""
    message: str
    """What happened."""

    def __str__(self) -> str:
        return f"{self.node}: {self.message}" if self.node else self.message


class Artifact(Model):
    url: str
    """Where the object is."""
    size_bytes: int = Field(json_schema_extra={"format": "int64"})
    """Its size."""
    sha256: str
    """Its SHA-256, in hexadecimal."""
    partial: bool | None = None
    """True if the recording was cut short by a fault, such as the loss of its host."""
    trigger: str | None = None
    """For a snapshot, the trigger that caused it."""
    time: datetime | None = None
    """For a snapshot, when that fired."""


class TriggerStatus(Model):
    name: str
    """The trigger's."""
    fired: int = 0
    """How often it has fired."""
    ignored: int = 0
    """How often it was ignored, in its cooldown or past its maxCount."""
    last_time: datetime | None = None
    """When it last fired."""
    last_cause: str | None = None
    """What fired it then."""


class Download(Model):
    path: str
    """Where the API server passes requests on to the operator."""
    key: str
    """What the operator must be shown. Whoever has it can read the session's traces."""


class Condition(Model):
    type: str
    """Recording, Complete, Failed or Degraded."""
    status: Literal["True", "False", "Unknown"]
    """Whether it holds."""
    reason: str
    """Why, as one word."""
    message: str
    """Why, in full."""
    last_transition_time: datetime
    """When status last changed."""
    observed_generation: int | None = Field(None, json_schema_extra={"format": "int64"})
    """The generation of the spec that it speaks of."""


class Nodes(Model):
    selected: int = 0
    """How many nodes the target picked."""
    recorded: int = 0
    """On how many of them a data source ran."""
    summary: str | None = None
    """The two as recorded/selected."""
    problems: list[Problem] = Field(default_factory=list)
    """The first 20 things that went wrong. report.json has them all."""


class Status(Model):
    phase: Phase = Phase.PENDING
    """Where the session stands."""
    message: str | None = None
    """What it is doing, or why it ended as it did."""
    conditions: list[Condition] = Field(
        default_factory=list,
        json_schema_extra={"x-kubernetes-list-type": "map", "x-kubernetes-list-map-keys": ["type"]},
    )
    """Recording, Complete, Failed and Degraded."""
    nodes: Nodes = Field(default_factory=Nodes)
    """How the nodes fared."""
    artifacts: list[Artifact] = Field(default_factory=list)
    """The trace and then any snapshots, oldest first, each once it is whole in the store."""
    triggers: list[TriggerStatus] | None = None
    """Those that something has tried to fire."""
    download: Download | None = None
    """For `kubectl fleettrace`, which needs no keys to the store."""
    size: str | None = None
    """The trace's size, for people."""
    report_url: str | None = None
    """Where report.json is."""
    host_pod: str | None = None
    """The pod that records the session, in the operator's namespace."""
    start_time: datetime | None = None
    """When the nodes began to record."""
    completion_time: datetime | None = None
    """When the session became Succeeded or Failed."""


def now() -> datetime:
    """To the second, as Kubernetes keeps times."""
    return datetime.now(UTC).replace(microsecond=0)
