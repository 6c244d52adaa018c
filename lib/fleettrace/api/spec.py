"""The spec of a TraceSession. Each field's docstring becomes its description in the CRD."""

import typing
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    WithJsonSchema,
    model_validator,
)

from fleettrace.api.base import Input, rules, suggestion
from fleettrace.api.scalars import Duration, ObjectName, Size, matching
from fleettrace.api.selectors import LabelSelector

DEFAULT_DURATION = "30s"
DEFAULT_TTL = "168h"
MAX_SNAPSHOTS = 32
MAX_HOSTS = 32
CONTROLS = ("stop", "snapshotRequests", "ttlAfterFinished")
"""The fields that may change once a session has started."""

PresetName = Literal[
    "system", "processes", "scheduling", "network", "disk", "apps", "requests", "profile", "calls"
]

Scope = Literal["Cluster", "Namespace"]

_SEGMENT = "[A-Za-z0-9_][-A-Za-z0-9_.=]*"
_WHOLE_CONFIG = "traceConfig is a whole config, so it goes with neither presets nor dataSources"
_NEEDS_RING = "triggers and snapshotRequests need mode: Ring"
_NEEDS_REASONS = "an Event trigger needs reasons, and only a ContainerEnd trigger takes them too"
_NEEDS_ALERT = "an Alert trigger needs the field alert, and no other trigger takes it"
_NOTIFY_NEEDS_RING = "notify needs mode: Ring, because only a Ring has snapshots"
_NEEDS_SPAN = "a Span trigger needs the field span, and no other trigger takes it"
_NEEDS_CALL = "a SlowCall trigger needs the field call, and no other trigger takes it"
_KEEP_NEEDS_RING = "keep needs mode: Ring"
_NEEDS_CONDITION = "it needs slowerThan, or failed: true"
_A_HOST_COUNT = f"must be a number from 1 to {MAX_HOSTS}, or Auto"

_FreeForm = Annotated[
    dict[str, Any], WithJsonSchema({"type": "object", "x-kubernetes-preserve-unknown-fields": True})
]


def _known_preset(name: object) -> object:
    known = typing.get_args(PresetName)
    if name not in known:
        hint = suggestion(str(name), known) or f"; there are {', '.join(known)}"
        raise ValueError(f"there is no preset {name!r}{hint}")
    return name


def _host_count(count: object) -> object:
    if count != "Auto" and not (type(count) is int and 1 <= count <= MAX_HOSTS):
        raise ValueError(f"{_A_HOST_COUNT}, not {count!r}")
    return count


_HostCount = Annotated[
    int | str,
    PlainValidator(_host_count),
    WithJsonSchema(
        {"x-kubernetes-int-or-string": True, "maxLength": 32}
        | rules(
            (
                f"type(self) == int ? self >= 1 && self <= {MAX_HOSTS} : self == 'Auto'",
                _A_HOST_COUNT,
            )
        )
    ),
]


class Target(Input):
    node_selector: LabelSelector | None = None
    """Selects the nodes that have these labels."""
    node_names: list[Annotated[str, Field(max_length=253)]] | None = Field(
        None, min_length=1, max_length=5000
    )
    """Selects nodes by name.

    A name may also be one of the chart's externalRelays.machines. An empty list is refused, so that
    it cannot be mistaken for every node.
    """
    pod_selector: LabelSelector | None = None
    """Selects the nodes that run pods with these labels in the session's namespace.

    App events are then recorded from those pods only.
    """
    follow_calls: bool | None = None
    """With the preset calls, also records the nodes that the selected pods' calls can lead to.

    The nearest come first, up to the chart's limits.maxFollowedNodes. A cluster with no more nodes
    than that is recorded whole.
    """


