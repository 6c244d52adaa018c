"""The status of a TraceSession. Each field's docstring becomes its description in the CRD."""

import enum
from collections.abc import Iterable
from datetime import UTC, datetime
from typing import Literal, Self

from pydantic import Field

from fleettrace.api.base import Model
from fleettrace.api.spec import Scope

MAX_PROBLEMS = 20
MAX_FINDINGS = 3
MAX_GAPS = 20
MAX_LISTED_SNAPSHOTS = 40
HANDOVER = "_handover"
"""The trigger of the ring that a host stores as it ends. No spec can have this name."""
_LONGEST_TEXT = 400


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
    """The node that had the problem. It is unset if the problem concerns the whole session."""
    reason: str
    """The kind of problem, as one word."""
    message: str
    """A description of the problem."""

    def __str__(self) -> str:
        return f"{self.node}: {self.message}" if self.node else self.message


class Artifact(Model):
    url: str
    """The URL of the trace file in the store."""
    size_bytes: int = Field(json_schema_extra={"format": "int64"})
    """The size of the file, in bytes."""
    sha256: str
    """The SHA-256 of the file, in hexadecimal."""
    partial: bool | None = None
    """True if a fault, such as the loss of the host pod, cut the recording short."""
    trigger: str | None = None
    """For a snapshot, the name of the trigger that caused it.

    It is _handover for what the ring of a flight recorder's host held when that host was replaced.
    """
    time: datetime | None = None
    """For a snapshot, the time when its trigger fired."""
    host: int | None = None
    """With several hosts, the number of the host that stored it."""
    firing: int | None = None
    """With several hosts, which firing of its trigger caused a snapshot, counted from 1.

    The files that have the same trigger and firing make up one snapshot.
    """


class Alert(Model):
    name: str
    """The name of the alert."""
    start_time: datetime
    """When the alert began to fire."""
    summary: str | None = None
    """The alert's annotation summary, or else its description or message."""
    labels: dict[str, str] = Field(default_factory=dict)
    """The alert's first 24 labels, other than its name. A long value is cut."""
    omitted_labels: int | None = None
    """How many more labels the alert has."""


class SeenAlert(Model):
    trigger: str
    """The name of the trigger that the alert matched."""
    fingerprint: str
    """A hash of the alert's labels."""
    start_time: datetime
    """When the alert began to fire."""


class Notification(Model):
    id: str
    """Identifies what was notified. The webhook gets the same value."""
    snapshot: int
    """The number of the snapshot, from 1. For an ignored trigger, its last one, or 0 if none."""
    webhook: str
    """The name of the webhook, from spec.notify."""
    failure: str | None = None
    """Why the notification was given up. It is unset if the webhook took it."""
    trigger: str | None = None
    """If the notification says that a trigger is being ignored, the name of that trigger."""
    ignored_since: datetime | None = None
    """If the notification says that a trigger is being ignored, since when it is."""


class TriggerStatus(Model):
    name: str
    """The name of the trigger: one from spec.triggers, or the built-in trigger named manual."""
    fired: int = 0
    """How many times the trigger has fired."""
    ignored: int = 0
    """How many times the trigger was ignored, because it was in its cooldown or had reached its
    maxCount.
    """
    last_time: datetime | None = None
    """When the trigger last fired."""
    last_cause: str | None = None
    """What caused the trigger to fire the last time."""
    last_alert: Alert | None = Field(None, exclude_if=lambda it: it is None)
    """For an Alert trigger, the alert that fired it the last time."""
    fired_that_day: int | None = None
    """If maxCount is a daily limit, how often the trigger fired on the UTC day of lastTime."""
    last_request: int | None = None
    """For a flight recorder's Manual trigger, the highest snapshotRequests that it has answered."""
    skipped: int | None = Field(None, exclude_if=lambda it: it is None)
    """How many of its firings stored no snapshot. They do not count against maxCount."""
    last_skipped: int | None = Field(None, exclude_if=lambda it: it is None)
    """Which firing was the last of those, counted from 1."""
    last_pod: str | None = Field(None, exclude_if=lambda it: it is None)
    """The pod that the last firing was about, as NAMESPACE/NAME."""
    last_node: str | None = Field(None, exclude_if=lambda it: it is None)
    """The node that the last firing was about."""
    ignored_since: datetime | None = Field(None, exclude_if=lambda it: it is None)
    """Since when firings are being ignored because maxCount is used up.

    It is unset again once the whole of maxCount is back.
    """
    only_repeats: bool | None = Field(None, exclude_if=lambda it: it is None)
    """True if only repeats were ignored, since a firing is left for something new."""
    next_time: datetime | None = Field(None, exclude_if=lambda it: it is None)
    """Until when firings are ignored. It is unset if that is for good."""
    full_time: datetime | None = Field(None, exclude_if=lambda it: it is None)
    """With refill, when the whole of maxCount is back."""
    recent_subjects: list[str] | None = Field(None, exclude_if=lambda it: it is None)
    """With refill, what its last firings were about. These count as repeats."""


