"""Whether a session's podSelector covers the pod or the workload of an alert. There is no I/O."""

from collections.abc import Iterable
from dataclasses import replace

from fleettrace_common.workloads import guess
from fleettrace_operator.alerts.subject import Subject
from fleettrace_operator.state import workloads
from fleettrace_operator.state.pods import Body


class Scope:
    """What a session's pods say about some alerts of its namespace."""

    def __init__(self, subjects: Iterable[Subject], *, has_pod_selector: bool) -> None:
        self._has_pod_selector = has_pod_selector
        self._wanted = {it.pod for it in subjects}
        self._pods: dict[str, tuple[str, str]] = {}
        """The workload and the node of each pod that an alert names."""
        self._workloads: set[str] = set()

    def add(self, pod: Body) -> None:
        """Take a pod that the podSelector matches or, without one, any pod of the namespace."""
        metadata, workload = pod["metadata"], workloads.of(pod)
        self._workloads |= {workload, *(it["name"] for it in metadata.get("ownerReferences", ()))}
        if metadata["name"] in self._wanted:
            self._pods[metadata["name"]] = workload, pod["spec"].get("nodeName") or ""

    def includes(self, subject: Subject) -> bool:
        if not self._has_pod_selector:
            return True
        if subject.pod:
            return subject.pod in self._pods
        return not subject.workload or subject.workload in self._workloads

    def completed(self, subject: Subject) -> Subject:
        """With the workload and the node of its pod, which may be gone."""
        if not subject.pod:
            return subject
        guessed = subject.workload or guess(subject.pod, subject.node)
        workload, node = self._pods.get(subject.pod, (guessed, ""))
        return replace(subject, workload=workload, node=node or subject.node)
