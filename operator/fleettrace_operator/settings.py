"""What the chart tells the operator."""

from pathlib import Path
from typing import Any

from fleettrace.plan.job import Policy


class Settings(Policy):
    namespace: str
    """The operator's own. Host pods and agents run here, and nothing is written elsewhere."""
    token_file: Path
    host_pod: dict[str, Any]
    """A pod template, to which each session adds its job, its store and its sizes."""
    agent_pod: dict[str, Any]
    """The standing agents' pod template, without their placement."""
    on_demand_name: str
    """The name of the operator's own DaemonSet."""