class DataSource(Input):
    name: str = Field(min_length=1, max_length=256)
    """The name of a Perfetto data source, such as linux.sys_stats."""
    node_selector: LabelSelector | None = None
    """Limits this data source to those of the session's nodes that have these labels."""
    config: _FreeForm | None = None
    """The data source's options: Perfetto's DataSourceConfig message, written as proto JSON.

    If it is omitted and a preset includes this data source, that preset's options are used.
    """


class Storage(Input):
    store: ObjectName = "default"
    """The name of the store (a bucket and its settings) to upload to, from stores in the chart's
    values.
    """
    prefix: Annotated[
        str,
        *matching(
            f"^(?:{_SEGMENT}(?:/{_SEGMENT})*/?)?$",
            200,
            "must be a relative path whose parts are letters or digits, then also -_.=",
        ),
    ] = ""
    """An extra folder in the path of the uploaded files, which is [store's
    path]/NAMESPACE/[prefix/]NAME/UID/.
    """


class SpanCondition(Input):
    model_config = ConfigDict(
        json_schema_extra=rules(("has(self.slowerThan) || self.failed", _NEEDS_CONDITION))
    )

    slower_than: Duration | None = None
    """A span that takes longer than this fires the trigger."""
    failed: bool = False
    """If true, a span whose status is Error fires the trigger, however long it took."""
    service: str | None = Field(None, min_length=1, max_length=256)
    """Only the spans with this service.name count."""
    name: str | None = Field(None, min_length=1, max_length=256)
    """Only the spans of this name count, such as GET /checkout."""

    @model_validator(mode="after")
    def _can_fire(self) -> Self:
        if self.slower_than is None and not self.failed:
            raise ValueError(_NEEDS_CONDITION)
        return self


class CallCondition(Input):
    slower_than: Duration
    """A call that takes longer than this fires the trigger. It must be at least 20ms."""
    port: int | None = Field(None, ge=1, le=65535)
    """Only the calls to this port count."""


class AlertCondition(Input):
    name: str | None = Field(None, min_length=1, max_length=256)
    """Only the alerts of this name count. The name is an alert's label alertname."""
    labels: dict[
        Annotated[str, Field(min_length=1, max_length=256)], Annotated[str, Field(max_length=256)]
    ] = Field(default_factory=dict, max_length=16)
    """Only the alerts whose labels have exactly these values count.

    As in Prometheus, an empty value matches an alert that lacks the label.
    """

    def matches(self, labels: Mapping[str, str]) -> bool:
        return self.name in (None, labels.get("alertname")) and all(
            labels.get(key, "") == value for key, value in self.labels.items()
        )


