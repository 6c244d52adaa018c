"""The limits of one namespace. Each field's docstring becomes its description in the CRD."""

from pydantic import Field

from fleettrace.api.base import Model
from fleettrace.api.scalars import Duration, Size
from fleettrace.api.spec import PresetName, Scope


class NamespaceLimits(Model):
    """An entry of the chart's limits.perNamespace. An empty list allows nothing."""

    max_concurrent_sessions: int | None = None
    """How many of its sessions may start or record at once."""
    max_concurrent_answers: int | None = None
    """How many pods may answer its questions at once."""
    max_duration: Duration | None = None
    """For how long a session without triggers or keep may record."""
    max_flight_recording: str | None = None
    """For how long a session with triggers or keep may record: a duration, or unlimited."""
    max_hosts: int | None = None
    """How many host pods one session may have."""
    max_followed_nodes: int | None = None
    """How many nodes followCalls may add to a session."""
    max_buffer_size: Size | None = None
    """The most bufferSize, summed over a session's hosts."""
    max_size: Size | None = None
    """The most maxSize, summed over a session's hosts."""
    max_stored_size: Size | None = None
    """How much its traces, and all that is made from them, may take in each store."""
    presets: list[PresetName] | None = None
    """The presets that it may record, by name or in any other form. If unset, it may record all."""
    data_sources: list[str] | None = None
    """The data sources that it may record. If unset, it may record all."""
    stores: list[str] | None = None
    """The stores that it may use."""
    webhooks: list[str] | None = None
    """The webhooks that it may notify."""


class Allowance(NamespaceLimits):
    """What a namespace may do, under both its own limits and those of the cluster."""

    scope: Scope
    """The widest scope that its sessions may have, which is also their default."""
    stored_bytes: dict[str, int] = Field(default_factory=dict)
    """With maxStoredSize, how many bytes it has in each of its stores that answers."""
