"""What an address belongs to. A client sees only a Service's, so its pods are looked up too."""

import ipaddress
import time
from collections.abc import Iterable
from typing import NamedTuple, Self

from fleettrace_operator.kube.client import Json, Kube, Query
from fleettrace_operator.kube.resources import ENDPOINT_SLICES, PODS, SERVICES
from fleettrace_operator.state import pods

_LASTS = 300.0
_MOST_LOOKUPS = 64
"""To find a pod by its address, the API server goes through all pods."""
_MOST_ADDRESSES = 1000
_MOST_PODS = 200


class Pod(NamedTuple):
    node: str
    uid: str
    """As its node knows it. It is empty if its connections are those of its whole node."""
    addresses: frozenset[str]

    @classmethod
    def read(cls, body: Json) -> Self:
        addresses = frozenset(it["ip"] for it in body.get("status", {}).get("podIPs", []))
        return cls(body["spec"]["nodeName"], pods.uid_on_node(body), addresses)


def by_node(listed: Iterable[Pod]) -> dict[str, list[str]]:
    """Return their uids."""
    found: dict[str, list[str]] = {}
    for it in listed:
        found.setdefault(it.node, []).append(it.uid)
    return found


class Peer(NamedTuple):
    title: str
    """Such as `Service shop/db`. It is empty for an address that is no one pod's or Service's."""
    pods: list[Pod]


class Directory:
    def __init__(self, kube: Kube, only_namespace: str | None = None) -> None:
        """With `only_namespace`, any other's address belongs to nothing, and is not followed."""
        self._kube = kube
        self._namespace = only_namespace
        self._services: dict[str, tuple[str, str]] | None = None
        self._known: dict[str, Peer] = {}
        self._lookups = 0
        self._since = time.monotonic()

    async def find(self, address: str) -> Peer:
        """Raises ApiError."""
        if time.monotonic() - self._since > _LASTS:
            self._services, self._known, self._lookups = None, {}, 0
            self._since = time.monotonic()
        if address not in self._known and len(self._known) < _MOST_ADDRESSES:
            if service := (await self._all_services()).get(address):
                self._known[address] = await self._service(*service)
            elif self._lookups < _MOST_LOOKUPS and _is_address(address):
                self._lookups += 1
                self._known[address] = await self._pod(address)
        return self._known.get(address, Peer("", []))

    async def _all_services(self) -> dict[str, tuple[str, str]]:
        if self._services is None:
            self._services = {
                address: (it["metadata"]["namespace"], it["metadata"]["name"])
                async for it in self._kube.items(Query(SERVICES, self._namespace))
                for address in it["spec"].get("clusterIPs", [])
            }
        return self._services

    async def _service(self, namespace: str, name: str) -> Peer:
        found: list[Pod] = []
        query = Query(ENDPOINT_SLICES, namespace, f"kubernetes.io/service-name={name}")
        async for part in self._kube.items(query):
            for it in part.get("endpoints") or []:
                if "nodeName" in it and len(found) < _MOST_PODS:
                    uid = it.get("targetRef", {}).get("uid", "")
                    found.append(Pod(it["nodeName"], uid, frozenset(it["addresses"])))
        return Peer(f"Service {namespace}/{name}", found)

    async def _pod(self, address: str) -> Peer:
        query = Query(PODS, self._namespace, fields=f"status.podIP={address},{pods.RUNNING}")
        async for it in self._kube.items(query):
            pod, metadata = Pod.read(it), it["metadata"]
            if it["spec"].get("hostNetwork"):
                return Peer("", [pod._replace(uid="")])
            return Peer(f"Pod {metadata['namespace']}/{metadata['name']}", [pod])
        return Peer("", [])


def _is_address(text: str) -> bool:
    """It comes from a node, and goes into a selector."""
    try:
        return "%" not in str(ipaddress.ip_address(text))
    except ValueError:
        return False
