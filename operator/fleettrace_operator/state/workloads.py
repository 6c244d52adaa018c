"""Names a pod's workload as its users would, from the pod alone."""

import re
from datetime import datetime

from fleettrace_common import workloads
from fleettrace_operator.state.pods import MIRROR_ANNOTATION, Body

_HASH_LABELS = ("pod-template-hash", "rollouts-pod-template-hash")
"""A Deployment and an Argo Rollout name each ReplicaSet after themselves and this label."""
_SCHEDULED_JOB = re.compile(r"(.+)-([0-9]{8})")
"""A CronJob names each Job after itself and the minute of Unix time for which it was scheduled."""
_MINUTES_LATE = range(-60, 31 * 24 * 60)
"""How long after that minute a pod may be made. Any other number, such as a date, is a user's."""
_RANDOM = "-[bcdfghjklmnpqrstvwxz24-9]"
"""Kubernetes makes its hashes and random suffixes from these characters."""
_SUFFIXES = {
    "ReplicaSet": re.compile(f"{_RANDOM}{{6,10}}$"),
    "Job": re.compile("-[0-9]{8}$"),
}


def of(pod: Body) -> str:
    metadata = pod["metadata"]
    name: str = metadata["name"]
    if MIRROR_ANNOTATION in metadata.get("annotations", {}):
        return name.removesuffix(f"-{pod['spec'].get('nodeName')}")
    owner = next((it for it in metadata.get("ownerReferences", []) if it.get("controller")), None)
    if not owner:
        return name
    controller: str = owner["name"]
    match owner["kind"]:
        case "ReplicaSet":
            return _deployment(controller, metadata) or controller
        case "ReplicationController":
            return _deployment_config(controller, metadata) or controller
        case "Job":
            return _cron_job(controller, metadata) or controller
    return controller


def guess(kind: str, name: str) -> str:
    """The likely workload of an object of which only the name is known, as in an Event."""
    if kind == "Pod":
        return workloads.guess(name, "")
    return _SUFFIXES[kind].sub("", name) if kind in _SUFFIXES else name


def _deployment(replica_set: str, metadata: Body) -> str | None:
    labels = metadata.get("labels", {})
    suffixes = (f"-{labels[it]}" for it in _HASH_LABELS if it in labels)
    return next((replica_set.removesuffix(it) for it in suffixes if replica_set.endswith(it)), None)


def _deployment_config(controller: str, metadata: Body) -> str | None:
    """OpenShift names each ReplicationController after its DeploymentConfig and a version."""
    name = controller.rpartition("-")[0]
    stated = (
        metadata.get("annotations", {}).get("openshift.io/deployment-config.name"),
        metadata.get("labels", {}).get("deploymentconfig"),
    )
    return name if name in stated else None


def _cron_job(job: str, metadata: Body) -> str | None:
    if not (found := _SCHEDULED_JOB.fullmatch(job)):
        return None
    minute = int(datetime.fromisoformat(metadata["creationTimestamp"]).timestamp()) // 60
    return found[1] if minute - int(found[2]) in _MINUTES_LATE else None
