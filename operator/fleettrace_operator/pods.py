"""What the operator reads from its pods. Only these few facts are kept in memory."""

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any, NamedTuple, Self

from pydantic import ValidationError

from fleettrace.api import scalars
from fleettrace.api.base import GROUP
from fleettrace.api.status import Phase
from fleettrace.control.routes import OUTSIDE
from fleettrace.ipc import addresses
from fleettrace.plan.job import Job
from fleettrace.report import Progress

Body = Mapping[str, Any]

ROLE_LABEL = f"{GROUP}/role"
SESSION_LABEL = f"{GROUP}/session-uid"
JOB_ANNOTATION = f"{GROUP}/job"
REVISION_ANNOTATION = f"{GROUP}/revision"
HOST = "host"
STANDING_AGENT = "standing-agent"
ON_DEMAND_AGENT = "on-demand-agent"
GATEWAY = "gateway"

HOST_FAILED = "HostFailed"
"""The reason of a result that is not the host's own."""

_MOST_RESTARTS = 2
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
    uid: str
    job: Job
    packed_job: str
    created: datetime
    running: bool
    relay_address: str | None
    control_address: str | None
    trouble: Trouble | None
    result: Progress | None
    """How it ended, once it has."""
    crash: str | None
    """How its container last ended without a result, with its last lines."""
    unready_since: datetime | None
    """Kubernetes says so of the pods of a node that it has lost."""
    deleting: bool
    gone: bool = False

    @classmethod
    def read(cls, body: Body, earlier: "HostPod | None" = None) -> Self:
        """`earlier` saves unpacking the job again."""
        metadata = body["metadata"]
        packed = metadata["annotations"][JOB_ANNOTATION]
        return cls(
            name=metadata["name"],
            uid=metadata["uid"],
            job=earlier.job if earlier and earlier.packed_job == packed else Job.unpack(packed),
            packed_job=packed,
            created=datetime.fromisoformat(metadata["creationTimestamp"]),
            running=any(map(_is_running, _containers(body))),
            relay_address=_address(body, "relays"),
            control_address=_address(body, "control"),
            trouble=_trouble(body),
            result=_result(body),
            crash=_crash(body),
            unready_since=_unready_since(body),
            deleting="deletionTimestamp" in metadata,
        )

    @property
    def live(self) -> bool:
        """It needs its routes and agents until it ends, even when its session is deleted."""
        return self.result is None and not self.gone

    @property
    def reachable_at(self) -> str | None:
        return self.control_address if self.live and self.running else None

    def is_stranded(self, now: datetime) -> bool:
        patience = timedelta(seconds=scalars.seconds(self.job.timeouts.host_lost))
        return self.unready_since is not None and now > self.unready_since + patience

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
        return self.recording_deadline + timedelta(seconds=self.job.storing_time)


@dataclass(frozen=True)
class AgentPod:
    name: str
    node: str
    on_demand: bool
    revision: str | None
    """Of a standing agent's template."""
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
            revision=metadata.get("annotations", {}).get(REVISION_ANNOTATION),
            on_demand=role == ON_DEMAND_AGENT,
            control_address=_address(body, "control") if _is_running(relay) else None,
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
    status, container = body.get("status", {}), next(iter(_containers(body)), {})
    end: Body = container.get("state", {}).get("terminated") or {}
    with contextlib.suppress(ValidationError):
        if (said := Progress.model_validate_json(end.get("message", ""))).phase.finished:
            return said
    # The kubelet starts a killed host again, to store what it has.
    hopeless = container.get("restartCount", 0) >= _MOST_RESTARTS and not _is_running(container)
    if not hopeless and status.get("phase") not in ("Succeeded", "Failed"):
        return None
    causes = [": ".join(filter(None, map(status.get, ("reason", "message")))), _crash(body)]
    message = f"the host pod ended without a result: {'; '.join(filter(None, causes))}"
    return Progress(phase=Phase.FAILED, reason=HOST_FAILED, message=message)


def _crash(body: Body) -> str | None:
    container = next(iter(_containers(body)), {})
    for state in ("state", "lastState"):
        end = container.get(state, {}).get("terminated")
        if end and end.get("exitCode"):
            log = (
                f"; its last lines: {end['message'].strip()[-1500:]}" if end.get("message") else ""
            )
            return f"{end.get('reason', 'Error')}, exit code {end['exitCode']}{log}"
    return None


def _is_running(container: Body) -> bool:
    return "running" in container.get("state", {})


def _unready_since(body: Body) -> datetime | None:
    if any(_is_running(it) for it in _containers(body)):
        for condition in body["status"].get("conditions", []):
            if (condition["type"], condition["status"]) == ("Ready", "False"):
                return datetime.fromisoformat(condition["lastTransitionTime"])
    return None


def uid_on_node(pod: Body) -> str:
    """For a static pod that is its file's hash."""
    metadata = pod["metadata"]
    owners = [it["kind"] for it in metadata.get("ownerReferences", [])]
    hashed = metadata.get("annotations", {}).get("kubernetes.io/config.mirror")
    return str(hashed if hashed and "Node" in owners else metadata["uid"])
