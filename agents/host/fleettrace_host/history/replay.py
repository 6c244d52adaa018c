"""Turns one node's history into packets, through the same intakes as data that is streamed."""

from collections.abc import Callable

from fleettrace_common.ipc import history
from fleettrace_common.ipc.framing import ProtocolError
from fleettrace_common.ipc.history import Record
from fleettrace_common.ipc.server import Peer
from fleettrace_common.wire.history_pb2 import HistoryProducer
from fleettrace_common.wire.producer_pb2 import Commit, Writer
from fleettrace_host.buffer._packets import next_chunk_target
from fleettrace_host.buffer.buffer import Buffer
from fleettrace_host.buffer.intake import Intake
from fleettrace_host.machines.stats import MachineStats
from fleettrace_host.service.service import MAX_HELD


class Replay:
    def __init__(
        self,
        buffer: Buffer,
        machine_stats: MachineStats,
        new_sequence_id: Callable[[], int],
        *,
        lacks_start: bool,
    ) -> None:
        self.size = 0
        """The bytes of the records so far."""
        self._buffer = buffer
        self._machine_stats = machine_stats
        self._new_sequence_id = new_sequence_id
        self._lacks_start = lacks_start
        self._intakes: dict[int, Intake] = {}

    def add(self, block: bytes) -> None:
        """Raises ProtocolError or DecodeError if the block is broken."""
        intake, name = None, ""
        for kind, content in history.records(block):
            self.size += len(content) + history.HEADER.size
            if kind == Record.PRODUCER:
                producer = HistoryProducer.FromString(content)
                intake, name = self._intake(producer), str(producer.name)
            elif not intake:
                raise ProtocolError("a block of the history does not begin with a producer")
            elif kind == Record.COMMIT:
                _commit(intake, content, name)
            elif kind == Record.WRITER_REGISTERED:
                intake.register_writer(Writer.FromString(content).writer_id)
            elif kind == Record.WRITER_UNREGISTERED:
                intake.unregister_writer(Writer.FromString(content).writer_id)
        for intake in self._intakes.values():
            intake.expire_overdue()
        while sum(it.held for it in self._intakes.values()) > MAX_HELD:
            max(self._intakes.values(), key=lambda it: it.held).drop_largest_sequence()

    def finish(self, *, goes_on: bool) -> None:
        """If the writers went on after the last block, a packet that is open there is no loss."""
        for intake in self._intakes.values():
            if goes_on:
                intake.expire_overdue()
            else:
                intake.finish()

    def _intake(self, producer: HistoryProducer) -> Intake:
        if producer.id not in self._intakes:
            self._intakes[producer.id] = Intake(
                self._buffer,
                self._machine_stats,
                Peer(producer.pid, producer.uid),
                self._new_sequence_id,
                lambda: None,
                lacks_start=self._lacks_start,
            )
        return self._intakes[producer.id]


def _commit(intake: Intake, serialized: bytes, producer_name: str) -> None:
    position = 0
    while found := next_chunk_target(serialized, position):
        if (reached := intake.add_unparsed(found[1], serialized, position)) == position:
            break
        position = reached
    commit = Commit.FromString(serialized[position:])
    for gap in commit.gaps:
        intake.add_gap(gap)
    for chunk in commit.chunks:
        intake.add(chunk)
    for patches in commit.patches:
        intake.patch(patches)
    for loss in commit.losses:
        intake.add_loss(loss)
    if commit.flow_ends:
        intake.add_flow_ends(commit.flow_ends, producer_name)
