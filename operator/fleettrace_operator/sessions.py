"""What the operator reads from a TraceSession. The spec is parsed only to plan it."""

from dataclasses import dataclass
from typing import Self

from fleettrace.api import scalars
from fleettrace.api.spec import DEFAULT_TTL
from fleettrace.api.status import Status
from fleettrace.report import SessionId
from fleettrace_operator.pods import Body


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

    @property
    def place(self) -> tuple[str, str, str]:
        """In the line of those that wait."""
        return self.created, self.id.name, self.id.uid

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
            created=metadata["creationTimestamp"],
        )
