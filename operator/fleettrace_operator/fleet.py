"""The operator's picture of its sessions and pods, and what follows from it for each node."""

import dataclasses
import math
from collections import defaultdict
from collections.abc import Iterable
from datetime import datetime

from fleettrace.api.status import Phase
from fleettrace.control.routes import OUTSIDE, Route
from fleettrace.plan.job import Job
from fleettrace.plan.limits import Limits
from fleettrace.report import Progress
from fleettrace_operator import pods
from fleettrace_operator.pods import AgentPod, Body, HostPod
from fleettrace_operator.sessions import Session

_ON_THE_NODES = (Phase.STARTING, Phase.RECORDING)


class Fleet:
    def __init__(self, agent_revision: str | None = None) -> None:
        self._agent_revision = agent_revision
        self.sessions: dict[str, Session] = {}
        self.hosts: dict[str, HostPod] = {}
        """By session uid. A deleted pod stays until its session has taken its result."""
        self._agents: defaultdict[str, dict[str, AgentPod]] = defaultdict(dict)
        self._admitted: set[str] = set()

    def note_pod(self, body: Body, *, gone: bool) -> HostPod | AgentPod | None:
        labels = body["metadata"].get("labels", {})
        if labels.get(pods.ROLE_LABEL) == pods.HOST:
            uid = labels[pods.SESSION_LABEL]
            known = self.hosts.get(uid)
            host = HostPod.read(body, known)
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

    def has_turn(self, session: Session, limits: Limits) -> bool:
        """Whether a Pending session may start. The oldest go first."""
        most, uid = limits.max_concurrent_sessions, session.id.uid
        pending = [it for it in self.sessions.values() if it.status.phase is Phase.PENDING]
        # Until the watch tells of its start, one that was admitted still looks Pending.
        self._admitted &= {it.id.uid for it in pending}
        if not most or uid in self._admitted or not limits.allows(session.id.namespace):
            return True
        taken = {key for key, it in self.sessions.items() if it.status.phase in _ON_THE_NODES}
        taken |= {it.id.uid for it in pending if it.place < session.place} | self._admitted
        if len(taken) < most:
            self._admitted.add(uid)
        return len(taken) < most

    def agents_on(self, node: str) -> list[AgentPod]:
        return [it for it in self._agents.get(node, {}).values() if not it.deleting]

    def without_standing_agent(self, nodes: Iterable[str]) -> list[str]:
        """A node has one producer socket, so an on-demand agent that holds it must stay."""

        def kinds(node: str) -> set[bool]:
            agents = self._agents.get(node, {}).values()
            return {it.on_demand for it in agents if not it.deleting or self._is_outdated(it)}

        return [node for node in nodes if kinds(node) != {False}]

    def agents_to_replace(self) -> list[AgentPod]:
        """Outdated standing agents of nodes that do not record, with a quarter down at most."""
        standing = [it for node in self._agents.values() for it in node.values() if it.revision]
        down = [it for it in standing if it.deleting or not it.control_address]
        busy = {node for host in self.hosts.values() if host.live for node in host.job.nodes}
        free = [it for it in standing if self._is_outdated(it) and not it.deleting]
        running = [it for it in free if it.control_address and it.node not in busy]
        room = max(math.ceil(len(standing) / 4) - len(down), 0)
        return [it for it in free if not it.control_address] + running[:room]

    def _is_outdated(self, agent: AgentPod) -> bool:
        return None not in (self._agent_revision, agent.revision) and (
            agent.revision != self._agent_revision
        )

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
                machines=frozenset(host.job.external_nodes) if node == OUTSIDE else None,
            )
            for uid, host in self.hosts.items()
            if host.live
            and host.relay_address
            and now < host.recording_deadline
            and host.needs(node)
        ]

    def explain(self, progress: Progress, host: HostPod) -> Progress:
        """Add what the host cannot know: why a node's agent is not there, and why it was killed."""
        progress = progress.model_copy(deep=True)
        for problem in progress.problems:
            if problem.reason == "NodeUnreachable":
                problem.message += f" ({self._why_absent(problem.node or '', host.job)})"
            elif problem.reason == "HostKilled" and host.crash:
                problem.message += f" ({host.crash})"
        if progress.reason == "HostKilled" and host.crash:
            progress.message += f" ({host.crash})"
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
