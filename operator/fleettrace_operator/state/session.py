"""What the operator keeps of a TraceSession. The rest of the spec is fetched when it is needed."""

from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple, Self

from fleettrace.api import scalars
from fleettrace.api.spec import DEFAULT_TTL
from fleettrace.api.status import Status
from fleettrace.report import SessionId
from fleettrace_operator.state.pods import Body


class Event(NamedTuple):
    """A Kubernetes Event about a session."""

    type: str
    reason: str
    message: str


@dataclass(frozen=True)
class Session:
    id: SessionId
    resource_version: str
    generation: int
    stop: bool
    ttl: float
    status: Status
    created: str = ""
    snapshot_requests: int = 0
    notify: tuple[str, ...] = ()
    keep: bool = False

    @property
    def has_history(self) -> bool:
        """Whether its nodes must hold on to their histories, even while it has no host."""
        return self.keep and not self.status.phase.finished

    @property
    def place(self) -> tuple[str, str, str]:
        """Its place in the queue of Pending sessions. The oldest goes first."""
        return self.created, self.id.name, self.id.uid

    def seconds_to_live(self, now: datetime) -> float:
        """How much of its ttlAfterFinished a finished session has left."""
        return self.ttl - (now - (self.status.completion_time or now)).total_seconds()

    @classmethod
    def read(cls, body: Body) -> Self:
        metadata, spec = body["metadata"], body.get("spec", {})
        return cls(
            id=SessionId(
                namespace=metadata["namespace"], name=metadata["name"], uid=metadata["uid"]
            ),
            resource_version=metadata["resourceVersion"],
            generation=metadata["generation"],
            stop=spec.get("stop", False),
            ttl=scalars.seconds(spec.get("ttlAfterFinished", DEFAULT_TTL)),
            status=Status.model_validate(body.get("status", {})),
            snapshot_requests=spec.get("snapshotRequests", 0),
            keep="keep" in spec,
            created=metadata["creationTimestamp"],
            notify=tuple(dict.fromkeys(spec.get("notify") or ())),
        )