class BriefFinding(Model):
    kind: str
    """The kind of trouble, as one word, such as CpuThrottled."""
    node: str
    """The node on which it happened."""
    namespace: str | None = None
    """The namespace of the pod that suffered."""
    pod: str | None = None
    """The pod that suffered. It is unset if the finding concerns a whole node."""
    culprit: str | None = None
    """What caused the trouble: a pod as NAMESPACE/NAME, or a program that is in no pod."""
    message: str
    """What happened, with its numbers."""
    advice: str
    """What to change."""


class AnalysisState(enum.StrEnum):
    RUNNING = "Running"
    DONE = "Done"
    UNAVAILABLE = "Unavailable"


class Analysis(Model):
    state: AnalysisState
    """Whether the analysis still runs, is done, or has left no summary.json."""
    message: str
    """The first finding, or that none is about a snapshot's pod or node, or that nothing was found,
    or why there is no summary.json.
    """
    findings: list[BriefFinding] = Field(default_factory=list)
    """The first 3 findings at most. summary.json lists them all."""
    finding_count: int = 0
    """How many findings summary.json has."""
    snapshot: int | None = None
    """The number of the snapshot that was analysed, from 1. It is unset for the main trace."""
    summary_url: str | None = None
    """The URL of summary.json, which has the findings and each pod's and node's figures."""

    @classmethod
    def unavailable(cls, why: str) -> Self:
        return cls(state=AnalysisState.UNAVAILABLE, message=one_line(f"no summary: {why}"))


class Download(Model):
    path: str
    """The path on the API server that forwards download requests to the operator."""
    key: str
    """The key that a download request must send to the operator.

    Anyone who has it can read the session's traces.
    """


class Condition(Model):
    type: str
    """The type of the condition: Recording, Complete, Failed or Degraded."""
    status: Literal["True", "False", "Unknown"]
    """Whether the condition is true."""
    reason: str
    """The reason for the condition's status, as one word."""
    message: str
    """The reason for the condition's status, in full."""
    last_transition_time: datetime
    """When the condition's status last changed."""
    observed_generation: int | None = Field(None, json_schema_extra={"format": "int64"})
    """The metadata.generation of the TraceSession that the condition describes."""


class Nodes(Model):
    selected: int = 0
    """How many nodes spec.target selected."""
    recorded: int = 0
    """How many of the selected nodes ran at least one data source."""
    summary: str | None = None
    """Both counts, written as recorded/selected."""
    problems: list[Problem] = Field(default_factory=list)
    """The session's first 20 problems. report.json lists them all."""


class HostStatus(Model):
    number: int
    """The host's number, counted from 1."""
    first_node: str
    """The host records the nodes whose names sort from this one up to the next host's firstNode."""
    nodes: int
    """How many nodes that is."""
    phase: Phase = Phase.STARTING
    """The stage that the host has reached."""
    pod: str | None = None
    """The name of the host's pod."""
    failure: Problem | None = None
    """Why the host stored no trace, if its phase is Failed."""
    takeovers: int | None = None
    """For a flight recorder's host that has begun to record, how often its pod was replaced."""


class Gap(Model):
    start_time: datetime
    """When the host stopped recording or, if it was lost, when it was last known to record."""
    end_time: datetime | None = None
    """When the next host began to record. It is unset until then."""
    reason: str
    """Why the host ended, as one word, such as HostTerminated, HostLost or HostRenewed."""
    message: str
    """Why the host ended, in full."""
    host: int | None = None
    """With several hosts, the number of the one that was replaced."""
    kept: bool | None = Field(None, exclude_if=lambda it: it is None)
    """True if the nodes recorded on into their histories, for up to 10 minutes."""


