"""Giving the OTLP receiver its routes: each host that records spans, with the pods that it selects.

The receiver has no access to Kubernetes, so the operator watches those pods for it.
"""

import asyncio
import time
from collections import OrderedDict
from collections.abc import Callable, Iterable
from datetime import datetime
from functools import partial

from fleettrace.api import status
from fleettrace_common.control.span_routes import RECEIVER, KnownPod, SpanRoute
from fleettrace_common.ipc.tls import Credentials
from fleettrace_common.plan.job import Job
from fleettrace_common.runtime import waiting
from fleettrace_operator.context import Context
from fleettrace_operator.kube.client import Json, Kube, Query
from fleettrace_operator.kube.watch import Watch
from fleettrace_operator.state import pods
from fleettrace_operator.state.host import HostPod
from fleettrace_operator.supervisor import supervise

_PACE = 0.2
_LATE_SPANS = 120.0
"""For how many seconds a deleted pod stays listed, since its last spans come after it has gone."""
_MOST_DELETED = 10_000


class PodDirectory:
    """The pods whose spans one session may want. handlers.py connects it to its watches."""

    def __init__(self, on_change: Callable[[], None]) -> None:
        self.on_change = on_change
        self.version = 0
        self._pods: dict[str, KnownPod] = {}
        self._deleted: OrderedDict[str, tuple[float, KnownPod]] = OrderedDict()

    async def on_pod(self, body: Json) -> None:
        metadata, spec, state = body["metadata"], body["spec"], body.get("status", {})
        # A pod on the node's network shares its address with every other such pod.
        own = [] if spec.get("hostNetwork") else state.get("podIPs", [])
        pod = KnownPod(
            uid=pods.uid_on_node(body),
            namespace=metadata["namespace"],
            name=metadata["name"],
            node=spec["nodeName"],
            addresses=[it["ip"] for it in own],
        )
        if self._pods.get(metadata["uid"]) != pod:
            self._pods[metadata["uid"]] = pod
            self.version += 1
            self.on_change()

    def on_deleted(self, uid: str) -> None:
        if pod := self._pods.pop(uid, None):
            # Its address may go to a pod that the session does not select.
            self._deleted[uid] = time.monotonic(), pod.model_copy(update={"addresses": []})
            self.version += 1
            self.on_change()

    def selected_by(self, job: Job) -> list[KnownPod]:
        while self._deleted and (
            len(self._deleted) > _MOST_DELETED
            or next(iter(self._deleted.values()))[0] < time.monotonic() - _LATE_SPANS
        ):
            self._deleted.popitem(last=False)
        return [
            it
            for it in (*(pod for _, pod in self._deleted.values()), *self._pods.values())
            if it.node in job.span_nodes
            and (job.pods is None or it.uid in job.pods.get(it.node, ()))
        ]


WatchesOf = Callable[[Job, PodDirectory], Iterable[Watch]]


class _Session:
    def __init__(self, directory: PodDirectory) -> None:
        self.directory = directory
        self.credentials: Credentials | None = None
        self.certified_until: datetime | None = None
        self.is_listed = False
        """Whether its first watches have listed their pods. Until then it gets no route."""
        self._watches: dict[Query, tuple[Watch, asyncio.Task[None]]] = {}

    def watch(self, kube: Kube, watches: Iterable[Watch]) -> None:
        """Start those that are new. Nodes are only ever added, so none has to end."""
        for watch in watches:
            if watch.query not in self._watches:
                watch.on_listed = self.directory.on_change
                running = supervise("the watch of pods for spans", partial(watch.run, kube))
                self._watches[watch.query] = watch, waiting.spawn(running)
        self.is_listed |= all(it.has_listed for it, _ in self._watches.values())

    def close(self) -> None:
        for _, task in self._watches.values():
            task.cancel()


class SpanRouter:
    def __init__(
        self, context: Context, watches_of: WatchesOf, on_change: Callable[[], None]
    ) -> None:
        """`on_change` must lead to a call of `reconcile`."""
        self._context = context
        self._watches_of = watches_of
        self._on_change = on_change
        self._sessions: dict[str, _Session] = {}
        self._sent: dict[str, object] = {}
        """What each receiver was last sent, by its pod's uid."""

    async def reconcile(self, _: str) -> None:
        await asyncio.sleep(_PACE)
        hosts = self._follow_hosts()
        # A new operator must not take a route away that it only has not listed the pods for yet.
        if not all(it.is_listed for it in self._sessions.values()) and not self._sent:
            return
        ready = [it for it in hosts if it.control_address and self._session(it).is_listed]
        state = [
            (it.uid, it.control_address, it.job.revision, self._session(it).directory.version)
            for it in ready
        ]
        receivers = {it.uid: it for it in self._context.cache.receivers() if it.control_address}
        self._sent = {uid: it for uid, it in self._sent.items() if uid in receivers}

        async def send(uid: str, address: str, restarts: int) -> None:
            if self._sent.get(uid) != (restarts, state):
                await self._context.control.set_span_routes(address, list(map(self._route, ready)))
                self._sent[uid] = restarts, state

        sending = (
            send(uid, it.control_address or "", it.restarts) for uid, it in receivers.items()
        )
        for failure in filter(None, await asyncio.gather(*sending, return_exceptions=True)):
            raise failure

    def close(self) -> None:
        for session in self._sessions.values():
            session.close()

    def _follow_hosts(self) -> list[HostPod]:
        """Watch the pods of the hosts that record spans, and return those hosts."""
        now = status.now()
        live = (it for it in self._context.cache.live_hosts() if now < it.recording_deadline)
        hosts = [it for it in live if it.job.has_spans]
        for uid in self._sessions.keys() - {it.job.session.uid for it in hosts}:
            self._sessions.pop(uid).close()
        for host in hosts:
            if (uid := host.job.session.uid) not in self._sessions:
                self._sessions[uid] = _Session(PodDirectory(self._on_change))
            session, until = self._sessions[uid], host.recording_deadline
            # A host that takes a flight recorder over can record for longer than the one before.
            if self._context.certificates and until > (session.certified_until or now):
                session.credentials = self._context.certificates.for_relay(uid, RECEIVER, until)
                session.certified_until = until
            session.watch(self._context.kube, self._watches_of(host.job, session.directory))
        return hosts

    def _session(self, host: HostPod) -> _Session:
        return self._sessions[host.job.session.uid]

    def _route(self, host: HostPod) -> SpanRoute:
        job, session = host.job, self._session(host)
        return SpanRoute(
            id=job.session.uid,
            host=job.host_number or 1,
            hosts=job.share.count if job.share else 1,
            address=host.control_address or "",
            ttl_seconds=max((host.recording_deadline - status.now()).total_seconds(), 1),
            pods=session.directory.selected_by(job),
            nodes=sorted(job.span_nodes),
            whole_nodes=job.pods is None,
            is_scoped=bool(job.only_namespace),
            tls=session.credentials.files() if session.credentials else None,
        )
