"""ProducerPort at the host: a producer's commits go to its intakes, and its answers to sessions."""

from __future__ import annotations

import asyncio
import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING

from fleettrace.ipc.channels import Channel
from fleettrace.ipc.framing import MAX_PAYLOAD
from fleettrace.ipc.producer_port import ProducerPort
from fleettrace.ipc.server import Peer
from fleettrace.shm.memory import SharedMemory
from fleettrace.wire import producer_pb2 as wire
from fleettrace_host import metatrace
from fleettrace_host._packets import addressee
from fleettrace_host.intake import Intake

if TYPE_CHECKING:
    from fleettrace_host.instances import Instance
    from fleettrace_host.service import Service


class Producer(ProducerPort):
    def __init__(self, service: Service, channel: Channel, peer: Peer) -> None:
        self.machine = service.machines.of(peer)
        super().__init__(channel, peer, self.machine.quota)
        self.id = next(service.producer_ids)
        self.intakes: dict[int, Intake] = {}
        """By buffer id."""
        self.instances: dict[int, Instance] = {}
        self.held = 0
        """The memory in the intakes, as the service last counted it."""
        self._service = service
        self._flush_ids = itertools.count(1)
        self._flushes: dict[int, asyncio.Future[None]] = {}

    @property
    def is_flushing(self) -> bool:
        return bool(self._flushes)

    def flush(self, instance_ids: list[int], flags: int) -> asyncio.Future[None]:
        """Done when the producer has answered or gone. Cancel it to stop waiting."""
        flush_id = next(self._flush_ids)
        answered = self._flushes[flush_id] = asyncio.get_running_loop().create_future()
        answered.add_done_callback(lambda _: self._flushes.pop(flush_id))
        request = wire.Command.Instances(
            instance_ids=instance_ids, flush_id=flush_id, flush_flags=flags
        )
        self.command(wire.Command(flush=request))
        return answered

    def connected(self) -> None:
        self._service.add_producer(self)

    def departed(self) -> None:
        self.scrape(self.intakes)
        self._service.remove_producer(self)
        self._answer_flushes(max(self._flushes, default=0))

    def source_registered(self, source: wire.Descriptor) -> None:
        self._service.add_source(self, source)

    def source_unregistered(self, source: wire.Descriptor) -> None:
        for instance in list(self.instances.values()):
            if instance.source is source:
                instance.stop()

    def writer_registered(self, writer_id: int, target_buffer: int) -> None:
        if intake := self.intakes.get(target_buffer):
            intake.renew(writer_id)

    def writer_unregistered(self, writer_id: int, target_buffer: int) -> None:
        if intake := self.intakes.get(target_buffer):
            intake.retire(writer_id)

    @metatrace.span("commit")
    def skimmed(self, serialized: bytes) -> int:
        position = 0
        while found := addressee(serialized, position):
            intake = self.intakes.get(found[0])
            reached = intake.take(found[1], serialized, position) if intake else position
            if reached == position:
                break
            position = reached
        self._service.count_held(self)
        return position

    def streamed(
        self, target: int, named: Sequence[wire.Commit.Chunk], shared: SharedMemory
    ) -> bool:
        for part in shared.chunks.pack(named, target, MAX_PAYLOAD, False):
            if rest := part[self.skimmed(part) :]:
                self.committed(wire.Commit.FromString(rest))
        return True

    @metatrace.span("commit")
    def committed(self, commit: wire.Commit) -> None:
        for gap in commit.gaps:
            if intake := self.intakes.get(gap.target_buffer):
                intake.skip(gap)
        for chunk in commit.chunks:
            if intake := self.intakes.get(chunk.target_buffer):
                intake.add(chunk)
            else:
                self._service.stats["chunks_discarded"] += 1
        for patches in commit.patches:
            if intake := self.intakes.get(patches.target_buffer):
                intake.patch(patches)
            else:
                self._service.stats["patches_discarded"] += 1
        for loss in commit.losses:
            if intake := self.intakes.get(loss.target_buffer):
                intake.note(loss)
        for shortfall in commit.shortfalls:
            if intake := self.intakes.get(shortfall.target_buffer):
                intake.tally.fall_short(str(shortfall.message))
        for buffer_id, ends in itertools.groupby(commit.flow_ends, lambda it: it.target_buffer):
            if intake := self.intakes.get(buffer_id):
                intake.mirror(ends, self.name)
        self._service.count_held(self)
        if commit.flush_id:
            self._answer_flushes(commit.flush_id)

    def instance_started(self, instance_id: int) -> None:
        if instance := self.instances.get(instance_id):
            instance.confirm_start()

    def instance_stopped(self, instance_id: int) -> None:
        if instance := self.instances.get(instance_id):
            instance.confirm_stop()

    def triggered(self, names: list[str]) -> None:
        for name in names:
            self._service.on_trigger(name, self)

    def _answer_flushes(self, upto: int) -> None:
        for flush_id, answered in self._flushes.items():
            if flush_id <= upto and not answered.done():
                answered.set_result(None)