class Recorder(Model):
    until: datetime | None = None
    """When the recording ends. It is unset if the session runs until it is stopped."""
    takeovers: int = 0
    """How many times a new host pod was made in place of another."""
    gaps: list[Gap] = Field(default_factory=list)
    """The newest 20 times between one host and the next, oldest first."""
    unlisted_snapshots: int = 0
    """How many snapshots are older than the 40 in artifacts. `traces` still lists them."""

    @property
    def open_gap(self) -> Gap | None:
        return next((it for it in self.gaps if not it.end_time), None)


class History(Model):
    least_seconds: int
    """How many seconds back the data of every node reaches, up to spec.keep."""
    least_node: str
    """The node that holds the least."""
    most_seconds: int
    """How many seconds the node holds that holds the most."""
    full_nodes: int = 0
    """How many nodes have dropped data for lack of room, and so hold less than they should."""


class Status(Model):
    phase: Phase = Phase.PENDING
    """The stage that the session has reached."""
    message: str | None = None
    """What the session is doing now or, once it has finished, why it ended."""
    scope: Scope | None = None
    """The scope that the session got. With Namespace, it names nothing of another namespace.

    It is unset until the session has a host pod.
    """
    conditions: list[Condition] = Field(
        default_factory=list,
        json_schema_extra={"x-kubernetes-list-type": "map", "x-kubernetes-list-map-keys": ["type"]},
    )
    """The conditions Recording, Complete, Failed and Degraded."""
    nodes: Nodes = Field(default_factory=Nodes)
    """How many nodes were recorded, and what went wrong."""
    artifacts: list[Artifact] = Field(default_factory=list)
    """The stored trace files: first the main trace, and then any snapshots, oldest first.

    A file is listed once it is completely uploaded. With several hosts, the main trace and each
    snapshot have one file from each host.
    """
    triggers: list[TriggerStatus] | None = None
    """The triggers that have fired or been ignored at least once."""
    history: History | None = None
    """While a Ring records, how much a snapshot would hold."""
    seen_alerts: list[SeenAlert] | None = None
    """The newest 32 alerts of each Alert trigger, by which the operator recognises a repeat."""
    notifications: list[Notification] | None = None
    """The notifications that have been sent or given up: those of each listed snapshot, and the
    last of each ignored trigger.
    """
    analysis: Analysis | None = None
    """What was slow in the main trace or, until that is stored, in the newest snapshot."""
    download: Download | None = None
    """What `kubectl fleettrace` uses to download traces through the operator, so that users need no
    credentials for the store.
    """
    size: str | None = None
    """The size of the trace in readable form, such as 1.5Mi."""
    report_url: str | None = None
    """The URL of report.json, which describes the recording node by node."""
    host_pod: str | None = None
    """The name of the host pod, which collects the nodes' data and uploads the trace.

    It runs in the operator's namespace. With several hosts, this is the first of them.
    """
    hosts: list[HostStatus] | None = None
    """The session's hosts, if it has more than one."""
    recorder: Recorder | None = None
    """For a session with triggers or keep, when it ends and how its hosts were replaced."""
    start_time: datetime | None = None
    """When the nodes began to record."""
    completion_time: datetime | None = None
    """When the session became Succeeded or Failed."""

    def condition(self, kind: str) -> Condition | None:
        return next((it for it in self.conditions if it.type == kind), None)

    def numbered_snapshots(self) -> dict[int, list[Artifact]]:
        """Return the files of each snapshot that is listed, by the snapshot's number."""
        first = 1 + (self.recorder.unlisted_snapshots if self.recorder else 0)
        return dict(enumerate(snapshots_in(self.artifacts), first))


def snapshots_in(artifacts: Iterable[Artifact]) -> list[list[Artifact]]:
    """Return the files of each snapshot. With one host, a snapshot is one file."""
    found: dict[object, list[Artifact]] = {}
    for it in (it for it in artifacts if it.trigger):
        found.setdefault((it.trigger, it.firing or it.url), []).append(it)
    return list(found.values())


def one_line(text: str) -> str:
    """Shorten text for a status. A process's name can hold anything, so make it printable too."""
    if len(text) > _LONGEST_TEXT:
        text = f"{text[: _LONGEST_TEXT - 3]}..."
    return "".join(it if it.isprintable() else "?" for it in text)


def now() -> datetime:
    """Return the current time in whole seconds, which is how Kubernetes stores times."""
    return datetime.now(UTC).replace(microsecond=0)
