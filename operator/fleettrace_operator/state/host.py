"""What the operator keeps of a host pod."""

import contextlib
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Self

from pydantic import ValidationError

from fleettrace.api import scalars
from fleettrace.api.status import Phase
from fleettrace.report import Progress
from fleettrace_common.control.routes import OUTSIDE
from fleettrace_common.plan.job import Job
from fleettrace_operator.state import pods
from fleettrace_operator.state.pods import Body, Trouble

HOST_FAILED = "HostFailed"
"""The reason of a result that comes from Kubernetes, because the host left none."""

_MOST_RESTARTS = 2


@dataclass(frozen=True)
class HostPod:
    name: str
    uid: str
    job: Job
    packed_job: str
    created: datetime
    running: bool
    relay_address: str | None
    control_address: str | None
    trouble: Trouble | None
    result: Progress | None
    """How the host ended, once it has."""
    crash: str | None
    """How its container last ended without a result, with its last lines."""
    unready_since: datetime | None
    """When Kubernetes marked the pod not Ready because it had lost the pod's node."""
    deleting: bool
    is_last: bool = False
    """Whether no other host may take over from it, because the chart is being removed."""
    gone: bool = False
    """Whether the API server no longer has the pod."""

    @classmethod
    def read(cls, body: Body, earlier: "HostPod | None" = None) -> Self:
        """`earlier` is the same pod as it was last read, which saves unpacking its job again."""
        metadata = body["metadata"]
        packed = metadata["annotations"][pods.JOB_ANNOTATION]
        return cls(
            name=metadata["name"],
            uid=metadata["uid"],
            job=earlier.job if earlier and earlier.packed_job == packed else Job.unpack(packed),
            packed_job=packed,
            created=datetime.fromisoformat(metadata["creationTimestamp"]),
            running=pods.is_running(pods.status_of(body, pods.HOST_CONTAINER)),
            relay_address=pods.address(body, pods.HOST_CONTAINER, "relays"),
            control_address=pods.address(body, pods.HOST_CONTAINER, "control"),
            trouble=pods.trouble_of(body),
            result=_result(body),
            crash=pods.crash(pods.status_of(body, pods.HOST_CONTAINER)),
            unready_since=_unready_since(body),
            deleting="deletionTimestamp" in metadata,
            is_last=pods.LAST_HOST_ANNOTATION in metadata["annotations"],
        )

    @property
    def live(self) -> bool:
        """Whether it still needs routes and agents, as it may even with its session deleted."""
        return self.result is None and not self.gone

    @property
    def reachable_at(self) -> str | None:
        return self.control_address if self.live and self.running else None

    def is_on_lost_node(self, now: datetime) -> bool:
        timeout = timedelta(seconds=scalars.seconds(self.job.timeouts.host_lost))
        return self.unready_since is not None and now > self.unready_since + timeout

    def needs(self, node: str) -> bool:
        if node == OUTSIDE:
            return bool(self.job.external_nodes)
        return node in self.job.cluster_nodes or node in self.job.former_nodes

    @property
    def start_deadline(self) -> datetime:
        return self.created + timedelta(seconds=scalars.seconds(self.job.timeouts.host_start))

    @property
    def recording_deadline(self) -> datetime:
        return self.start_deadline + timedelta(seconds=self.job.recording_time)

    @property
    def deadline(self) -> datetime:
        return self.recording_deadline + timedelta(seconds=self.job.storing_time)


def _result(body: Body) -> Progress | None:
    """The host's termination message if it left one, and else what Kubernetes knows of its end."""
    status, container = body.get("status", {}), pods.status_of(body, pods.HOST_CONTAINER)
    end: Body = container.get("state", {}).get("terminated") or {}
    with contextlib.suppress(ValidationError):
        if (said := Progress.model_validate_json(end.get("message", ""))).phase.finished:
            return said
    # The kubelet starts a killed host again, to store what it has.
    hopeless = container.get("restartCount", 0) >= _MOST_RESTARTS and not pods.is_running(container)
    if not hopeless and status.get("phase") not in ("Succeeded", "Failed"):
        return None
    causes = [
        ": ".join(filter(None, map(status.get, ("reason", "message")))),
        pods.crash(container),
    ]
    message = f"the host pod ended without a result: {'; '.join(filter(None, causes))}"
    return Progress(phase=Phase.FAILED, reason=HOST_FAILED, message=message)


def _unready_since(body: Body) -> datetime | None:
    """Since when the pod is not Ready, although its kubelet last said that its containers were."""
    containers = pods.container_statuses(body)
    looked_well = containers and all(
        pods.is_running(it) and it.get("ready", True) for it in containers
    )
    if looked_well and (unready := pods.failed_condition(body, "Ready")):
        return datetime.fromisoformat(unready["lastTransitionTime"])
    return None
