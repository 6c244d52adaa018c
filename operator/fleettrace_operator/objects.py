"""The Kubernetes objects that the operator wants, made from the chart's templates."""

import copy
import math
from collections.abc import Collection
from typing import Any

from fleettrace.api import scalars
from fleettrace.api.base import GROUP, SpecError
from fleettrace.plan.config import LONGEST_STOP
from fleettrace.plan.job import WAITING_SNAPSHOTS, Job
from fleettrace.plan.limits import OVER_LIMIT
from fleettrace.report import SessionId
from fleettrace_operator import pods
from fleettrace_operator.settings import Settings

_MIB = 1 << 20
_PROGRAM = 128 * _MIB
_HEADROOM = 256 * _MIB
"""For chunks that wait for others, batches being compressed, and parts being uploaded."""
_PER_NODE = 128 << 10
_DISK_SLACK = 64 * _MIB
_TLS_DIRECTORY = "/etc/fleettrace-tls"
_LONGEST_LAST_UPLOAD = 600
"""A slow store must not hold up a node's drain for as long as it may a session."""
_LARGEST_JOB = 240 << 10
"""A pod's annotations may hold 256 KiB in all."""


def host_name(session: SessionId) -> str:
    """Always the same for one session, so that it can never have two hosts."""
    return f"host-{session.name[:20].replace('.', '-').rstrip('-')}-{session.uid}"


def packed(job: Job) -> str:
    if len(text := job.pack()) > _LARGEST_JOB:
        raise SpecError(
            f"spec: the plan for {len(job.nodes)} nodes takes {len(text)} bytes, and a pod can "
            f"carry {_LARGEST_JOB}; select fewer nodes",
            OVER_LIMIT,
        )
    return text


def host_pod(job: Job, settings: Settings) -> dict[str, Any]:
    """The pod carries its job, so it is the whole record of a running session."""
    pod: dict[str, Any] = copy.deepcopy(settings.host_pod) | {"apiVersion": "v1", "kind": "Pod"}
    metadata, spec = pod["metadata"], pod["spec"]
    metadata |= settings.metadata(host_name(job.session))
    metadata["labels"] |= {pods.ROLE_LABEL: pods.HOST, pods.SESSION_LABEL: job.session.uid}
    metadata["annotations"] = (metadata.get("annotations") or {}) | {
        pods.JOB_ANNOTATION: packed(job),
        f"{GROUP}/session": f"{job.session.namespace}/{job.session.name}",
    }
    upload = min(scalars.seconds(job.timeouts.upload), _LONGEST_LAST_UPLOAD)
    spec["terminationGracePeriodSeconds"] = math.ceil(LONGEST_STOP + upload)
    start = scalars.seconds(job.timeouts.host_start)
    spec["activeDeadlineSeconds"] = math.ceil(start + job.recording_time + job.storing_time)
    container = spec["containers"][0]

    def mount(name: str, path: str, secret: dict[str, Any]) -> None:
        spec.setdefault("volumes", []).append({"name": name, "secret": secret})
        where = {"name": name, "mountPath": path, "readOnly": True}
        container.setdefault("volumeMounts", []).append(where)

    if not settings.token_file:
        mount("tls", _TLS_DIRECTORY, {"secretName": metadata["name"]})
    if name := job.store.secret_name:
        # Without this, the pod's status would not tell of a Secret that is missing.
        container["envFrom"] = [{"secretRef": {"name": name}}]
        if job.store.secret_directory:
            mount("store", job.store.secret_directory, {"secretName": name, "optional": True})
    _size(container.setdefault("resources", {}), job)
    return pod


def _size(resources: dict[str, Any], job: Job) -> None:
    config = job.config
    buffers = sum(buffer.size_kb for buffer in config.buffers) * 1024
    memory = _PROGRAM + buffers + _PER_NODE * len(job.nodes)
    file = config.max_file_size_bytes
    is_ring = not config.write_into_file
    disk = (min(file, buffers) * (1 + WAITING_SNAPSHOTS) if is_ring else file) + _DISK_SLACK
    # A snapshot keeps what the ring held, while the ring fills anew.
    most = memory + buffers // 4 + buffers * is_ring + _HEADROOM
    for kind, amount in (("requests", memory), ("limits", most)):
        resources.setdefault(kind, {}).update(
            {"memory": _mebibytes(amount), "ephemeral-storage": _mebibytes(disk)}
        )


def _mebibytes(size: int) -> str:
    return f"{math.ceil(size / _MIB)}Mi"


def on_demand_agents(nodes: Collection[str], settings: Settings) -> dict[str, Any]:
    template = copy.deepcopy(settings.agent_pod)
    role = {pods.ROLE_LABEL: pods.ON_DEMAND_AGENT}
    template["metadata"]["labels"] |= role
    # A field selector takes one value, so each node needs a term of its own.
    terms = [
        {"matchFields": [{"key": "metadata.name", "operator": "In", "values": [node]}]}
        for node in sorted(nodes)
    ]
    template["spec"]["affinity"] = {
        "nodeAffinity": {
            "requiredDuringSchedulingIgnoredDuringExecution": {"nodeSelectorTerms": terms}
        }
    }
    return {
        "apiVersion": "apps/v1",
        "kind": "DaemonSet",
        "metadata": settings.metadata(settings.on_demand_name)
        | {"labels": template["metadata"]["labels"]},
        "spec": {
            "selector": {"matchLabels": role},
            # One session's nodes joining must not restart the agents of another's.
            "updateStrategy": {"type": "OnDelete"},
            "template": template,
        },
    }
