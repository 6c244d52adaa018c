"""The manifest of a host pod, made from the chart's template."""

import copy
import math
from typing import Any

from fleettrace.api import scalars
from fleettrace.api.base import GROUP, SpecError
from fleettrace_common.plan.config import LONGEST_STOP
from fleettrace_common.plan.job import ANALYSIS_MEMORY, WAITING_SNAPSHOTS, Job
from fleettrace_common.plan.limits import OVER_LIMIT
from fleettrace_common.plan.shares import LARGEST_JOB
from fleettrace_operator import pod_manifests
from fleettrace_operator.settings import Settings
from fleettrace_operator.state import pods

_MIB = 1 << 20
_PROGRAM = 128 * _MIB
_HEADROOM = 256 * _MIB
"""The memory for chunks that wait, batches being compressed, and parts being uploaded."""
_PER_NODE = 128 << 10
_USUAL_HISTORY = 32 * _MIB
_DISK_SLACK = 64 * _MIB
_TLS_DIRECTORY = "/etc/fleettrace-tls"
_LONGEST_LAST_UPLOAD = 600
"""The most seconds that an evicted host gets for its upload, since a node's drain waits for it."""


def _name(job: Job) -> str:
    """The name follows from the session and the host's numbers, so that no host is made twice."""
    session, number = job.session, f"-{job.share.number}" if job.share else ""
    number += f"-t{job.takeovers}" if job.takeovers else ""
    start = session.name[: 20 - len(number)].replace(".", "-").rstrip("-")
    return f"host-{start}-{session.uid}{number}"


def packed(job: Job) -> str:
    """The job as the pod's annotation. Raises SpecError if it is too large for one."""
    if len(text := job.pack()) > LARGEST_JOB:
        raise SpecError(
            f"spec.hosts: the plan for {len(job.nodes)} nodes takes {len(text)} bytes, and a host "
            f"can carry {LARGEST_JOB}; use more hosts, or Auto",
            OVER_LIMIT,
        )
    return text


def manifest(job: Job, settings: Settings) -> dict[str, Any]:
    """The pod carries its job, so it is the whole record of a running session."""
    pod: dict[str, Any] = copy.deepcopy(settings.host_pod) | {"apiVersion": "v1", "kind": "Pod"}
    metadata, spec = pod["metadata"], pod["spec"]
    metadata |= settings.pod_metadata(_name(job))
    metadata["labels"] |= {pods.ROLE_LABEL: pods.HOST, pods.SESSION_LABEL: job.session.uid}
    metadata["annotations"] = (metadata.get("annotations") or {}) | {
        pods.JOB_ANNOTATION: packed(job),
        f"{GROUP}/session": f"{job.session.namespace}/{job.session.name}",
    }
    if job.recorder:  # Another host takes over, so autoscalers may move this one.
        metadata["annotations"].pop("karpenter.sh/do-not-disrupt", None)
        metadata["annotations"]["cluster-autoscaler.kubernetes.io/safe-to-evict"] = "true"
    upload = min(scalars.seconds(job.timeouts.upload), _LONGEST_LAST_UPLOAD)
    spec["terminationGracePeriodSeconds"] = math.ceil(LONGEST_STOP + upload)
    start = scalars.seconds(job.timeouts.host_start)
    spec["activeDeadlineSeconds"] = math.ceil(start + job.recording_time + job.storing_time)
    if settings.tls:
        pod_manifests.mount_secret(spec, "tls", _TLS_DIRECTORY, {"secretName": metadata["name"]})
    pod_manifests.add_store(spec, job.store)
    _size(spec, job)
    return pod


def _size(spec: dict[str, Any], job: Job) -> None:
    config, buffers = job.config, job.buffer_size
    memory = _PROGRAM + buffers + _PER_NODE * len(job.nodes)
    file = config.max_file_size_bytes
    is_ring = not config.write_into_file
    # A snapshot keeps what the ring held, while the ring fills anew.
    copies = buffers * job.ring_copies * is_ring
    most = memory + buffers // 4 + copies + _HEADROOM + ANALYSIS_MEMORY
    usual = min(file, buffers + _USUAL_HISTORY * len(job.nodes) * bool(job.keep))
    for kind, amount, trace in (
        ("requests", memory, usual),
        ("limits", most, file if job.keep else usual),
    ):
        disk = (trace * (1 + WAITING_SNAPSHOTS) if is_ring else file) + _DISK_SLACK
        pod_manifests.set_size(spec, kind, amount, disk)
