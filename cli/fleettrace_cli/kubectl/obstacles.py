"""Says what keeps a pod from running, and whether that passes by itself."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from fleettrace_cli.kubectl.cluster import Json

_ROUTINE = (None, "ContainerCreating", "PodInitializing", "Completed")
_PASSING = re.compile(
    r'secret "(\S+-)?fleettrace\S*-store" not found'  # The operator makes it once it runs.
    r"|failed to sync (secret|configmap) cache"
    r"|unbound immediate PersistentVolumeClaims"
)


class Obstacle(NamedTuple):
    text: str
    is_passing: bool = False
    """Whether a healthy installation meets it too, for a short time."""


def of_pod(pod: Json) -> Iterator[Obstacle]:
    """Yield nothing for a pod that runs, or that is only being created."""
    status = pod["status"]
    for condition in status.get("conditions", []):
        if (condition["type"], condition["status"]) == ("PodScheduled", "False"):
            message = condition.get("message", "a pod cannot be scheduled")
            yield Obstacle(message, bool(_PASSING.search(message)))
    for it in (*status.get("initContainerStatuses", []), *status.get("containerStatuses", [])):
        stopped = it["state"].get("waiting") or it["state"].get("terminated", {})
        reason, message = stopped.get("reason"), stopped.get("message", "")
        if reason == "CreateContainerConfigError":
            text = f"{reason} in the container {it['name']}: {message}"
            yield Obstacle(text, bool(_PASSING.search(message)))
        elif reason not in _ROUTINE:
            yield Obstacle(f"{reason} in the container {it['name']}, with the image {it['image']}")
