"""The host's end of fleettrace.History, for one relay."""

import asyncio
import contextlib
from collections.abc import AsyncIterator
from typing import Protocol

from fleettrace_common.ipc import history
from fleettrace_common.ipc.channels import Channel
from fleettrace_common.ipc.framing import ProtocolError
from fleettrace_common.ipc.server import Call, Peer, Port, method
from fleettrace_common.wire import frame_pb2
from fleettrace_common.wire import history_pb2 as wire
from fleettrace_common.wire.producer_pb2 import Commit
from fleettrace_host.machines.machine import Machine

_READS_AHEAD = 3
_LONGEST_READ = 20.0


class Owner(Protocol):
    """What a port needs from the recording. `histories.Histories` implements it."""

    terms: wire.HistoryTerms

    def add(self, port: "HistoryPort") -> None: ...

    def remove(self, port: "HistoryPort") -> None: ...

    def described(self, port: "HistoryPort") -> None: ...

    def fire(self, firing: Commit.Firing, machine: Machine) -> bool: ...


class HistoryPort(Port):
    def __init__(self, owner: Owner, machine: Machine, channel: Channel, peer: Peer) -> None:
        super().__init__(channel, peer)
        self.machine = machine
        self.state = wire.HistoryState()
        self._owner = owner
        self._commands: Call | None = None
        self._freezes: dict[int, asyncio.Future[wire.HistoryState]] = {}
        self._reading = 0
        self._arriving = bytearray()
        self._arrived: asyncio.Queue[tuple[bytes, int] | None] = asyncio.Queue()

    def command(self, command: wire.HistoryCommand) -> None:
        if self._commands:
            self._commands.reply(command, more=True)

    def freeze(self, number: int) -> asyncio.Future[wire.HistoryState]:
        answer = self._freezes[number] = asyncio.get_running_loop().create_future()
        self.command(wire.HistoryCommand(freeze=number))
        return answer

    def release(self, number: int) -> None:
        self._freezes.pop(number, None)
        self.command(wire.HistoryCommand(release=number))

    @contextlib.asynccontextmanager
    async def reading(self, number: int) -> AsyncIterator[AsyncIterator[tuple[bytes, int]]]:
        """Gives each block of a frozen history, with the bytes that were dropped before it.

        The relay sends only a few ahead of the caller. Raises OSError if it stops to answer.
        """

        async def blocks() -> AsyncIterator[tuple[bytes, int]]:
            while not self.channel.closed.is_set():
                self.command(wire.HistoryCommand(read=number))
                if not (found := await asyncio.wait_for(self._arrived.get(), _LONGEST_READ)):
                    break
                yield found
                if not found[0]:
                    return
            raise ConnectionError("its relay has left")

        self._reading, self._arriving, self._arrived = number, bytearray(), asyncio.Queue()
        for _ in range(_READS_AHEAD):
            self.command(wire.HistoryCommand(read=number))
        try:
            yield blocks()
        finally:
            self._reading = 0

    def disconnected(self) -> None:
        self._arrived.put_nowait(None)
        self._owner.remove(self)

    @method("Adopt", frame_pb2.Empty)
    def _adopt(self, _: frame_pb2.Empty, call: Call) -> None:
        call.reply(self._owner.terms)

    @method("GetCommands", frame_pb2.Empty)
    def _listen(self, _: frame_pb2.Empty, call: Call) -> None:
        self._commands = call
        self._owner.add(self)

    @method("Describe", wire.HistoryState)
    def _describe(self, state: wire.HistoryState, call: Call) -> None:
        self.state = state
        self._owner.described(self)
        if answer := self._freezes.pop(state.id, None):
            answer.set_result(state)
        call.reply()

    @method("Deliver", wire.HistoryPart)
    def _deliver(self, part: wire.HistoryPart, call: Call) -> None:
        if self._reading and part.id == self._reading:
            self._arriving += part.data
            if len(self._arriving) > history.LARGEST_BLOCK or self._arrived.qsize() > _READS_AHEAD:
                raise ProtocolError("it sends more of its history than was asked for")
            if not part.has_more:
                self._arrived.put_nowait((bytes(self._arriving), part.lost))
                self._arriving.clear()
        call.reply()

    @method("Fire", Commit.Firing)
    def _take_firing(self, firing: Commit.Firing, call: Call) -> None:
        """The relay keeps a firing that is rejected, for the next host."""
        if self._owner.fire(firing, self.machine):
            call.reply()
        else:
            call.reject()
