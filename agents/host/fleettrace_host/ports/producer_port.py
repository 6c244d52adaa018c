"""The host's ProducerPort, where chunks enter the host.

It hands each chunk to the producer's intake for the target buffer (`buffer/intake.py`), and passes
the producer's other messages to the service and to its instances.
"""

import itertools
from collections.abc import Sequence

from fleettrace_common.ipc.channels import Channel
from fleettrace_common.ipc.framing import MAX_PAYLOAD
from fleettrace_common.ipc.server import Peer
from fleettrace_common.shm.memory import SharedMemory
from fleettrace_common.wire import producer_pb2 as wire
from fleettrace_host import metatrace
from fleettrace_host.buffer._packets import next_chunk_target
from fleettrace_host.service.producer import Producer
from fleettrace_host.service.service import Service


class ProducerPort(Producer):
    def __init__(self, service: Service, channel: Channel, peer: Peer) -> None:
        super().__init__(service.machines.of(peer), service.producer_ids, channel, peer)
        self._service = service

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
            intake.register_writer(writer_id)

    def writer_unregistered(self, writer_id: int, target_buffer: int) -> None:
        if intake := self.intakes.get(target_buffer):
            intake.unregister_writer(writer_id)

    @metatrace.span("commit")
    def skimmed(self, serialized: bytes) -> int:
        position = 0
        while found := next_chunk_target(serialized, position):
            intake = self.intakes.get(found[0])
            reached = intake.add_unparsed(found[1], serialized, position) if intake else position
            if reached == position:
                break
            position = reached
        self._service.count_held(self)
        return position

    def streamed(
        self, target: int, named: Sequence[wire.Commit.Chunk], shared: SharedMemory
    ) -> bool:
        for part in shared.reader.pack(named, target, MAX_PAYLOAD, False):
            if rest := part[self.skimmed(part) :]:
                self.committed(wire.Commit.FromString(rest))
        return True

    @metatrace.span("commit")
    def committed(self, commit: wire.Commit) -> None:
        for gap in commit.gaps:
            if intake := self.intakes.get(gap.target_buffer):
                intake.add_gap(gap)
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
                intake.add_loss(loss)
        for is_note, shortfalls in ((False, commit.shortfalls), (True, commit.notes)):
            for shortfall in shortfalls:
                if intake := self.intakes.get(shortfall.target_buffer):
                    intake.machine_stats.add_shortfall(str(shortfall.message), is_note)
        for buffer_id, ends in itertools.groupby(commit.flow_ends, lambda it: it.target_buffer):
            if intake := self.intakes.get(buffer_id):
                intake.add_flow_ends(ends, self.name)
        for firing in (it for it in commit.firings if it.target_buffer in self.intakes):
            self._service.on_firing(firing, self.machine)
        self._service.count_held(self)
        if commit.flush_id:
            self._answer_flushes(commit.flush_id)

    def instance_started(self, instance_id: int) -> None:
        if instance := self.instances.get(instance_id):
            instance.confirm_start()

    def instance_stopped(self, instance_id: int) -> None:
        if instance := self.instances.get(instance_id):
            instance.confirm_stop()

    def triggered(self, names: list[str], pod_uid: str) -> None:
        for name in names:
            self._service.on_trigger(name, self, pod_uid)
