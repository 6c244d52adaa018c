"""The operator's picture of its sessions and pods, and what follows from it for each node."""

import dataclasses
from collections import defaultdict
from collections.abc import Iterable
from datetime import datetime

from fleettrace.control.routes import Route
from fleettrace.plan.job import Job
from fleettrace.report import Progress
from fleettrace_operator import pods
from fleettrace_operator.pods import AgentPod, Body, HostPod
from fleettrace_operator.sessions import Session


class Fleet:
    def __init__(self) -> None:
        self.sessions: dict[str, Session] = {}
        self.hosts: dict[str, HostPod] = {}
        """By session uid. A deleted pod stays until its session has taken its result."""
        self._agents: defaultdict[str, dict[str, AgentPod]] = defaultdict(dict)

    def note_pod(self, body: Body, *, gone: bool) -> HostPod | AgentPod | None:
        labels = body["metadata"].get("labels", {})
        if labels.get(pods.ROLE_LABEL) == pods.HOST:
            uid = labels[pods.SESSION_LABEL]
            known = self.hosts.get(uid)
            host = HostPod.read(body, known.job if known else None)
            self.hosts[uid] = dataclasses.replace(host, gone=gone)
            return self.hosts[uid]
        if labels.get(pods.ROLE_LABEL) in (pods.STANDING_AGENT, pods.ON_DEMAND_AGENT, pods.GATEWAY):
            agent = AgentPod.read(body)
            self._agents[agent.node][agent.name] = agent
            if gone:
                self.lose(agent)
            return agent
        return None

    def lose(self, pod: HostPod | AgentPod) -> None:
        if isinstance(pod, HostPod):
            if known := self.hosts.get(pod.job.session.uid):
                self.hosts[pod.job.session.uid] = dataclasses.replace(known, gone=True)
            return
        self._agents[pod.node].pop(pod.name, None)
        if not self._agents[pod.node]:
            del self._agents[pod.node]

    def agents_on(self, node: str) -> list[AgentPod]:
        return [it for it in self._agents.get(node, {}).values() if not it.deleting]

    def without_standing_agent(self, nodes: Iterable[str]) -> list[str]:
        """A node has one producer socket, so an on-demand agent that holds it must stay."""
        return [node for node in nodes if {it.on_demand for it in self.agents_on(node)} != {False}]

    def on_demand_nodes(self) -> frozenset[str]:
        return frozenset(
            node for host in self.hosts.values() if host.live for node in host.job.on_demand_nodes
        )

    def routes_for(self, node: str, now: datetime) -> list[Route]:
        return [
            Route(
                uid,
                host.relay_address,
                (host.recording_deadline - now).total_seconds(),
                None if host.job.pods is None else frozenset(host.job.pods.get(node, ())),
            )
            for uid, host in self.hosts.items()
            if host.live
            and host.relay_address
            and now < host.recording_deadline
            and host.needs(node)
        ]

    def explain(self, progress: Progress, job: Job) -> Progress:
        """Add what the host cannot know: why a node's agent is not there."""
        progress = progress.model_copy(deep=True)
        for problem in progress.problems:
            if problem.reason == "NodeUnreachable":
                problem.message += f" ({self._why_absent(problem.node or '', job)})"
        return progress

    def _why_absent(self, node: str, job: Job) -> str:
        if node in job.external_nodes:
            return "is its relay connected to the gateway, under this PERFETTO_MACHINE_NAME?"
        agents = self.agents_on(node)
        if not agents:
            return "the node has no agent pod"
        if trouble := next(filter(None, (it.trouble for it in agents)), None):
            return f"{trouble.reason}: {trouble.message[:300]}"
        state = "runs" if agents[0].control_address else "has not started"
        return f"the pod {agents[0].name} {state}; is the node Ready and reachable?"
