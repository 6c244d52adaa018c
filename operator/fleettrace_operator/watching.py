"""kopf's part: watching sessions and pods, and poking the reconcilers.

Only indexing and event handlers are used. kopf's other kinds would put finalizers and annotations
on users' sessions.
"""

import asyncio
from functools import partial
from typing import Any

import kopf

from fleettrace.api.base import GROUP, PLURAL, VERSION
from fleettrace.api.status import Phase
from fleettrace.control.client import ControlClient
from fleettrace.control.routes import OUTSIDE
from fleettrace_operator import memory, metrics, pods
from fleettrace_operator.certificates import Certificates
from fleettrace_operator.fleet import Fleet
from fleettrace_operator.kube import Kube
from fleettrace_operator.pods import AgentPod, HostPod
from fleettrace_operator.reconciling import Reconciler
from fleettrace_operator.routing import Routing
from fleettrace_operator.sessions import Session
from fleettrace_operator.settings import Settings
from fleettrace_operator.workqueue import Workqueue


class Watcher:
    def __init__(
        self,
        settings: Settings,
        kube: Kube,
        control: ControlClient,
        certificates: Certificates | None,
    ) -> None:
        self._settings = settings
        self._fleet = Fleet(settings.agent_revision)
        self._reconciler = Reconciler(
            self._fleet, kube, control, certificates, settings, self._poke_for
        )
        routing = Routing(self._fleet, kube, control, certificates, settings)
        self._sessions = Workqueue(self._reconciler.reconcile, longest_retry=15)
        self._nodes = Workqueue(routing.reconcile_node, longest_retry=3)
        self._on_demand = Workqueue(routing.reconcile_on_demand, longest_retry=15)
        self._rolling = Workqueue(routing.replace_agents, longest_retry=15)
        self._memory = Workqueue(memory.give_back, longest_retry=15)
        for phase in Phase:
            metrics.SESSIONS.labels(phase).set_function(partial(self._count, phase))

    def _count(self, phase: Phase) -> int:
        return sum(it.status.phase is phase for it in self._fleet.sessions.values())

    def _close(self) -> None:
        for queue in (self._sessions, self._nodes, self._on_demand, self._rolling, self._memory):
            queue.close()
        self._reconciler.close()

    async def run(self) -> None:
        """Until cancelled, or until kopf fails."""
        # kopf.operator would wait, at its end, for every task of the process.
        tasks = await kopf.spawn_tasks(
            registry=self._registry(),
            settings=self._kopf_settings(),
            clusterwide=True,
            standalone=True,
        )
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            done.pop().result()
        finally:
            self._close()
            for task in tasks:
                task.cancel()

    def _kopf_settings(self) -> kopf.OperatorSettings:
        settings = kopf.OperatorSettings()
        settings.scanning.disabled = True
        settings.posting.enabled = False
        settings.watching.label_selectors["v1", "pods"] = pods.ROLE_LABEL
        settings.watching.field_selectors["v1", "pods"] = (
            f"metadata.namespace={self._settings.namespace}"
        )
        return settings

    def _registry(self) -> kopf.OperatorRegistry:
        """kopf calls no event handler until both lists are indexed, so nothing acts on a part."""
        registry = kopf.OperatorRegistry()

        @kopf.on.login(registry=registry)
        def log_in(**arguments: Any) -> kopf.ConnectionInfo | None:
            return kopf.login_via_client(**arguments)

        @kopf.index(GROUP, VERSION, PLURAL, registry=registry)
        async def known_sessions(body: kopf.Body, **_: Any) -> None:
            self._fleet.sessions[body["metadata"]["uid"]] = Session.read(body)

        @kopf.index("v1", "pods", registry=registry)
        async def known_pods(body: kopf.Body, **_: Any) -> None:
            self._fleet.note_pod(body, gone=False)

        @kopf.on.event(GROUP, VERSION, PLURAL, registry=registry)
        async def session_changed(event: kopf.RawEvent, **_: Any) -> None:
            uid = event["object"]["metadata"]["uid"]
            if event["type"] == "DELETED":
                self._fleet.sessions.pop(uid, None)
                self._memory.poke("the heap")
            self._sessions.poke(uid)

        @kopf.on.event("v1", "pods", registry=registry)
        async def pod_changed(event: kopf.RawEvent, **_: Any) -> None:
            if pod := self._fleet.note_pod(event["object"], gone=event["type"] == "DELETED"):
                self._poke_for(pod)

        return registry

    def _poke_for(self, pod: HostPod | AgentPod) -> None:
        if isinstance(pod, HostPod):
            self._sessions.poke(pod.job.session.uid)
            self._memory.poke("the heap")
        for node in [*pod.job.cluster_nodes, OUTSIDE] if isinstance(pod, HostPod) else [pod.node]:
            self._nodes.poke(node)
        self._on_demand.poke(self._settings.on_demand_name)
        self._rolling.poke("the standing agents")
