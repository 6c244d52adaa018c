"""What the operator tells a host of a trigger."""

from fleettrace.api.base import Model


class Firing(Model):
    name: str
    id: str
    """The same id told again is the same firing."""
    cause: str
    requests: int = 0
    """For a manual one, the session's snapshotRequests."""
