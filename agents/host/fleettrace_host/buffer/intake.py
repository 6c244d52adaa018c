"""Takes one producer's chunks for one buffer, and hands each to the sequence of its writer."""

from collections.abc import Callable, Iterable
from typing import TypeVar

from fleettrace_common.ipc.server import Peer
from fleettrace_common.shm import chunks
from fleettrace_common.traces import encoding
from fleettrace_common.traces.messages import TracePacket
from fleettrace_common.wire.producer_pb2 import Commit
from fleettrace_host.buffer import remote_flows
from fleettrace_host.buffer.buffer import Buffer
from fleettrace_host.buffer.packet_batch import BatchEmitter, BatchOrigin, PacketBatch
from fleettrace_host.buffer.sequence import BATCH_SIZE, Sequence
from fleettrace_host.machines.stats import LossCause, MachineStats

_Result = TypeVar("_Result")

_MIN_BATCHES_PER_BUFFER = 32

_REPORTED_CAUSES = {
    Commit.Loss.PRODUCER_FULL: LossCause.PRODUCER_FULL,
    Commit.Loss.KERNEL_FULL: LossCause.KERNEL_FULL,
    Commit.Loss.UNREADABLE: LossCause.UNREADABLE,
    Commit.Loss.RELAY_FULL: LossCause.RELAY_FULL,
    Commit.Loss.FLOW_ENDS: LossCause.FLOW_ENDS,
}


def batch_size(buffer: Buffer) -> int:
    """Return the size at which a sequence ends a batch, so that a small buffer holds several."""
    return min(BATCH_SIZE, buffer.capacity // _MIN_BATCHES_PER_BUFFER)


class Intake:
    """A producer has one intake for each buffer that it may write to, and for no other."""

    def __init__(
        self,
        buffer: Buffer,
        machine_stats: MachineStats,
        peer: Peer,
        new_sequence_id: Callable[[], int],
        clear_incremental_state: Callable[[], None],
        *,
        lacks_start: bool = False,
    ) -> None:
        """With `lacks_start`, the writers' first chunks may have been overwritten in a history."""
        self.buffer = buffer
        self.held = 0
        """The bytes that wait in this intake's sequences."""
        self.machine_stats = machine_stats
        self._peer = peer
        self._new_sequence_id = new_sequence_id
        self._clear_incremental_state = clear_incremental_state
        self._lacks_start = lacks_start
        self._whole: set[int] = set()
        """The writers that were seen to register."""
        self._flow_sequence_id = 0
        self._sequences: dict[int, Sequence] = {}
        self._unregistered: dict[int, bool] = {}
        """The writers that have unregistered, and whether `expire_overdue` has seen each once."""

    def add_unparsed(self, writer_id: int, commit: bytes, position: int) -> int:
        """Read a writer's chunks straight from a serialized Commit.

        This is the fast path. It returns the position reached. The chunks that it leaves must be
        parsed and given to `add`.
        """
        if sequence := self._sequences.get(writer_id):
            return self._apply(sequence, lambda it: it.take(commit, position))
        return position

    def add(self, chunk: Commit.Chunk) -> None:
        data = chunk.data
        writer_id = chunks.writer_of(data)
        if not (
            chunks.HEADER.size <= len(data) <= chunks.MAX_SIZE
            and 0 < writer_id <= chunks.MAX_WRITER_ID
        ):
            self.buffer.stats["abi_violations"] += 1
            self.machine_stats.lose(LossCause.BAD_CHUNK, 1, len(data))
            return
        sequence = self._sequences.get(writer_id) or self._begin(writer_id)
        self._apply(sequence, lambda it: it.add(data, not chunk.incomplete))

    def add_gap(self, gap: Commit.Gap) -> None:
        if 0 < gap.writer_id <= chunks.MAX_WRITER_ID and gap.chunks:
            sequence = self._sequences.get(gap.writer_id) or self._begin(gap.writer_id)
            self._apply(sequence, lambda it: it.add_gap(gap))
        else:
            self.machine_stats.lose(LossCause.RELAY_FULL, gap.packets, gap.size)

    def patch(self, patches: Commit.Patches) -> None:
        if sequence := self._sequences.get(patches.writer_id):
            self._apply(sequence, lambda it: it.patch(patches))
        elif not self._lacks_start:
            self.buffer.stats["patches_failed"] += 1

    def add_loss(self, loss: Commit.Loss) -> None:
        self.buffer.stats["trace_writer_packet_loss"] += 1
        self.machine_stats.lose(_REPORTED_CAUSES[loss.cause], loss.count, loss.size)

    def add_flow_ends(self, ends: Iterable[Commit.FlowEnd], producer_name: str) -> None:
        machine, alignment = self.machine_stats.machine, self.machine_stats.alignment
        if not (machine.id and alignment.first):
            return
        self._flow_sequence_id = self._flow_sequence_id or self._new_sequence_id()
        trusted = TracePacket(trusted_packet_sequence_id=self._flow_sequence_id).SerializeToString()
        track_name = f"{machine.name}: {producer_name} {self._peer.pid}"
        made = remote_flows.packets(ends, track_name, alignment.host_time)
        data = encoding.frame([packet.SerializeToString() + trusted for packet in made])
        self.buffer.append(
            PacketBatch(BatchOrigin(self.machine_stats), data, len(made), after_gap=False)
        )

    def unregister_writer(self, writer_id: int) -> None:
        """End the writer's sequence a little later, as its last commit may still be on its way."""
        self._unregistered[writer_id] = False

    def register_writer(self, writer_id: int) -> None:
        """Note a new writer. If its id was used before, the earlier writer's sequence ends now."""
        if writer_id in self._unregistered:
            self._end(writer_id)
        if self._lacks_start and writer_id <= chunks.MAX_WRITER_ID:
            self._whole.add(writer_id)

    def expire_overdue(self) -> None:
        for sequence in self._sequences.values():
            if sequence.held:
                self._apply(sequence, Sequence.expire_overdue)
        for writer_id, passed in list(self._unregistered.items()):
            if passed:
                self._end(writer_id)
            else:
                self._unregistered[writer_id] = True

    def drop_largest_sequence(self) -> None:
        """Free memory by no longer waiting for the chunks that the largest sequence lacks."""
        self._apply(max(self._sequences.values(), key=lambda it: it.held), Sequence.finish)

    def finish(self) -> None:
        for writer_id in list(self._sequences):
            self._end(writer_id)

    def _begin(self, writer_id: int) -> Sequence:
        trusted = TracePacket(
            trusted_uid=self._peer.uid,
            trusted_packet_sequence_id=self._new_sequence_id(),
            trusted_pid=self._peer.pid if self._peer.pid > 0 else None,
            machine_id=self.machine_stats.machine.id or None,
        )
        lacks_start = self._lacks_start and writer_id not in self._whole
        origin = BatchOrigin(self.machine_stats, self._clear_incremental_state, evicted=lacks_start)
        sequence = self._sequences[writer_id] = Sequence(
            BatchEmitter(origin, self.buffer.stats, self.buffer.append),
            trusted.SerializeToString(),
            self.machine_stats.alignment if self.machine_stats.machine.id else None,
            batch_size(self.buffer),
            lacks_start=lacks_start,
        )
        return sequence

    def _end(self, writer_id: int) -> None:
        self._unregistered.pop(writer_id, None)
        if sequence := self._sequences.pop(writer_id, None):
            self._apply(sequence, Sequence.finish)

    def _apply(self, sequence: Sequence, change: Callable[[Sequence], _Result]) -> _Result:
        before = sequence.held
        result = change(sequence)
        sequence.drain()
        self.held += sequence.held - before
        return result
