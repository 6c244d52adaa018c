"""The leader's work queues, and which of them each change is added to."""

from collections.abc import Awaitable, Callable, Iterable
from functools import partial

from fleettrace.api.status import Phase
from fleettrace_common.control.routes import OUTSIDE
from fleettrace_operator import memory, metrics
from fleettrace_operator.agents import on_demand
from fleettrace_operator.agents.rollout import Rollout
from fleettrace_operator.agents.routes import Router
from fleettrace_operator.agents.span_routes import SpanRouter, WatchesOf
from fleettrace_operator.asking.desk import Desk
from fleettrace_operator.context import Context
from fleettrace_operator.kube.client import Query
from fleettrace_operator.kube.resources import PODS, SESSIONS
from fleettrace_operator.kube.watch import Watch
from fleettrace_operator.notifications.notifier import Notifier
from fleettrace_operator.session.reconciler import Reconciler
from fleettrace_operator.session.while_recording.tasks import AllRecordingTasks, RecordingTasks
from fleettrace_operator.state import pods
from fleettrace_operator.state.agent import AgentPod
from fleettrace_operator.state.host import HostPod
from fleettrace_operator.state.session import Session
from fleettrace_operator.workqueue import Workqueue

_ONLY_KEY = ""
"""The key of each queue that has just one thing to do."""


class Controller:
    def __init__(
        self,
        context: Context,
        watches_of: Callable[[RecordingTasks], Iterable[Watch]],
        span_watches_of: WatchesOf,
    ) -> None:
        self.cache, settings = context.cache, context.settings
        self._context = context
        reconciler = Reconciler(context, self._treat_as_deleted)
        self._running = AllRecordingTasks(context, watches_of)
        self._queues: list[Workqueue] = []
        self._sessions = self._queue(reconciler.reconcile)
        self._recordings = self._queue(self._running.reconcile, longest_retry=3)
        self._notifier = Notifier(context)
        self._notifications = self._queue(self._notifier.reconcile)
        self._router = Router(context)
        self._routes = self._queue(self._router.reconcile, longest_retry=3)
        self._on_demand = [
            self._queue(partial(self._reconcile_daemon_set, it))
            for it in (on_demand.agents(settings), on_demand.profilers(settings))
        ]
        self._span_router = SpanRouter(context, span_watches_of, self._span_routes_changed)
        self._span_routes = self._queue(self._span_router.reconcile, longest_retry=3)
        self._rollout = self._queue(Rollout(context).reconcile)
        self._missed_deletions = self._queue(self._hide_deleted)
        self._memory = self._queue(memory.give_back)
        self._desk = Desk(context)
        for phase in Phase:
            metrics.SESSIONS.labels(phase).set_function(partial(self._count, phase))

    def close(self) -> None:
        for queue in self._queues:
            queue.close()
        self._running.close()
        self._span_router.close()
        self._notifier.close()
        self._desk.close()

    def session_changed(self, uid: str) -> None:
        self._sessions.add(uid)
        self._recordings.add(uid)
        self._notifications.add(uid)
        if nodes := self._router.update_lease(uid):
            self._nodes_changed(nodes)
        if self.cache.session(uid) is None:
            self._memory.add(_ONLY_KEY)

    def host_changed(self, host: HostPod) -> None:
        self.session_changed(host.job.session.uid)
        self._nodes_changed([*host.job.cluster_nodes, *host.job.former_nodes, OUTSIDE])
        if host.job.has_spans:
            self._span_routes_changed()
        self._memory.add(_ONLY_KEY)

    def agent_changed(self, agent: AgentPod) -> None:
        if agent.role == pods.RECEIVER:
            self._span_routes_changed()
        else:
            self._nodes_changed([agent.node])

    def listed_again(self, plural: str) -> None:
        self._missed_deletions.add(plural)

    def _nodes_changed(self, nodes: Iterable[str]) -> None:
        for node in nodes:
            self._routes.add(node)
        for queue in self._on_demand:
            queue.add(_ONLY_KEY)
        self._rollout.add(f"{self._context.settings.name}-agent")

    def _span_routes_changed(self) -> None:
        self._span_routes.add(_ONLY_KEY)

    async def _reconcile_daemon_set(self, daemon_set: on_demand.OnDemandSet, _: str) -> None:
        await daemon_set.reconcile(self.cache, self._context.kube)

    async def _hide_deleted(self, plural: str) -> None:
        """List again, and treat each cached object that the list lacks as deleted."""
        known: dict[str, Session | HostPod | AgentPod]
        if plural == SESSIONS.name:
            query, known = Query(SESSIONS), {it.id.uid: it for it in self.cache.sessions()}
        else:
            query = Query(PODS, self._context.settings.namespace, pods.ROLE_LABEL)
            known = {it.uid: it for it in self.cache.hosts()}
            known |= {it.uid: it for it in self.cache.agents()}
        async for body in self._context.kube.items(query, metadata_only=True):
            known.pop(body["metadata"]["uid"], None)
        for deleted in known.values():
            self._treat_as_deleted(deleted)

    def _treat_as_deleted(self, deleted: Session | HostPod | AgentPod) -> None:
        self.cache.hide(deleted)
        if isinstance(deleted, Session):
            self.session_changed(deleted.id.uid)
        elif isinstance(deleted, HostPod):
            self.host_changed(deleted)
        else:
            self.agent_changed(deleted)

    def _queue(
        self, reconcile: Callable[[str], Awaitable[float | None]], longest_retry: float = 15
    ) -> Workqueue:
        self._queues.append(queue := Workqueue(reconcile, longest_retry))
        return queue

    def _count(self, phase: Phase) -> int:
        return sum(it.status.phase is phase for it in self.cache.sessions())
