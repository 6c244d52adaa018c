"""What the operator tells a host of the cluster, for the source k8s.events."""

from datetime import datetime

from pydantic import Field

from fleettrace.api.base import Model

SOURCE = "k8s.events"
MAX_BATCH = 500


class Entry(Model):
    """Either something that happened at a moment, or a track's change of state."""

    track: list[str] = Field(min_length=1, max_length=4)
    """Its path, from the outermost group."""
    name: str | None
    """None ends the track's state and begins no other."""
    time: datetime
    id: str | None = None
    """Set for a moment. The same id told again is the same moment."""
    pod_uid: str | None = None
    details: dict[str, str] = Field(default_factory=dict)


class Batch(Model):
    entries: list[Entry] = Field(max_length=MAX_BATCH)
    trouble: str | None = None
    """Why some entries are missing."""
