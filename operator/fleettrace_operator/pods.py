"""What the operator reads from its pods. Only these few facts are kept in memory."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any, NamedTuple, Self

from pydantic import ValidationError

from fleettrace.api import scalars
from fleettrace.api.base import GROUP
from fleettrace.api.status import Phase
from fleettrace.ipc import addresses
from fleettrace.plan.job import Job
from fleettrace.report import Progress

Body = Mapping[str, Any]

ROLE_LABEL = f"{GROUP}/role"
SESSION_LABEL = f"{GROUP}/session-uid"
JOB_ANNOTATION = f"{GROUP}/job"
HOST = "host"
STANDING_AGENT = "standing-agent"
ON_DEMAND_AGENT = "on-demand-agent"
GATEWAY = "gateway"

OUTSIDE = "(outside)"
"""The gateway is the agent of this node, which stands for all external machines."""

HOST_FAILED = "HostFailed"
"""The reason of a result that is not the host's own."""

_ROUTINE_WAITS = ("ContainerCreating", "PodInitializing")
_HOPELESS_WAITS = ("InvalidImageName", "ErrImageNeverPull")


class Trouble(NamedTuple):
    """Why a pod does not run, in Kubernetes' words."""

    reason: str
    message: str

    @property
    def hopeless(self) -> bool:
        return self.reason in _HOPELESS_WAITS


@dataclass(frozen=True)
class HostPod:
    name: str
    job: Job
    created: datetime
    running: bool
    relay_address: str | None
    control_address: str | None
    trouble: Trouble | None
    result: Progress | None
    """How it ended, once it has."""
    deleting: bool
    gone: bool = False

    @classmethod
    def read(cls, body: Body, job: Job | None = None) -> Self:
        """`job` saves unpacking it again."""
        metadata = body["metadata"]
        return cls(
            name=metadata["name"],
            job=job or Job.unpack(metadata["annotations"][JOB_ANNOTATION]),
            created=datetime.fromisoformat(metadata["creationTimestamp"]),
            running=any("running" in it.get("state", {}) for it in _containers(body)),
            relay_address=_address(body, "relays"),
            control_address=_address(body, "control"),
            trouble=_trouble(body),
            result=_result(body),
            deleting="deletionTimestamp" in metadata,
        )

    @property
    def live(self) -> bool:
        """It needs its routes and agents until it ends, even when its session is deleted."""
        return self.result is None and not self.gone

    def needs(self, node: str) -> bool:
        return bool(self.job.external_nodes) if node == OUTSIDE else node in self.job.cluster_nodes

    @property
    def start_deadline(self) -> datetime:
        return self.created + timedelta(seconds=scalars.seconds(self.job.timeouts.host_start))

    @property
    def recording_deadline(self) -> datetime:
        return self.start_deadline + timedelta(seconds=self.job.recording_time)

    @property
    def deadline(self) -> datetime:
        return self.recording_deadline + timedelta(
            seconds=scalars.seconds(self.job.timeouts.upload)
        )


@dataclass(frozen=True)
class AgentPod:
    name: str
    node: str
    on_demand: bool
    control_address: str | None
    """Only while the relay runs."""
    incarnation: tuple[str, int]
    """Changes whenever the relay has forgotten its routes."""
    trouble: Trouble | None
    deleting: bool

    @classmethod
    def read(cls, body: Body) -> Self:
        metadata = body["metadata"]
        role = metadata["labels"][ROLE_LABEL]
        relay = next((it for it in _containers(body) if it["name"] == "relay"), {})
        return cls(
            name=metadata["name"],
            node=OUTSIDE
            if role == GATEWAY
            else body["spec"].get("nodeName") or _destined_node(body),
            on_demand=role == ON_DEMAND_AGENT,
            control_address=_address(body, "control")
            if "running" in relay.get("state", {})
            else None,
            incarnation=(metadata["uid"], relay.get("restartCount", 0)),
            trouble=_trouble(body),
            deleting="deletionTimestamp" in metadata,
        )


def _containers(body: Body) -> list[Body]:
    return list(body.get("status", {}).get("containerStatuses", []))


def _address(body: Body, port_name: str) -> str | None:
    if ip := body.get("status", {}).get("podIP"):
        for container in body["spec"]["containers"]:
            for port in container.get("ports", []):
                if port.get("name") == port_name:
                    return addresses.join(ip, port["containerPort"])
    return None


def _destined_node(body: Body) -> str:
    """Until it is scheduled, a DaemonSet's pod names its node in its affinity."""
    match body["spec"].get("affinity", {}).get("nodeAffinity"):
        case {
            "requiredDuringSchedulingIgnoredDuringExecution": {
                "nodeSelectorTerms": [{"matchFields": [{"values": [str(name)]}]}, *_]
            }
        }:
            return name
    return ""


def _trouble(body: Body) -> Trouble | None:
    for condition in body.get("status", {}).get("conditions", []):
        if condition["type"] == "PodScheduled" and condition["status"] == "False":
            return Trouble(condition.get("reason", "Unschedulable"), condition.get("message", ""))
    for container in _containers(body):
        waiting = container.get("state", {}).get("waiting", {})
        if waiting.get("reason") not in (None, *_ROUTINE_WAITS):
            return Trouble(waiting["reason"], waiting.get("message", ""))
    return None


def _result(body: Body) -> Progress | None:
    """The host's own last words if it had any, and else what Kubernetes knows of its end."""
    status = body.get("status", {})
    ends = (it.get("state", {}).get("terminated") for it in _containers(body))
    end: Body = next(filter(None, ends), {})
    if not end and status.get("phase") not in ("Succeeded", "Failed"):
        return None
    try:
        said = Progress.model_validate_json(end.get("message", ""))
    except ValidationError:
        said = Progress()
    if said.phase.finished:
        return said
    reason = status.get("reason") or end.get("reason") or "Error"
    detail = status.get("message") or f"exit code {end.get('exitCode')}"
    log = f"; its last lines: {end['message'].strip()[-1500:]}" if end.get("message") else ""
    message = f"the host pod ended without a result ({reason}: {detail}){log}"
    return Progress(phase=Phase.FAILED, reason=HOST_FAILED, message=message)
