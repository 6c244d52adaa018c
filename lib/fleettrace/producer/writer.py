"""Writes one data source's packets into chunks of shared memory."""

import asyncio
import os
from collections.abc import Callable, Iterable

from fleettrace_common.shm._writing import ChunkWriter
from fleettrace_common.shm.memory import SharedMemory
from fleettrace_common.wire.producer_pb2 import Commit

# Two fields of TracePacket, encoded. Appending a field to a message sets it.
_FIRST_ON_SEQUENCE = b"\xb8\x05\x01"
_PREVIOUS_DROPPED = b"\xd0\x02\x01"

_ATTEMPTS = 200
_RETRY = 0.005


class TraceWriter:
    """Writes one sequence of packets. It is not thread-safe.

    A packet is written whole or not at all, so no chunk needs patching afterwards.
    """

    def __init__(
        self,
        memory: SharedMemory,
        writer_id: int,
        target_buffer: int,
        submit: Callable[[Commit], None],
        pid: int = 0,
    ) -> None:
        self.id = writer_id
        self.pid = pid or os.getpid()
        """This process's pid as the service sees it, from outside any container."""
        self.chunks = ChunkWriter(memory, writer_id)
        """A source may write to this from other threads, and call `commit` on the event loop."""
        self._target_buffer = target_buffer
        self._submit = submit
        self._suffix = _FIRST_ON_SEQUENCE
        self._dropped = self._dropped_bytes = 0

    def write(self, packet: bytes) -> bool:
        """Write a serialized TracePacket. If there is no room it is dropped and counted."""
        return self._try(packet) or self._drop(packet)

    async def send(self, packet: bytes) -> bool:
        """Like `write`, but waits up to a second for the service to make room."""
        for _ in range(_ATTEMPTS):
            if self._try(packet):
                return True
            await asyncio.sleep(_RETRY)
        return self._drop(packet)

    def flush(self) -> None:
        """Commit everything written so far, and report any packets that were dropped."""
        self.chunks.finish_chunk()
        self.commit()
        if self._dropped:
            self.lose(Commit.Loss.PRODUCER_FULL, self._dropped, self._dropped_bytes)
            self._dropped = self._dropped_bytes = 0

    def lose(self, cause: Commit.Loss.Cause, count: int, size: int) -> None:
        """Report lost data to the host, which counts it in report.json."""
        loss = Commit.Loss(target_buffer=self._target_buffer, cause=cause, count=count, size=size)
        self._submit(Commit(losses=[loss]))

    def report(self, message: str) -> None:
        """Report a problem, which appears in the session's status."""
        shortfall = Commit.Shortfall(target_buffer=self._target_buffer, message=message)
        self._submit(Commit(shortfalls=[shortfall]))

    def note(self, message: str) -> None:
        """Add a note to report.json. It does not make the session Degraded."""
        note = Commit.Shortfall(target_buffer=self._target_buffer, message=message)
        self._submit(Commit(notes=[note]))

    def fire(self, firing: Commit.Firing) -> None:
        """Fire a trigger of this session, and of no other."""
        firing.target_buffer = self._target_buffer
        self._submit(Commit(firings=[firing]))

    def tell_flows(self, ends: Iterable[Commit.FlowEnd]) -> None:
        """Send the host the events that belong to flows, so that it can join them across nodes."""
        commit = Commit(flow_ends=ends)
        for end in commit.flow_ends:
            end.target_buffer = self._target_buffer
        if commit.flow_ends:
            self._submit(commit)

    def _try(self, packet: bytes) -> bool:
        if not self.chunks.write(packet + self._suffix):
            return False
        self._suffix = b""
        self.commit()
        return True

    def _drop(self, packet: bytes) -> bool:
        self._dropped += 1
        self._dropped_bytes += len(packet)
        self._suffix = _PREVIOUS_DROPPED
        return False

    def commit(self) -> None:
        """Tell the service which chunks are finished, so that it reads them."""
        if self.chunks.finished:
            pages, self.chunks.finished = self.chunks.finished, []
            commit = Commit()
            for page in pages:
                commit.chunks.add(page=page, target_buffer=self._target_buffer)
            self._submit(commit)
