"""Planning a session's job from its spec and from the cluster as it is now."""

import functools
from collections.abc import Callable
from typing import NamedTuple

from fleettrace.api import status
from fleettrace.api.base import SpecError
from fleettrace.api.spec import Spec
from fleettrace.api.status import HostStatus, Status
from fleettrace_common.plan import job, scopes, shares
from fleettrace_common.plan.limits import Limits
from fleettrace_common.plan.nodes import NO_NODES
from fleettrace_common.plan.takeover import next_job
from fleettrace_common.stores.folders import Folder
from fleettrace_operator.agents import on_demand
from fleettrace_operator.context import Context
from fleettrace_operator.kube import sessions
from fleettrace_operator.kube.client import ApiError, Query
from fleettrace_operator.kube.resources import NODES, PODS
from fleettrace_operator.session.absent_nodes import AbsentNodes
from fleettrace_operator.session.bundled_store import BundledStore
from fleettrace_operator.session.peers.directory import Directory, Pod, by_node
from fleettrace_operator.session.peers.search import MOST_HOPS, Search
from fleettrace_operator.session.slot import Slot
from fleettrace_operator.state import pods
from fleettrace_operator.state.node import Node
from fleettrace_operator.state.session import Session

_SEARCH_TIME = 5.0
"""The peers that are not found within this time join the session late."""


class Plan(NamedTuple):
    whole: job.Job
    """The job for all of the session's nodes."""
    spec: Spec
    limits: Limits

    def shares(self) -> list[HostStatus] | None:
        """The hosts that spec.hosts asks for, or None if that is one. Raises SpecError."""
        return shares.divide(self.whole, self.spec.hosts, self.limits)

    def job_for(self, slot: Slot, hosts: list[HostStatus]) -> job.Job:
        """The job of the slot's next host. Raises SpecError."""
        share = shares.share_of(hosts, slot.number) if slot.number else None
        if not (own := shares.restrict(self.whole, share)).nodes:
            raise SpecError("spec.target: its nodes no longer match", NO_NODES)
        if not slot.takeovers:
            return own
        so_far = Status(recorder=slot.recorder, artifacts=slot.artifacts, triggers=slot.triggers)
        so_far.nodes.problems = slot.problems
        return next_job(own, so_far, status.now())


class Planner:
    def __init__(self, context: Context, absent: AbsentNodes, store: BundledStore) -> None:
        self._context = context
        self._cache = context.cache
        self._kube = context.kube
        self._settings = context.settings
        self._absent = absent
        self._bundled_store = store

    async def _spec(self, session: Session) -> Spec:
        """The spec, from the API server. That also proves that the cached session is current.

        An outdated one could get a second host after its first has gone.
        """
        body = await sessions.get(self._kube, session.id)
        if body is None or body["metadata"]["resourceVersion"] != session.resource_version:
            raise ApiError(409, "the session has changed")
        revision = self._settings.agent_revision
        has_old_agents = any(it.is_outdated(revision) for it in self._cache.agents())
        return self._settings.spec_of(body, has_old_agents=has_old_agents)

    async def folder(self, session: Session, slot: Slot | None = None) -> Callable[[], Folder]:
        """A function that gives the folder of the session, or of a slot's present host."""
        spec = await self._spec(session)

        def made() -> Folder:
            store, path = job.destination(session.id, spec, self._settings)
            if slot:
                path = job.takeover_folder(job.host_folder(path, slot.number), slot.takeovers)
            return Folder(store, path)

        return made

    async def plan(self, session: Session) -> Plan:
        """Raises SpecError if the session cannot be recorded."""
        spec = await self._spec(session)
        own: list[Pod] = []
        namespace, selector = session.id.namespace, spec.target.pod_selector
        if selector or scopes.of(namespace, spec, self._settings.limits) == "Namespace":
            query = Query(PODS, namespace, str(selector or ""), pods.RUNNING)
            own = [Pod.read(it) async for it in self._kube.items(query)]
        nodes = {
            it["metadata"]["name"]: Node.read(it) async for it in self._kube.items(Query(NODES))
        }
        labels = {name: it.labels for name, it in nodes.items()}
        make = functools.partial(job.make, session.id, spec, self._settings, labels, by_node(own))
        planned = make()
        if spec.target.follow_calls and planned.has_calls:
            planned = make(others=await self._followed(planned, own, nodes))
        await self._bundled_store.require_volume(planned.store)
        planned.absent_nodes = self._absent.at_planning(planned, nodes)
        planned.on_demand_nodes = on_demand.needed_on(
            self._cache, sorted(planned.cluster_nodes), self._settings.agent_revision
        )
        return Plan(planned, spec, self._settings.limits.of(namespace))

    async def _followed(
        self, planned: job.Job, own: list[Pod], nodes: dict[str, Node]
    ) -> list[str]:
        others = self._absent.within_reach(nodes) - planned.cluster_nodes
        most = self._settings.limits.of(planned.session.namespace).max_followed_nodes
        if len(nodes) <= most:
            return sorted(others)
        search = Search(self._context, Directory(self._kube, planned.only_namespace))
        await search.run((it for it in own if it.node in planned.nodes), MOST_HOPS, _SEARCH_TIME)
        return [it for it in search.nodes if it in others][:most]
