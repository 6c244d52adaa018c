"""The Kubernetes objects that the operator wants, made from the chart's templates."""

import copy
import math
from collections.abc import Collection
from typing import Any

from fleettrace.api import scalars
from fleettrace.api.base import GROUP, SpecError
from fleettrace.plan.config import LONGEST_STOP
from fleettrace.plan.job import Job
from fleettrace.report import SessionId
from fleettrace_operator import pods
from fleettrace_operator.settings import Settings

_MIB = 1 << 20
_PROGRAM = 128 * _MIB
_HEADROOM = 256 * _MIB
"""For chunks that wait for others, batches being compressed, and parts being uploaded."""
_PER_NODE = 64 << 10
_DISK_SLACK = 64 * _MIB
_LARGEST_JOB = 240 << 10
"""A pod's annotations may hold 256 KiB in all."""


def host_name(session: SessionId) -> str:
    """Always the same for one session, so that it can never have two hosts."""
    return f"host-{session.name[:20].replace('.', '-').rstrip('-')}-{session.uid}"


def host_pod(job: Job, settings: Settings) -> dict[str, Any]:
    """The pod carries its job, so it is the whole record of a running session."""
    packed = job.pack()
    if len(packed) > _LARGEST_JOB:
        raise SpecError(
            f"spec: the plan for {len(job.nodes)} nodes takes {len(packed)} bytes, and a pod can "
            f"carry {_LARGEST_JOB}; select fewer nodes",
            "OverLimit",
        )
    pod: dict[str, Any] = copy.deepcopy(settings.host_pod) | {"apiVersion": "v1", "kind": "Pod"}
    metadata, spec = pod["metadata"], pod["spec"]
    metadata["name"] = host_name(job.session)
    metadata["labels"] |= {pods.ROLE_LABEL: pods.HOST, pods.SESSION_LABEL: job.session.uid}
    metadata["annotations"] = (metadata.get("annotations") or {}) | {
        pods.JOB_ANNOTATION: packed,
        f"{GROUP}/session": f"{job.session.namespace}/{job.session.name}",
    }
    upload = scalars.seconds(job.timeouts.upload)
    start = scalars.seconds(job.timeouts.host_start)
    spec["terminationGracePeriodSeconds"] = math.ceil(LONGEST_STOP + upload)
    spec["activeDeadlineSeconds"] = math.ceil(start + job.recording_time + upload)
    container = spec["containers"][0]
    if job.store.secret_name:
        container["envFrom"] = [{"secretRef": {"name": job.store.secret_name}}]
    _size(container.setdefault("resources", {}), job)
    return pod


def _size(resources: dict[str, Any], job: Job) -> None:
    config = job.config
    buffers = sum(buffer.size_kb for buffer in config.buffers) * 1024
    memory = _PROGRAM + buffers + _PER_NODE * len(job.nodes)
    file = config.max_file_size_bytes
    disk = (file if config.write_into_file else min(file, buffers)) + _DISK_SLACK
    for kind, amount in (("requests", memory), ("limits", memory + buffers // 4 + _HEADROOM)):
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
        "metadata": {"name": settings.on_demand_name, "labels": template["metadata"]["labels"]},
        "spec": {
            "selector": {"matchLabels": role},
            # One session's nodes joining must not restart the agents of another's.
            "updateStrategy": {"type": "OnDelete"},
            "template": template,
        },
    }
