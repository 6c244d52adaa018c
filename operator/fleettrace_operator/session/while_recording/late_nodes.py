"""Adding to a running session the nodes and pods that come to match its target, or are called.

The wider job replaces the host pod's annotation. Routes and the host's own copy follow from that.
Of several hosts, a node joins the one whose range has its name.
"""

import asyncio
import logging
import time
from typing import NamedTuple

from fleettrace.api.base import SpecError
from fleettrace.api.spec import Spec
from fleettrace.api.status import Problem
from fleettrace_common.plan import job, shares
from fleettrace_common.runtime import waiting
from fleettrace_operator.agents import on_demand
from fleettrace_operator.context import Context
from fleettrace_operator.kube.client import ApiError, Json
from fleettrace_operator.kube.resources import PODS
from fleettrace_operator.session import host_pod
from fleettrace_operator.session.peers.directory import Pod, by_node
from fleettrace_operator.state import pods
from fleettrace_operator.state.host import HostPod
from fleettrace_operator.state.node import Node

log = logging.getLogger(__name__)

_BATCH_TIME = 0.5
_RETRY = 1.0
_AGENT_TIME = 5.0
"""A new node's standing agent appears within this time. An on-demand one would compete with it."""


class _SeenNode(NamedTuple):
    name: str
    labels: dict[str, str]
    since: float


class LateNodes:
    def __init__(self, context: Context, hosts: list[HostPod], spec: Spec) -> None:
        self._cache = context.cache
        self._kube = context.kube
        self._settings = context.settings
        self._spec = spec
        self._session = hosts[0].job.session
        self._jobs = {it.name: it.job for it in hosts}
        self._nodes: dict[str, _SeenNode] = {}
        self._pods: dict[str, Pod] = {}
        self._followed: list[str] = []
        self._changed = asyncio.Event()

    async def on_node(self, body: Json) -> None:
        uid, name = body["metadata"]["uid"], body["metadata"]["name"]
        labels, before = Node.read(body).labels, self._nodes.get(uid)
        self._nodes[uid] = _SeenNode(name, labels, before.since if before else time.monotonic())
        if self._nodes[uid] != before and (not self._has(name) or self._pods):
            self._changed.set()

    async def on_pod(self, body: Json) -> None:
        if (uid := body["metadata"]["uid"]) not in self._pods:
            self._changed.set()
        self._pods[uid] = Pod.read(body)

    @property
    def own_pods(self) -> list[Pod]:
        return [
            it
            for it in self._pods.values()
            if any(it.uid in (each.pods or {}).get(it.node, ()) for each in self._jobs.values())
        ]

    def follow(self, nodes: list[str]) -> None:
        """Add the first of these, as far as the chart's limit leaves room."""
        added = sum(not it for each in self._jobs.values() for it in (each.pods or {}).values())
        room = max(self._settings.limits.of(self._session.namespace).max_followed_nodes - added, 0)
        self._followed = [it for it in nodes if not self._has(it) and self._is_in_reach(it)][:room]
        if self._followed:
            self._changed.set()

    def on_deleted(self, uid: str) -> None:
        self._nodes.pop(uid, None)
        self._pods.pop(uid, None)

    async def run(self) -> None:
        """Runs until it is cancelled."""
        while await self._changed.wait():
            await asyncio.sleep(_BATCH_TIME)
            self._changed.clear()
            try:
                await self._widen_all()
            except ApiError as error:
                log.warning("cannot add nodes to %s: %s", self._session.name, error)
                await waiting.any_of(self._changed, timeout=_RETRY)
                self._changed.set()
            except Exception:
                self._changed.set()  # The change is still to be made after the restart.
                raise

    async def _widen_all(self) -> None:
        hosts = [it for it in self._cache.hosts_of(self._session.uid) if it.name in self._jobs]
        for host in hosts:
            self._jobs[host.name] = max(self._jobs[host.name], host.job, key=lambda it: it.revision)
        nodes = {it.name: it.labels for it in self._nodes.values() if self._is_settled(it)}
        if len(nodes) < len(self._nodes):
            self._changed.set()
        try:
            own, others = by_node(self._pods.values()), self._followed
            fresh = job.make(
                self._session, self._spec, self._settings, nodes, own, strict=False, others=others
            )
        except SpecError:
            return  # Nothing matches just now.
        for host in (it for it in hosts if it.live):
            await self._widen(host.name, shares.restrict(fresh, host.job.share))

    async def _widen(self, pod_name: str, fresh: job.Job) -> None:
        current = self._jobs[pod_name]
        if not (wider := job.widen(current, fresh)):
            return
        joining = sorted(wider.cluster_nodes - current.cluster_nodes)
        wider.on_demand_nodes += on_demand.needed_on(
            self._cache, joining, self._settings.agent_revision
        )
        try:
            packed = host_pod.packed(wider)
        except SpecError as error:
            full = Problem(reason=error.reason, message="it has no room for more nodes or pods")
            if full in current.problems:
                return
            changes = {"revision": wider.revision, "problems": [*current.problems, full]}
            wider = current.model_copy(update=changes)
            packed = wider.pack()
        await self._kube.annotate(PODS, pod_name, {pods.JOB_ANNOTATION: packed})
        self._jobs[pod_name] = wider

    def _has(self, node: str) -> bool:
        return any(node in it.cluster_nodes for it in self._jobs.values())

    def _is_in_reach(self, node: str) -> bool:
        """Where agents are made on demand, a node has none yet."""
        if agents := self._cache.agents_on(node):
            return any(it.works for it in agents)
        has_standing = any(it.role == pods.STANDING_AGENT for it in self._cache.agents())
        return not has_standing and any(it.name == node for it in self._nodes.values())

    def _is_settled(self, node: _SeenNode) -> bool:
        return (
            self._has(node.name)
            or bool(self._cache.agents_on(node.name))
            or time.monotonic() - node.since > _AGENT_TIME
        )