class Trigger(Input):
    model_config = ConfigDict(
        json_schema_extra=rules(
            (
                "self.type == 'ContainerEnd'"
                " || (self.type == 'Event') == (has(self.reasons) && size(self.reasons) > 0)",
                _NEEDS_REASONS,
            ),
            ("(self.type == 'Span') == has(self.span)", _NEEDS_SPAN),
            ("(self.type == 'Alert') == has(self.alert)", _NEEDS_ALERT),
            ("(self.type == 'SlowCall') == has(self.call)", _NEEDS_CALL),
        )
    )

    name: Annotated[
        str, *matching("^[A-Za-z0-9][-A-Za-z0-9_.]*$", 63, "must be letters, digits and -_.")
    ]
    """The name of the trigger.

    It appears in the trace, in status and in the snapshot's URL. An app fires the trigger by this
    name.
    """
    type: Literal["App", "Manual", "Event", "ContainerEnd", "Span", "Alert", "SlowCall"] = "App"
    """What fires the trigger.

    App: a traced program. Manual: raising snapshotRequests. Event: a Kubernetes Event.
    ContainerEnd: a container that terminates. Span: an OpenTelemetry span that is slow or failed,
    which needs the preset requests. Alert: an alert from Alertmanager, which needs the chart's
    alerts.enabled. SlowCall: a call that is slow as the kernel sees it, which needs the preset
    calls.
    """
    reasons: list[Annotated[str, Field(pattern="^[A-Za-z0-9_-]+$", max_length=128)]] = Field(
        default_factory=list, max_length=8
    )
    """The reasons that fire the trigger.

    For Event, these are Event reasons, and are required. For ContainerEnd, they are termination
    reasons, by default OOMKilled and Error.
    """
    # A host of an earlier release refuses a job that has this field, even as null.
    span: SpanCondition | None = Field(None, exclude_if=lambda it: it is None)
    """For a Span trigger, which spans fire it."""
    alert: AlertCondition | None = Field(None, exclude_if=lambda it: it is None)
    """For an Alert trigger, which alerts fire it.

    An alert must also be about the session's namespace, pods or nodes.
    """
    call: CallCondition | None = Field(None, exclude_if=lambda it: it is None)
    """For a SlowCall trigger, which calls fire it."""
    action: Literal["Snapshot", "Stop"] = "Snapshot"
    """What the trigger does.

    Snapshot stores the buffer's contents as a trace of its own, and recording continues. Stop
    finishes the session.
    """
    delay: Duration = "1s"
    """How long to keep recording after the trigger fires, before the action is taken."""
    cooldown: Duration = "30s"
    """How long the trigger is ignored after it has fired."""
    max_count: int = Field(3, ge=1, le=MAX_SNAPSHOTS)
    """The maximum number of times that the trigger can fire.

    In a session that runs until it is stopped, this is the limit for each day, in UTC, unless
    refill is set.
    """
    refill: Duration | None = Field(None, exclude_if=lambda it: it is None)
    """Makes maxCount a budget that gets one firing back each time that this much has passed.

    The budget's last firing is saved for a cause that has not fired the trigger lately. It must be
    at least 5m.
    """

    @model_validator(mode="after")
    def _fields_suit_the_type(self) -> Self:
        if (self.type == "Span") != bool(self.span):
            raise ValueError(_NEEDS_SPAN)
        if (self.type == "Alert") != bool(self.alert):
            raise ValueError(_NEEDS_ALERT)
        if (self.type == "SlowCall") != bool(self.call):
            raise ValueError(_NEEDS_CALL)
        if self.type != "ContainerEnd" and (self.type == "Event") != bool(self.reasons):
            raise ValueError(_NEEDS_REASONS)
        return self


