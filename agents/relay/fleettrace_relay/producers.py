"""A local producer, which stays connected whether or not there is a host.

The producer sees one service. Its instance, buffer and flush ids are the relay's own, and each
belongs to one Replay, which translates it for its host.
"""

from __future__ import annotations

import itertools
import logging
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from fleettrace.ipc import commits
from fleettrace.ipc.channels import Channel
from fleettrace.ipc.framing import ProtocolError
from fleettrace.ipc.producer_port import ProducerPort
from fleettrace.ipc.server import Peer
from fleettrace.shm.memory import SharedMemory
from fleettrace.wire import producer_pb2 as wire
from fleettrace_relay import pods

if TYPE_CHECKING:
    from fleettrace_relay.machines import Machine
    from fleettrace_relay.replay import Replay

log = logging.getLogger(__name__)

_MAX_BUFFER_ID = 0xFFFF
_MAX_OPEN_FLUSHES = 1024


class Producer(ProducerPort):
    def __init__(self, machine: Machine, channel: Channel, peer: Peer) -> None:
        super().__init__(channel, peer, machine.quota)
        self.pod = pods.of_process(peer.pid) if channel.credentials else None
        self.replays: set[Replay] = set()
        self.instance_owners: dict[int, Replay] = {}
        self.buffer_owners: dict[int, Replay] = {}
        self._machine = machine
        self._instance_ids = itertools.count(1)
        self._last_buffer_id = 0
        self._flush_ids = itertools.count(1)
        self._flushes: dict[int, Callable[[], None]] = {}
        self._unrouted_bytes = 0

    def new_instance_id(self, owner: Replay) -> int:
        instance_id = next(self._instance_ids)
        self.instance_owners[instance_id] = owner
        return instance_id

    def new_buffer_id(self, owner: Replay) -> int:
        """Ids go round, so that a late chunk of one session never reaches another's host."""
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
            del self._flushes[next(iter(self._flushes))]  # Its host gave up on it long ago.
        request = wire.Command.Instances(
            instance_ids=instance_ids, flush_id=flush_id, flush_flags=flags
        )
        self.command(wire.Command(flush=request))

    def connected(self) -> None:
        self._machine.add_producer(self)

    def departed(self) -> None:
        self.scrape(self.buffer_owners)
        self._machine.remove_producer(self)
        for replay in list(self.replays):
            replay.close()
        if self._unrouted_bytes:
            log.info("%r sent %d bytes that no host wanted", self.name, self._unrouted_bytes)

    def source_registered(self, source: wire.Descriptor) -> None:
        for replay in self.replays:
            replay.describe("RegisterDataSource", source)

    def source_updated(self, source: wire.Descriptor) -> None:
        for replay in self.replays:
            replay.describe("UpdateDataSource", source)

    def source_unregistered(self, source: wire.Descriptor) -> None:
        for replay in self.replays:
            replay.unregister(source)

    def writer_registered(self, writer_id: int, target_buffer: int) -> None:
        if owner := self.buffer_owners.get(target_buffer):
            owner.tell_writer("RegisterTraceWriter", writer_id, target_buffer)

    def writer_unregistered(self, writer_id: int, target_buffer: int) -> None:
        if owner := self.buffer_owners.get(target_buffer):
            owner.tell_writer("UnregisterTraceWriter", writer_id, target_buffer)

    def instance_started(self, instance_id: int) -> None:
        if owner := self.instance_owners.get(instance_id):
            owner.started(instance_id)

    def instance_stopped(self, instance_id: int) -> None:
        if owner := self.instance_owners.get(instance_id):
            owner.stopped(instance_id)

    def triggered(self, names: list[str]) -> None:
        self._machine.trigger(self, names)

    def streamed(
        self, target: int, named: Sequence[wire.Commit.Chunk], shared: SharedMemory
    ) -> bool:
        owner = self.buffer_owners.get(target)
        return owner is not None and owner.stream(target, named, shared)

    def committed(self, commit: wire.Commit) -> None:
        shares: defaultdict[Replay, wire.Commit] = defaultdict(wire.Commit)
        for field in commits.ROUTED_FIELDS:
            for entry in getattr(commit, field):
                if owner := self.buffer_owners.get(entry.target_buffer):
                    getattr(shares[owner], field).append(entry)
                elif field == "chunks":
                    self._unrouted_bytes += len(entry.data)
        for owner, share in shares.items():
            owner.forward(share)
        for flush_id in [it for it in self._flushes if it <= commit.flush_id]:
            self._flushes.pop(flush_id)()
