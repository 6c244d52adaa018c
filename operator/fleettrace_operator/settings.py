"""What the chart tells the operator."""

from pathlib import Path
from typing import Any

from pydantic import Field

from fleettrace.api import scalars
from fleettrace.plan.job import Policy


class Settings(Policy):
    namespace: str
    """The operator's own. Host pods and agents run here, and nothing is written elsewhere."""
    name: str
    """What the names of the release's objects begin with."""
    token_file: Path | None = None
    """Set only if there is no TLS."""
    certificate_lifetime: scalars.Duration = "720h"
    host_pod: dict[str, Any]
    """A pod template, to which each session adds its job, its store and its sizes."""
    agent_pod: dict[str, Any]
    """The standing agents' pod template, without their placement."""
    agent_revision: str | None = None
    """What the standing agents' annotation should be, if there are to be any."""
    owners: list[dict[str, str]] = Field(default_factory=list)
    """The references by which all that the operator makes goes when the release does."""

    @property
    def on_demand_name(self) -> str:
        return f"{self.name}-agent-on-demand"

    def metadata(self, name: str) -> dict[str, Any]:
        return {"name": name, "ownerReferences": self.owners}