class Spec(Input):
    model_config = ConfigDict(
        json_schema_extra=rules(
            (
                "self.traceConfig == '' || ((!has(self.presets) || size(self.presets) == 0)"
                " && (!has(self.dataSources) || size(self.dataSources) == 0))",
                _WHOLE_CONFIG,
            ),
            (
                "(!has(self.snapshotRequests) || self.snapshotRequests == 0)"
                " && (!has(self.triggers) || size(self.triggers) == 0) || self.mode == 'Ring'",
                _NEEDS_RING,
            ),
            (
                "!has(self.notify) || size(self.notify) == 0 || self.mode == 'Ring'",
                _NOTIFY_NEEDS_RING,
            ),
            ("!has(self.keep) || self.mode == 'Ring'", _KEEP_NEEDS_RING),
        )
    )

    target: Target = Field(default_factory=Target, json_schema_extra={"default": {}})
    """Which nodes to record.

    A node must match every field that is set. If none is set, every Linux node that is not virtual
    is recorded.
    """
    scope: Scope | None = Field(None, exclude_if=lambda it: it is None)
    """Whose names the trace may have.

    With Cluster, it shows whole nodes. With Namespace, it names nothing of another namespace. The
    default is Cluster if the chart's limits.clusterScope has the session's namespace, and anywhere
    else only Namespace is allowed.
    """
    duration: Duration | None = None
    """How long to record, counted from when the nodes start recording.

    The default is duration_ms of traceConfig if that is set. Otherwise it is 30s, or for a session
    with triggers or keep the chart's limits.maxFlightRecording. If that is unlimited, the session
    runs until it is stopped.
    """
    mode: Literal["Stream", "Ring"] = "Stream"
    """Which data is kept.

    Stream keeps everything, up to maxSize. Ring keeps only the newest bufferSize of data, and
    overwrites the rest.
    """
    keep: Duration | None = Field(None, exclude_if=lambda it: it is None)
    """How much history each node holds in its own memory, such as 5m. It needs mode: Ring.

    A node then sends its data only for a snapshot. It holds less if that does not fit into the
    chart's agents.keepSize.
    """
    presets: list[Annotated[PresetName, BeforeValidator(_known_preset)]] = Field(
        default_factory=list, max_length=16
    )
    """Predefined sets of data sources to record.

    If presets, dataSources and traceConfig are all empty, system and processes are used.
    """
    data_sources: list[DataSource] = Field(default_factory=list, max_length=32)
    """Data sources to record in addition to the presets.

    On the nodes where it runs, an entry replaces a preset's data source of the same name.
    """
    trace_config: str = Field("", max_length=65536)
    """A complete Perfetto TraceConfig in protobuf text format, as the Perfetto UI writes it.

    It cannot be combined with presets or dataSources.
    """
    # It has no default in the CRD, because an operator of an earlier release refuses the field.
    hosts: _HostCount | None = None
    """How many host pods record the session: a number, or Auto. The default is 1.

    Each host takes a share of the nodes, and stores a trace of its own. Auto takes one host for
    every 500 nodes, or for every 100 if kernel events are recorded, as far as the chart's limits
    allow.
    """
    buffer_size: Size = "64Mi"
    """The size of the memory buffer in each host pod, which all of that host's nodes share.

    If traceConfig defines buffers, those are used instead.
    """
    max_size: Size = "2Gi"
    """The maximum size of each host's trace file. A host ends its recording at that size."""
    compression: Literal["Deflate", "None"] = "Deflate"
    """How the trace file is compressed. Perfetto's tools open both kinds."""
    triggers: list[Trigger] = Field(default_factory=list, max_length=8)
    """Conditions on which the session stores a snapshot, or stops. They need mode: Ring."""
    notify: list[ObjectName] | None = Field(None, max_length=4, exclude_if=lambda it: it is None)
    """The webhooks to notify of each snapshot, by their names in the chart's webhooks.

    It needs mode: Ring.
    """
    snapshot_requests: int = Field(
        0, ge=0, json_schema_extra=rules(("self >= oldSelf", "it can only be raised"))
    )
    """Increase this number to store a snapshot now. It needs mode: Ring."""
    stop: bool = Field(
        False, json_schema_extra=rules(("self || !oldSelf", "a stopped session cannot go on"))
    )
    """Set this to true to finish the session now and upload what was recorded."""
    storage: Storage = Field(default_factory=Storage, json_schema_extra={"default": {}})
    """Where the trace is uploaded."""
    ttl_after_finished: Duration = DEFAULT_TTL
    """How long after the session finishes this TraceSession is deleted.

    That does not delete the stored trace, but the bundled store has an expiry of its own.
    """

    @property
    def is_flight_recorder(self) -> bool:
        return bool(self.triggers or self.keep)

    @model_validator(mode="after")
    def _one_way_to_name_sources(self) -> Self:
        if self.trace_config and (self.presets or self.data_sources):
            raise ValueError(_WHOLE_CONFIG)
        return self

    @model_validator(mode="after")
    def _only_a_ring_has_snapshots(self) -> Self:
        if self.mode != "Ring" and (self.triggers or self.snapshot_requests):
            raise ValueError(_NEEDS_RING)
        if self.mode != "Ring" and self.notify:
            raise ValueError(_NOTIFY_NEEDS_RING)
        if self.mode != "Ring" and self.keep is not None:
            raise ValueError(_KEEP_NEEDS_RING)
        return self
