"""What a TraceSession asks for."""

import typing
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, ConfigDict, Field, WithJsonSchema, model_validator

from fleettrace.api.base import Input, rules, suggestion
from fleettrace.api.scalars import Duration, ObjectName, Size, matching
from fleettrace.api.selectors import LabelSelector

DEFAULT_DURATION = "30s"
DEFAULT_TTL = "168h"
MAX_SNAPSHOTS = 32
CONTROLS = ("stop", "snapshotRequests", "ttlAfterFinished")
"""The fields that may change once a session has started."""

PresetName = Literal["system", "processes", "scheduling", "network", "disk", "apps"]

_SEGMENT = "[A-Za-z0-9_][-A-Za-z0-9_.=]*"
_WHOLE_CONFIG = "traceConfig is a whole config, so it goes with neither presets nor dataSources"
_NEEDS_RING = "triggers and snapshotRequests need mode: Ring"
_NEEDS_REASONS = "an Event trigger needs reasons, and App and Manual triggers take none"

_FreeForm = Annotated[
    dict[str, Any], WithJsonSchema({"type": "object", "x-kubernetes-preserve-unknown-fields": True})
]


def _known_preset(name: object) -> object:
    known = typing.get_args(PresetName)
    if name not in known:
        hint = suggestion(str(name), known) or f"; there are {', '.join(known)}"
        raise ValueError(f"there is no preset {name!r}{hint}")
    return name


class Target(Input):
    node_selector: LabelSelector | None = None
    """Nodes with these labels."""
    node_names: list[Annotated[str, Field(max_length=253)]] | None = Field(
        None, min_length=1, max_length=5000
    )
    """Nodes with these names, or the chart's external machines. An empty list is refused,
    lest it be taken for every node."""
    pod_selector: LabelSelector | None = None
    """Nodes where pods with these labels run, in the session's namespace. Only those
    pods' apps are recorded."""


class DataSource(Input):
    name: str = Field(min_length=1, max_length=256)
    """A Perfetto data source, such as linux.sys_stats."""
    node_selector: LabelSelector | None = None
    """Records this source only on those of the session's nodes that match."""
    config: _FreeForm | None = None
    """Its DataSourceConfig, as proto JSON. Without one, a source that a preset has is configured
    as there."""


class Storage(Input):
    store: ObjectName = "default"
    """One of the stores that the chart's values name."""
    prefix: Annotated[
        str,
        *matching(
            f"^(?:{_SEGMENT}(?:/{_SEGMENT})*/?)?$",
            200,
            "must be a relative path whose parts are letters or digits, then also -_.=",
        ),
    ] = ""
    """Objects go under [store's path]/NAMESPACE/[prefix/]NAME/UID/."""


class Trigger(Input):
    model_config = ConfigDict(
        json_schema_extra=rules(
            (
                "self.type == 'ContainerEnd'"
                " || (self.type == 'Event') == (has(self.reasons) && size(self.reasons) > 0)",
                _NEEDS_REASONS,
            )
        )
    )

    name: Annotated[
        str, *matching("^[A-Za-z0-9][-A-Za-z0-9_.]*$", 63, "must be letters, digits and -_.")
    ]
    """Its name in the trace, in status and in the snapshot's URL. An app fires it by this."""
    type: Literal["App", "Manual", "Event", "ContainerEnd"] = "App"
    """What fires it: an app, snapshotRequests, a Kubernetes Event, or a container's end."""
    reasons: list[Annotated[str, Field(pattern="^[A-Za-z0-9_-]+$", max_length=128)]] = Field(
        default_factory=list, max_length=8
    )
    """The Event's reasons, or the container's. For a container, by default OOMKilled and Error."""
    action: Literal["Snapshot", "Stop"] = "Snapshot"
    """Store what the ring holds and go on, or finish the session."""
    delay: Duration = "1s"
    """How long to go on recording before that."""
    cooldown: Duration = "30s"
    """For how long after it fires it is ignored."""
    max_count: int = Field(3, ge=1, le=MAX_SNAPSHOTS)
    """How often it may fire."""

    @model_validator(mode="after")
    def _reasons_suit_the_type(self) -> Self:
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
        )
    )

    target: Target = Field(default_factory=Target, json_schema_extra={"default": {}})
    """The nodes to record. All given parts must match; none means every Linux node."""
    duration: Duration | None = None
    """How long to record, counted from when the nodes do. By default the duration_ms of
    traceConfig, or 30s, or with triggers as long as the chart allows."""
    mode: Literal["Stream", "Ring"] = "Stream"
    """Stream keeps everything, up to maxSize. Ring keeps only the newest bufferSize of data."""
    presets: list[Annotated[PresetName, BeforeValidator(_known_preset)]] = Field(
        default_factory=list, max_length=16
    )
    """Ready sets of data sources. When nothing names a source, system and processes."""
    data_sources: list[DataSource] = Field(default_factory=list, max_length=32)
    """Further data sources. On its nodes, each replaces a preset's source of the same name."""
    trace_config: str = Field("", max_length=65536)
    """A whole TraceConfig in text format, as the Perfetto UI writes it."""
    buffer_size: Size = "64Mi"
    """The host's buffer, for all nodes together. The buffers of traceConfig take its place."""
    max_size: Size = "2Gi"
    """The session ends when the trace file would grow past this."""
    compression: Literal["Deflate", "None"] = "Deflate"
    """Perfetto's tools open either."""
    triggers: list[Trigger] = Field(default_factory=list, max_length=8)
    """What makes a Ring store a snapshot, or stop."""
    snapshot_requests: int = Field(
        0, ge=0, json_schema_extra=rules(("self >= oldSelf", "it can only be raised"))
    )
    """Raise it to have a Ring store a snapshot now."""
    stop: bool = Field(
        False, json_schema_extra=rules(("self || !oldSelf", "a stopped session cannot go on"))
    )
    """Set it to finish now and upload what was recorded."""
    storage: Storage = Field(default_factory=Storage, json_schema_extra={"default": {}})
    """Where the trace goes."""
    ttl_after_finished: Duration = DEFAULT_TTL
    """How long after its end this resource is deleted. The trace is never deleted."""

    @model_validator(mode="after")
    def _one_way_to_name_sources(self) -> Self:
        if self.trace_config and (self.presets or self.data_sources):
            raise ValueError(_WHOLE_CONFIG)
        return self

    @model_validator(mode="after")
    def _only_a_ring_has_snapshots(self) -> Self:
        if self.mode != "Ring" and (self.triggers or self.snapshot_requests):
            raise ValueError(_NEEDS_RING)
        return self
