"""The operator's half of the source k8s.events: sending the cluster's changes to the hosts."""

import asyncio
import contextlib
import itertools
from collections import deque
from collections.abc import Iterable, Mapping

from fleettrace.api import status
from fleettrace_common.control.client import ControlClient, ControlError
from fleettrace_common.runtime import waiting
from fleettrace_common.sources.timeline import MAX_BATCH, PEERS, Batch, Entry
from fleettrace_operator.kube.client import Json
from fleettrace_operator.session.while_recording.k8s_event_entries import Translator
from fleettrace_operator.state.host import HostPod

_MAX_WAITING = 20_000
_HEARTBEAT = 2.0
_BATCH_TIME = 0.1


class K8sEvents:
    def __init__(self, control: ControlClient, hosts: list[HostPod]) -> None:
        self._control = control
        self._senders = {it.name: _Sender(it) for it in hosts}

    def follow(self, hosts: list[HostPod]) -> None:
        """Take the nodes that have joined, and end the sending to hosts that have gone."""
        jobs = {it.name: it.job for it in hosts}
        for name, sender in list(self._senders.items()):
            if name in jobs:
                sender.translator.nodes = jobs[name].cluster_nodes
            else:
                self._senders.pop(name).is_wanted = False

    async def on_pod(self, body: Json) -> None:
        for it in self._senders.values():
            it.add(it.translator.of_pod(body, status.now()))

    async def on_node(self, body: Json) -> None:
        for it in self._senders.values():
            it.add(it.translator.of_node(body, status.now()))

    async def on_event(self, body: Json) -> None:
        for it in self._senders.values():
            it.add(it.translator.of_event(body, status.now()))

    def on_peers(self, titles: Mapping[str, str]) -> None:
        """`titles` says whose each address is. A host ignores a state that it has already."""
        now = status.now()
        entries = [Entry(track=[PEERS, at], name=it, time=now) for at, it in titles.items()]
        for it in self._senders.values():
            it.add(entries)

    def on_deleted(self, uid: str) -> None:
        for it in self._senders.values():
            it.add(it.translator.of_deletion(uid, status.now()))

    def on_error(self, message: str) -> None:
        for it in self._senders.values():
            it.trouble = message

    async def run(self) -> None:
        """Sends until it is cancelled."""
        async with asyncio.TaskGroup() as group:
            for it in self._senders.values():
                group.create_task(it.run(self._control))


class _Sender:
    """The entries for one host: those of its own nodes, and those that belong to no node."""

    def __init__(self, host: HostPod) -> None:
        self.translator = Translator(
            host.job.cluster_nodes, is_scoped=bool(host.job.only_namespace)
        )
        self.is_wanted = True
        self.trouble: str | None = None
        """The host makes the session Degraded with this message, since changes may be missing."""
        self._uid = host.job.session.uid
        self._address = host.reachable_at or ""
        self._waiting: deque[Entry] = deque()
        self._added = asyncio.Event()

    def add(self, entries: Iterable[Entry]) -> None:
        for entry in entries:
            if len(self._waiting) < _MAX_WAITING:
                self._waiting.append(entry)
                self._added.set()
            else:
                self.trouble = f"more than {_MAX_WAITING} changes waited, and the rest were dropped"

    async def run(self, control: ControlClient) -> None:
        """An empty batch tells the host that nothing is missing."""
        while self.is_wanted:
            self._added.clear()
            entries = list(itertools.islice(self._waiting, MAX_BATCH))
            with contextlib.suppress(ControlError):
                batch = Batch(entries=entries, trouble=self.trouble)
                await control.tell(self._address, self._uid, batch)
                for _ in entries:
                    self._waiting.popleft()
            if not self._waiting:
                await waiting.any_of(self._added, timeout=_HEARTBEAT)
            await asyncio.sleep(_BATCH_TIME)
