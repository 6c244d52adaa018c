"""Adding to a running session the nodes and pods that come to match its target.

The wider job replaces the host pod's annotation. Routes and the host's own copy follow from that.
"""

import asyncio
import logging
import time

from fleettrace import waiting
from fleettrace.api.base import SpecError
from fleettrace.api.spec import Spec
from fleettrace.api.status import Problem
from fleettrace.plan import job
from fleettrace_operator import objects, pods
from fleettrace_operator.fleet import Fleet
from fleettrace_operator.kube import RUNNING_PODS, ApiError, Json, Kube
from fleettrace_operator.pods import HostPod
from fleettrace_operator.settings import Settings

log = logging.getLogger(__name__)

_GATHERING = 0.5
_RETRY = 1.0
_AGENT_TIME = 5.0
"""A new node's standing agent appears within this. An on-demand one would contend with it."""


class Recruiter:
    def __init__(self, kube: Kube, fleet: Fleet, settings: Settings, host: HostPod) -> None:
        self._kube = kube
        self._fleet = fleet
        self._settings = settings
        self._pod_name = host.name
        self._job = host.job
        self._nodes: dict[str, dict[str, str]] = {}
        self._first_seen: dict[str, float] = {}
        self._pods: dict[str, str] = {}
        """Each one's node, by its uid."""
        self._news = asyncio.Event()

    async def run(self) -> None:
        spec = await self._kube.spec_of(self._job.session)
        kube, target = self._kube, spec.target

        selector = str(target.node_selector or "")
        async with asyncio.TaskGroup() as group:
            group.create_task(
                kube.follow("/api/v1/nodes", self._note_node, labels=selector, metadata_only=True)
            )
            if target.pod_selector:
                path = f"/api/v1/namespaces/{self._job.session.namespace}/pods"
                selector = str(target.pod_selector)
                group.create_task(kube.follow(path, self._note_pod, RUNNING_PODS, selector))
            while await self._news.wait():
                await asyncio.sleep(_GATHERING)
                self._news.clear()
                try:
                    await self._recruit(spec)
                except ApiError as error:
                    log.warning("cannot add nodes to %s: %s", self._pod_name, error)
                    await waiting.any_of(self._news, timeout=_RETRY)
                    self._news.set()

    def _note_node(self, node: Json, deleted: bool) -> None:
        name, labels = node["metadata"]["name"], node["metadata"].get("labels", {})
        before = self._nodes.pop(name, None)
        if deleted:
            self._first_seen.pop(name, None)
            return
        self._nodes[name] = labels
        self._first_seen.setdefault(name, time.monotonic())
        if labels != before and (name not in self._job.cluster_nodes or self._pods):
            self._news.set()

    def _note_pod(self, pod: Json, deleted: bool) -> None:
        known = self._pods.pop(uid := pods.uid_on_node(pod), None)
        if not deleted:
            self._pods[uid] = pod["spec"]["nodeName"]
            if not known:
                self._news.set()

    async def _recruit(self, spec: Spec) -> None:
        by_node: dict[str, list[str]] = {}
        for uid, node in self._pods.items():
            by_node.setdefault(node, []).append(uid)
        nodes = {name: it for name, it in self._nodes.items() if self._is_settled(name)}
        if len(nodes) < len(self._nodes):
            self._news.set()
        try:
            fresh = job.make(self._job.session, spec, self._settings, nodes, by_node, strict=False)
        except SpecError:
            return  # Nothing matches just now.
        if not (wider := job.widen(self._job, fresh)):
            return
        joining = sorted(wider.cluster_nodes - self._job.cluster_nodes)
        wider.on_demand_nodes += self._fleet.without_standing_agent(joining)
        try:
            packed = objects.packed(wider)
        except SpecError as error:
            full = Problem(reason=error.reason, message="it has no room for more nodes or pods")
            if full in self._job.problems:
                return
            changes = {"revision": wider.revision, "problems": [*self._job.problems, full]}
            wider = self._job.model_copy(update=changes)
            packed = wider.pack()
        await self._kube.annotate_pod(self._pod_name, {pods.JOB_ANNOTATION: packed})
        self._job = wider

    def _is_settled(self, node: str) -> bool:
        return (
            node in self._job.cluster_nodes
            or bool(self._fleet.agents_on(node))
            or time.monotonic() - self._first_seen[node] > _AGENT_TIME
        )
