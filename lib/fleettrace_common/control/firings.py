"""The messages by which a host is told that a trigger has fired, and where to look."""

from datetime import datetime

from pydantic import Field

from fleettrace.api.base import Model
from fleettrace.api.status import Alert


class Firing(Model):
    name: str
    id: str
    """Identifies the firing. If the same id is sent again, the trigger does not fire twice."""
    cause: str
    requests: int = 0
    """For a Manual trigger, the value of spec.snapshotRequests."""
    count: int = 0
    """If another host has fired the trigger, how many times it has fired now."""
    alert: Alert | None = Field(None, exclude_if=lambda it: it is None)
    """For an Alert trigger, the alert."""
    pod: str | None = None
    """The pod that it is about, as NAMESPACE/NAME."""
    node: str | None = None
    """The node that it is about, or that of its pod."""
    time: datetime | None = None
    """When it happened, if that may be a while ago."""
    subject: str | None = None
    """What its repeats have in common, such as the workload and container of a crash loop."""


class PodNodes(Model):
    """The operator's answer to one of a host's Progress.questions."""

    pod: str
    nodes: list[str]
    """The pod's node, and those that its calls can lead to. It is empty if the pod is gone."""
