"""The DaemonSets that exist only while sessions need them.

One has the on-demand agents, for the nodes that have no standing agent. The other has profilers.
"""

import copy
from collections.abc import Callable, Collection, Iterable

from fleettrace_common.plan.job import Job
from fleettrace_operator.kube.client import ApiError, Json, Kube
from fleettrace_operator.kube.resources import DAEMON_SETS, PODS
from fleettrace_operator.settings import Settings
from fleettrace_operator.state import pods
from fleettrace_operator.state.cache import Cache
from fleettrace_operator.state.session import Session


def needed_on(cache: Cache, nodes: Iterable[str], revision: str | None) -> list[str]:
    """Those of the nodes that need an on-demand agent.

    A node has one producer socket, so an on-demand agent that holds it must stay. An outdated
    standing agent that is being deleted counts as present, since its successor is coming.
    """

    def is_served(node: str) -> bool:
        agents = cache.agents_on(node, deleting_too=True)
        staying = [it for it in agents if not it.deleting or it.is_outdated(revision)]
        return bool(staying) and not any(it.on_demand for it in staying)

    return [node for node in nodes if not is_served(node)]


def _is_between_hosts(cache: Cache, session: Session) -> bool:
    slots = sum(not it.phase.finished for it in session.status.hosts or ()) or 1
    live = {it.job.host_number for it in cache.hosts_of(session.id.uid) if it.live}
    return session.status.recorder is not None and len(live) < slots


class OnDemandSet:
    """A DaemonSet that has a pod on each node that a live host needs one on.

    No pod is taken away while a session that has a history is between two hosts.
    """

    def __init__(
        self,
        settings: Settings,
        name: str,
        role: str,
        pod: Json,
        nodes_of: Callable[[Job], Iterable[str]],
    ) -> None:
        self._settings = settings
        self._name = name
        self._role = role
        self._template = copy.deepcopy(pod)
        self._template["metadata"]["labels"][pods.ROLE_LABEL] = role
        self._nodes_of = nodes_of
        self._applied: set[str] | None = None

    async def reconcile(self, cache: Cache, kube: Kube) -> None:
        nodes = {node for host in cache.live_hosts() for node in self._nodes_of(host.job)}
        if any(_is_between_hosts(cache, it) for it in cache.sessions() if it.has_history):
            nodes |= {it.node for it in cache.agents() if it.role == self._role and not it.deleting}
        if nodes == self._applied:
            return
        self._applied = None
        if nodes:
            await kube.apply(DAEMON_SETS, self._daemon_set(nodes))
        else:
            await kube.delete(DAEMON_SETS, self._name)
        self._applied = nodes

    async def refusal(self, kube: Kube) -> str | None:
        """Why a quota or an admission policy would refuse its pod, as a dry run shows it."""
        pod: Json = copy.deepcopy(self._template) | {"apiVersion": "v1", "kind": "Pod"}
        pod["metadata"] |= self._settings.pod_metadata(self._name)
        try:
            await kube.save(PODS, pod, dry_run=True)
        except ApiError as error:
            # Some webhooks refuse every dry run, which says nothing about the pod.
            if error.refused and "dry run" not in str(error):
                return str(error).partition(" is forbidden: ")[2] or str(error)
        return None

    def _daemon_set(self, nodes: Collection[str]) -> Json:
        template = copy.deepcopy(self._template)
        # A field selector takes one value, so each node needs a term of its own.
        terms = [
            {"matchFields": [{"key": "metadata.name", "operator": "In", "values": [node]}]}
            for node in sorted(nodes)
        ]
        template["spec"]["affinity"] = {
            "nodeAffinity": {
                "requiredDuringSchedulingIgnoredDuringExecution": {"nodeSelectorTerms": terms}
            }
        }
        return {
            "apiVersion": "apps/v1",
            "kind": "DaemonSet",
            "metadata": self._settings.metadata(self._name)
            | {"labels": template["metadata"]["labels"]},
            "spec": {
                "selector": {"matchLabels": {pods.ROLE_LABEL: self._role}},
                # One session's nodes joining must not restart the pods of another's.
                "updateStrategy": {"type": "OnDelete"},
                "template": template,
            },
        }


def agents(settings: Settings) -> OnDemandSet:
    name, pod = settings.on_demand_name, settings.agent_pod
    return OnDemandSet(settings, name, pods.ON_DEMAND_AGENT, pod, lambda job: job.on_demand_nodes)


def profilers(settings: Settings) -> OnDemandSet:
    """If the chart no longer has the profiler, this only deletes what an earlier operator made."""
    name, pod = settings.profiler_name, settings.profiler_pod
    if not pod:
        return OnDemandSet(
            settings, name, pods.PROFILER, {"metadata": {"labels": {}}}, lambda _: ()
        )
    return OnDemandSet(settings, name, pods.PROFILER, pod, lambda job: job.profiled_nodes)
