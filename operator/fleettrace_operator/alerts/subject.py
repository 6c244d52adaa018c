"""What an alert is about, as its labels say. There is no I/O.

Prometheus gives each series the `namespace`, `pod`, `service` and `job` of the target that it
scraped. An exporter describes other things than itself, so its alerts need another reading.

A tenant can name its Service like an exporter, and its metrics can have any other label. Only
`namespace` is out of its reach. So an alert leaves the namespace in that label only if the chart
lists both that namespace and the job.
"""

import contextlib
import ipaddress
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace

from fleettrace_operator.settings import Exporters

_WORKLOADS = ("deployment", "statefulset", "daemonset", "replicaset", "cronjob", "job_name")
_OBJECTS = (
    *_WORKLOADS,
    "horizontalpodautoscaler",
    "persistentvolume",
    "persistentvolumeclaim",
    "poddisruptionbudget",
    "resourcequota",
)
"""The labels by which kube-state-metrics and the kubelet name what is neither a pod nor a node."""
_LONGEST_POD_PREFIX = 58


@dataclass(frozen=True)
class Subject:
    """Without a namespace, it is about its node alone, or else about nothing that is recorded."""

    namespace: str = ""
    pod: str = ""
    workload: str = ""
    node: str = ""
    address: str = ""
    """If a node has this address or name, the alert is about that node alone instead."""
    is_disbelieved: bool = False
    """Whether it would be about something else if the chart listed its exporter."""

    def __str__(self) -> str:
        if name := self.pod or self.workload:
            return f"{self.namespace}/{name}"
        return self.namespace or self.node

    def may_concern(self, namespace: str) -> bool:
        """An alert that has a namespace never reaches another. One about a node alone is shared."""
        return self.namespace == namespace if self.namespace else bool(self.node)


def of(labels: Mapping[str, str], exporters: Exporters) -> Subject:
    namespace, pod, node = (labels.get(it, "") for it in ("namespace", "pod", "node"))
    job, instance = _listed_job(labels, exporters), _host(labels.get("instance", ""))
    if not namespace:
        if pod:  # It may be anybody's.
            return Subject()
        is_resolved = not node and (job or not labels.get("job"))
        return Subject(node=node or instance, address=instance if is_resolved else "")
    plain, exported = Subject(namespace, pod, node=node), labels.get("exported_namespace", "")
    if not job:
        return replace(plain, is_disbelieved=bool(exported))
    node = labels.get("exported_node", node)
    # Where the pod is the exporter's, a node may be too, unless the alert is about nothing else.
    its_pod, its_node = ("", "") if _is_exporters_pod(labels, job) else (pod, node)
    workload = next(filter(None, map(labels.get, _WORKLOADS)), "")
    if exported:
        believed = Subject(exported, labels.get("exported_pod", its_pod), workload, its_node)
    elif any(map(labels.get, _OBJECTS)):
        return Subject(namespace, its_pod, workload, its_node)
    elif its_pod or not (node or instance):
        return plain
    else:
        believed = Subject(node=node) if node else replace(plain, address=instance)
    is_listed = namespace in exporters.namespaces
    return believed if is_listed else replace(plain, is_disbelieved=True)


def normal_address(text: str) -> str:
    """An IPv6 address has several spellings. A name stays as it is."""
    with contextlib.suppress(ValueError):
        return str(ipaddress.ip_address(text))
    return text


def _host(instance: str) -> str:
    found = re.fullmatch(r"\[(.*)\](?::\d+)?|([^:]*):\d+", instance)
    return normal_address(found[1] or found[2] or "" if found else instance)


def _listed_job(labels: Mapping[str, str], exporters: Exporters) -> str | None:
    """Some rules drop `job`. They keep `service`, whose name ends with the job's."""
    if job := labels.get("job"):
        return job if job in exporters.jobs else None
    service = f"-{labels.get('service', '')}"
    return next((it for it in exporters.jobs if service.endswith(f"-{it}")), None)


def _is_exporters_pod(labels: Mapping[str, str], job: str) -> bool:
    """Whether `pod` only says what was scraped. A series that describes a pod has its `uid`."""
    if labels.get("uid"):
        return False
    if service := labels.get("service"):
        return labels.get("pod", "").startswith(f"{service}-"[:_LONGEST_POD_PREFIX])
    return labels.get("container") == job
