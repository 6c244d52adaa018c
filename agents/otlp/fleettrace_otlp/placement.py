"""Finds the pod and the node that spans come from, among those that one session selects."""

import enum
import re
from collections.abc import Mapping

from fleettrace_common.control.span_routes import KnownPod, SpanRoute
from fleettrace_common.wire.spans_pb2 import SpanBatch

_UID, _NAME, _NAMESPACE = "k8s.pod.uid", "k8s.pod.name", "k8s.namespace.name"
_NODE, _ADDRESS, _HOST = "k8s.node.name", "k8s.pod.ip", "host.name"
_CONTAINER, _SERVICE, _PID = "k8s.container.name", "service.name", "process.pid"
KEYS = {
    it.encode(): it
    for it in (_UID, _NAME, _NAMESPACE, _NODE, _ADDRESS, _HOST, _CONTAINER, _SERVICE, _PID)
}
"""The resource attributes that are read."""

_GENERATED = re.compile(r".+-[bcdfghjklmnpqrstvwxz2456789]{5}")
"""A pod's name that ends with Kubernetes' random suffix. Any other may be in many namespaces."""
_LOOPBACK = re.compile(r"(::ffff:)?127\..*|::[16]")
"""Such an address is a sidecar's, and says nothing about the pod. Istio's is 127.0.0.6 or ::6."""
_SDK = re.compile(r"otel.otlp.exporter", re.IGNORECASE)


class NoPlace(enum.Enum):
    OTHER = enum.auto()
    """The spans come from a pod or a node that the session does not select."""
    UNKNOWN = enum.auto()


def own_address(address: str | None, user_agent: str) -> str | None:
    """Return the address of a sender whose spans are its own: an SDK, and not a Collector."""
    return address.removeprefix("::ffff:") if address and _SDK.search(user_agent) else None


class Directory:
    def __init__(self, route: SpanRoute) -> None:
        self._nodes = frozenset(route.nodes)
        self._whole_nodes, self._default_node = route.whole_nodes, route.default_node
        self._is_scoped = route.is_scoped
        self._by_uid = {it.uid: it for it in route.pods}
        self._by_name = {(it.namespace, it.name): it for it in route.pods}
        if not route.is_scoped:
            self._by_name |= {
                ("", it.name): it for it in route.pods if _GENERATED.fullmatch(it.name)
            }
        self._by_address = {address: it for it in route.pods for address in it.addresses}

    def place(self, attributes: Mapping[str, str], sender: str | None) -> SpanBatch.Place | NoPlace:
        """`attributes` are the resource's, and `sender` is what `own_address` returned."""
        node, pid = attributes.get(_NODE), attributes.get(_PID, "")
        place = SpanBatch.Place(
            service=attributes.get(_SERVICE) or "unknown_service",
            container=attributes.get(_CONTAINER),
            pid=int(pid) if pid.isascii() and pid.isdigit() and len(pid) < 9 else None,
        )
        pod, names_pod = self._pod(attributes, sender)
        if pod and self._is_scoped and attributes.get(_NAMESPACE) not in (None, "", pod.namespace):
            return NoPlace.OTHER  # Its address may have been that pod's a moment ago.
        if pod and node in (None, "", pod.node):
            place.node, place.namespace, place.pod = pod.node, pod.namespace, pod.name
        elif chosen := (self._whole_nodes and node in self._nodes and node) or self._default_node:
            place.node = chosen
            place.namespace, place.pod = attributes.get(_NAMESPACE, ""), attributes.get(_NAME, "")
        else:
            is_other = names_pod or (node and node not in self._nodes)
            return NoPlace.OTHER if is_other else NoPlace.UNKNOWN
        return place

    def _pod(
        self, attributes: Mapping[str, str], sender: str | None
    ) -> tuple[KnownPod | None, bool]:
        """Return the selected pod, and whether the spans identify a pod at all."""
        namespace = attributes.get(_NAMESPACE, "")
        if uid := attributes.get(_UID):
            return self._by_uid.get(uid), True
        if (name := attributes.get(_NAME, "")) and (namespace or _GENERATED.fullmatch(name)):
            return self._by_name.get((namespace, name)), True
        if (address := attributes.get(_ADDRESS)) and not _LOOPBACK.fullmatch(address):
            return self._by_address.get(address), True
        host = attributes.get(_HOST, "")  # A pod's host name is its own name, by default.
        pod = self._by_address.get(sender or "") or self._by_name.get((namespace, host))
        is_remote = sender and not _LOOPBACK.fullmatch(sender)
        return pod, bool(is_remote or _GENERATED.fullmatch(host))
