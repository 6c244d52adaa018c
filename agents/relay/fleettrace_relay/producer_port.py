"""The relay's ProducerPort, where a producer's chunks enter the relay.

A producer stays connected whether or not there is a host, and sees only one service. Its instance,
buffer and flush ids are the relay's own. Each belongs to one forwarder (`forwarder.py`), which
translates it for its host.
"""

import asyncio
import itertools
import logging
from collections.abc import Callable, Sequence
from typing import Protocol

from fleettrace_common.ipc.channels import Channel
from fleettrace_common.ipc.framing import ProtocolError
from fleettrace_common.ipc.producer_port import ProducerPort, Quota
from fleettrace_common.ipc.server import Peer
from fleettrace_common.linux import cgroups
from fleettrace_common.runtime import waiting
from fleettrace_common.shm.memory import SharedMemory
from fleettrace_common.wire import producer_pb2 as wire
from fleettrace_relay import commit_routing

log = logging.getLogger(__name__)

_MAX_BUFFER_ID = 0xFFFF
_MAX_OPEN_FLUSHES = 1024


class Destination(commit_routing.Owner, Protocol):
    """Where a producer's messages for one host go. `forwarder.Forwarder` implements it."""

    def forward_source(self, method: str, source: wire.Descriptor) -> None: ...

    def unregister(self, source: wire.Descriptor) -> None: ...

    def forward_writer(self, method: str, writer_id: int, local_buffer: int) -> None: ...

    def started(self, local_id: int) -> None: ...

    def stopped(self, local_id: int) -> None: ...

    def close(self) -> None: ...


class ProducerRegistry(Protocol):
    """What a producer needs from the machine that it runs on. `machine.Machine` implements it."""

    quota: Quota

    def add_producer(self, producer: "Producer") -> None: ...

    def remove_producer(self, producer: "Producer") -> None: ...

    def trigger(self, producer: "Producer", names: list[str]) -> None: ...

    async def sync_hosts(self, producer: "Producer") -> None: ...


class Producer(ProducerPort):
    def __init__(self, machine: ProducerRegistry, channel: Channel, peer: Peer) -> None:
        super().__init__(channel, peer, machine.quota)
        self.pod = cgroups.of_process(peer.pid) if channel.credentials else None
        self.forwarders: set[Destination] = set()
        self.instance_owners: dict[int, Destination] = {}
        self.buffer_owners: dict[int, Destination] = {}
        self._machine = machine
        self._instance_ids = itertools.count(1)
        self._last_buffer_id = 0
        self._flush_ids = itertools.count(1)
        self._flushes: dict[int, Callable[[], None]] = {}
        self._unrouted_bytes = 0
        self._syncing: asyncio.Task[None] | None = None

    def new_instance_id(self, owner: Destination) -> int:
        instance_id = next(self._instance_ids)
        self.instance_owners[instance_id] = owner
        return instance_id

    def new_buffer_id(self, owner: Destination) -> int:
        """Pick an unused id in rotation, so that one session's late chunk reaches no other host."""
        for _ in range(_MAX_BUFFER_ID):
            self._last_buffer_id = self._last_buffer_id % _MAX_BUFFER_ID + 1
            if self._last_buffer_id not in self.buffer_owners:
                self.buffer_owners[self._last_buffer_id] = owner
                return self._last_buffer_id
        raise ProtocolError("the hosts use more buffers than there are ids")

    def flush(self, instance_ids: list[int], flags: int, answered: Callable[[], None]) -> None:
        flush_id = next(self._flush_ids)
        self._flushes[flush_id] = answered
        if len(self._flushes) > _MAX_OPEN_FLUSHES:
            del self._flushes[next(iter(self._flushes))]  # Its host stopped waiting long ago.
        request = wire.Command.Instances(
            instance_ids=instance_ids, flush_id=flush_id, flush_flags=flags
        )
        self.command(wire.Command(flush=request))

    def connected(self) -> None:
        self._machine.add_producer(self)

    def departed(self) -> None:
        self.scrape(self.buffer_owners)
        self._machine.remove_producer(self)
        for forwarder in list(self.forwarders):
            forwarder.close()
        if self._unrouted_bytes:
            log.info("%r sent %d bytes that no host wanted", self.name, self._unrouted_bytes)

    def source_registered(self, source: wire.Descriptor) -> None:
        for forwarder in self.forwarders:
            forwarder.forward_source("RegisterDataSource", source)

    def source_updated(self, source: wire.Descriptor) -> None:
        for forwarder in self.forwarders:
            forwarder.forward_source("UpdateDataSource", source)

    def source_unregistered(self, source: wire.Descriptor) -> None:
        for forwarder in self.forwarders:
            forwarder.unregister(source)

    def writer_registered(self, writer_id: int, target_buffer: int) -> None:
        if owner := self.buffer_owners.get(target_buffer):
            owner.forward_writer("RegisterTraceWriter", writer_id, target_buffer)

    def writer_unregistered(self, writer_id: int, target_buffer: int) -> None:
        if owner := self.buffer_owners.get(target_buffer):
            owner.forward_writer("UnregisterTraceWriter", writer_id, target_buffer)

    def instance_started(self, instance_id: int) -> None:
        if owner := self.instance_owners.get(instance_id):
            owner.started(instance_id)

    def instance_stopped(self, instance_id: int) -> None:
        if owner := self.instance_owners.get(instance_id):
            owner.stopped(instance_id)

    def triggered(self, names: list[str], pod_uid: str) -> None:
        self._machine.trigger(self, names)

    def sync_sessions(self, then: Callable[[], None]) -> None:
        async def sync() -> None:
            await self._machine.sync_hosts(self)
            then()

        if self._syncing:
            self._syncing.cancel()  # Only the newest call is answered, which bounds the tasks.
        self._syncing = waiting.spawn(sync())

    def streamed(
        self, target: int, named: Sequence[wire.Commit.Chunk], shared: SharedMemory
    ) -> bool:
        return commit_routing.stream(target, named, shared, self.buffer_owners)

    def committed(self, commit: wire.Commit) -> None:
        flushed = commit.flush_id
        if self.pod not in (None, cgroups.OWN):
            commit.ClearField("firings")  # They name a pod, which only the probes may do.
        shares, unrouted = commit_routing.divide(commit, self.buffer_owners)
        self._unrouted_bytes += unrouted
        for owner, share in shares.items():
            owner.forward(share)
        for flush_id in [it for it in self._flushes if it <= flushed]:
            self._flushes.pop(flush_id)()
