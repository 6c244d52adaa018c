"""Whether an alert is about a session's namespace, pods or nodes. There is no I/O.

An alert with the label `namespace` belongs to that namespace, and never reaches a session of
another, even one that records the same node. Only an alert about a node alone is shared.
"""

import re
from collections.abc import Mapping, Set
from dataclasses import dataclass


@dataclass(frozen=True)
class Scope:
    namespace: str
    nodes: Set[str]
    pods: Mapping[str, str | None]
    """The node of each pod that the podSelector matches or, without one, of the namespace's."""
    has_pod_selector: bool

    def includes(self, labels: Mapping[str, str]) -> bool:
        if not may_concern(self.namespace, labels):
            return False
        if not labels.get("namespace"):
            return _node_of(labels) in self.nodes
        pod = labels.get("pod", "")
        if pod and self.has_pod_selector and pod not in self.pods:
            return False
        node = self.pods.get(pod) or labels.get("node")
        return not node or node in self.nodes


def may_concern(namespace: str, labels: Mapping[str, str]) -> bool:
    """Whether any session of this namespace could include the alert."""
    if own := labels.get("namespace"):
        return own == namespace
    # A pod without a namespace may be anybody's.
    return bool(_node_of(labels)) and not labels.get("pod")


def _node_of(labels: Mapping[str, str]) -> str:
    return labels.get("node") or re.sub(r":\d+$", "", labels.get("instance", ""))
