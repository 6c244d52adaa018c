"""The way from a producer into one buffer: a sequence for each of its writers."""

from collections.abc import Callable, Iterable
from typing import TypeVar

from fleettrace import clocks
from fleettrace.ipc.server import Peer
from fleettrace.messages import TracePacket
from fleettrace.shm import chunks
from fleettrace.wire.producer_pb2 import Commit
from fleettrace_host import crossings, encoding
from fleettrace_host.buffers import Buffer
from fleettrace_host.runs import Origin, Output, Run
from fleettrace_host.sequences import RUN_SIZE, Sequence
from fleettrace_host.tallies import Cause, Tally

_BOOT_CLOCK = TracePacket(timestamp_clock_id=clocks.BOOTTIME).SerializeToString()
"""It is the default anyway, but Trace Processor v52 aligns a remote packet only if it says so."""

_Result = TypeVar("_Result")

_RUNS_A_BUFFER = 32

_REPORTED_CAUSES = {
    Commit.Loss.PRODUCER_FULL: Cause.PRODUCER_FULL,
    Commit.Loss.KERNEL_FULL: Cause.KERNEL_FULL,
    Commit.Loss.UNREADABLE: Cause.UNREADABLE,
    Commit.Loss.RELAY_FULL: Cause.RELAY_FULL,
    Commit.Loss.FLOW_ENDS: Cause.FLOW_ENDS,
}


class Intake:
    """A producer has one of these for each buffer that it may write to, and for no other."""

    def __init__(
        self,
        buffer: Buffer,
        tally: Tally,
        peer: Peer,
        new_sequence_id: Callable[[], int],
        refresh: Callable[[], None],
    ) -> None:
        self.buffer = buffer
        self.held = 0
        """The memory in this intake's sequences."""
        self.tally = tally
        self._peer = peer
        self._new_sequence_id = new_sequence_id
        self._refresh = refresh
        self._mirror_id = 0
        self._sequences: dict[int, Sequence] = {}
        self._retiring: dict[int, bool] = {}
        """Unregistered writers, and whether `settle` has passed them once."""

    def take(self, writer_id: int, commit: bytes, position: int) -> int:
        """Returns how far it got. What it leaves is for `add`."""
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
            self.tally.lose(Cause.BAD_CHUNK, 1, len(data))
            return
        sequence = self._sequences.get(writer_id) or self._begin(writer_id)
        self._apply(sequence, lambda it: it.add(data, not chunk.incomplete))

    def skip(self, gap: Commit.Gap) -> None:
        if 0 < gap.writer_id <= chunks.MAX_WRITER_ID and gap.chunks:
            sequence = self._sequences.get(gap.writer_id) or self._begin(gap.writer_id)
            self._apply(sequence, lambda it: it.add_gap(gap))
        else:
            self.tally.lose(Cause.RELAY_FULL, gap.packets, gap.size)

    def patch(self, patches: Commit.Patches) -> None:
        if sequence := self._sequences.get(patches.writer_id):
            self._apply(sequence, lambda it: it.patch(patches))
        else:
            self.buffer.stats["patches_failed"] += 1

    def note(self, loss: Commit.Loss) -> None:
        self.buffer.stats["trace_writer_packet_loss"] += 1
        self.tally.lose(_REPORTED_CAUSES[loss.cause], loss.count, loss.size)

    def mirror(self, ends: Iterable[Commit.FlowEnd], producer_name: str) -> None:
        machine = self.tally.machine
        if not (machine.id and (alignment := self.tally.alignment)):
            return
        self._mirror_id = self._mirror_id or self._new_sequence_id()
        trusted = TracePacket(trusted_packet_sequence_id=self._mirror_id).SerializeToString()
        lane = f"{machine.name}: {producer_name} {self._peer.pid}"
        made = crossings.packets(ends, lane, alignment.current.offset)
        data = encoding.frame([packet.SerializeToString() + trusted for packet in made])
        self.buffer.append(Run(Origin(self.tally), data, len(made), after_gap=False))

    def retire(self, writer_id: int) -> None:
        """The writer's last commit may still be on its way, so its sequence ends a little later."""
        self._retiring[writer_id] = False

    def renew(self, writer_id: int) -> None:
        """A writer has registered. If its id was used before, that was another sequence."""
        if writer_id in self._retiring:
            self._end(writer_id)

    def settle(self) -> None:
        for sequence in self._sequences.values():
            if sequence.held:
                self._apply(sequence, Sequence.settle)
        for writer_id, passed in list(self._retiring.items()):
            if passed:
                self._end(writer_id)
            else:
                self._retiring[writer_id] = True

    def shed(self) -> None:
        """Free memory, at the cost of the sequence that holds the most."""
        self._apply(max(self._sequences.values(), key=lambda it: it.held), Sequence.finish)

    def finish(self) -> None:
        for writer_id in list(self._sequences):
            self._end(writer_id)

    def _begin(self, writer_id: int) -> Sequence:
        trusted = TracePacket(
            trusted_uid=self._peer.uid,
            trusted_packet_sequence_id=self._new_sequence_id(),
            trusted_pid=self._peer.pid if self._peer.pid > 0 else None,
            machine_id=self.tally.machine.id or None,
        )
        clock = _BOOT_CLOCK if self.tally.machine.id else b""
        sequence = self._sequences[writer_id] = Sequence(
            Output(Origin(self.tally, self._refresh), self.buffer.stats, self.buffer.append),
            trusted.SerializeToString(),
            clock,
            min(RUN_SIZE, self.buffer.capacity // _RUNS_A_BUFFER),
        )
        return sequence

    def _end(self, writer_id: int) -> None:
        self._retiring.pop(writer_id, None)
        if sequence := self._sequences.pop(writer_id, None):
            self._apply(sequence, Sequence.finish)

    def _apply(self, sequence: Sequence, change: Callable[[Sequence], _Result]) -> _Result:
        before = sequence.held
        result = change(sequence)
        sequence.drain()
        self.held += sequence.held - before
        return result
