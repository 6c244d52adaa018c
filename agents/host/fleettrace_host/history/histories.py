"""Freezes the histories of all the nodes at once, and writes the wanted ones into a trace.

They are fetched one after the other, and each block goes into the file before more are asked for.
So the host's memory does not depend on how many there are.
"""

import asyncio
import itertools
from collections.abc import Collection, Iterable, Sequence
from functools import partial

from google.protobuf.message import DecodeError

from fleettrace_common.ipc import history
from fleettrace_common.ipc.channels import Channel
from fleettrace_common.ipc.framing import ProtocolError
from fleettrace_common.ipc.server import Peer, Port
from fleettrace_common.plan.job import Job
from fleettrace_common.timing.clocks import Sync
from fleettrace_common.traces.messages import TraceConfig
from fleettrace_common.wire import history_pb2 as wire
from fleettrace_common.wire.producer_pb2 import Commit
from fleettrace_host.buffer import ftrace_start
from fleettrace_host.buffer.buffer import Buffer
from fleettrace_host.history.clock_notes import ClockNotes
from fleettrace_host.history.port import HistoryPort
from fleettrace_host.history.replay import Replay
from fleettrace_host.machines import trace_clock
from fleettrace_host.machines.machine import Machine
from fleettrace_host.machines.stats import LossCause, MachineStats
from fleettrace_host.output.trace_file import TraceFile
from fleettrace_host.service.service import Service
from fleettrace_host.service.session import Session, State

_MILLISECOND = 10**6
_LONGEST_FREEZE = 10.0
_MARGIN_MS = 10_000
"""Data can be this much older than its block, since it waited in its producer."""
_OLDEST_NOTE_MS = 3_600_000
"""A history begins with a clock note from before its data, which a long gap makes old."""
_ON_THE_WAY = TraceConfig.BufferConfig(size_kb=96 << 10)
_FIRST_WRITE = 4 << 20
"""The start of a node's kernel events is found in this much, which should have every CPU."""


class Frozen:
    """What the nodes held at one moment. They hold on to it until it is released."""

    def __init__(self, number: int, ports: Iterable[HistoryPort]) -> None:
        self.number = number
        self.time = trace_clock.now()
        self.ports = {it.machine: it for it in ports if not it.channel.silence}
        self._answers = {machine: it.freeze(number) for machine, it in self.ports.items()}

    async def states_of(self, machines: Collection[Machine]) -> dict[Machine, wire.HistoryState]:
        """Of those that answer in time. The other machines are released."""
        self.release(self.ports.keys() - machines)
        if answers := {it: self._answers[it] for it in self.ports}:
            await asyncio.wait(answers.values(), timeout=_LONGEST_FREEZE)
        return {machine: it.result() for machine, it in answers.items() if it.done()}

    def release(self, machines: Iterable[Machine] | None = None) -> None:
        for machine in list(self.ports if machines is None else machines):
            self.ports.pop(machine).release(self.number)


class Histories:
    def __init__(self, service: Service, job: Job) -> None:
        assert job.keep
        self.terms = wire.HistoryTerms(
            # A host with another scope must not adopt what was recorded for this one.
            session=job.session.uid + (job.only_namespace or ""),
            keep_ms=round(job.keep.seconds * 1000),
            flush_period_ms=job.config.flush_period_ms,
            clear_period_ms=job.config.incremental_state_config.clear_period_ms,
        )
        self._service = service
        self._former_nodes = frozenset(job.former_nodes)
        self._notes = ClockNotes(has_peers=job.share is not None)
        self._ports: dict[Machine, HistoryPort] = {}
        self._session: Session | None = None
        self._numbers = itertools.count(1)
        self._reach_ms = self.terms.keep_ms + 2 * self.terms.clear_period_ms + _MARGIN_MS
        if job.takeovers:
            trace_clock.leave_room_before((self._reach_ms + _OLDEST_NOTE_MS) * _MILLISECOND)

    def port(self, channel: Channel, peer: Peer) -> Port:
        return HistoryPort(self, self._service.machines.of(peer), channel, peer)

    def fire(self, firing: Commit.Firing, machine: Machine) -> bool:
        is_recording = self._session is not None and self._session.state is State.RECORDING
        if is_recording:
            self._service.on_firing(firing, machine)
        return is_recording

    def start(self, session: Session) -> None:
        """Call this once the session records. Its own ring then keeps no more than the nodes."""
        self._session = session
        for port in self._ports.values():
            self._begin(port)
        seconds = (self.terms.keep_ms + self.terms.clear_period_ms) / 1000
        for buffer in session.buffers:
            session.every(self.terms.clear_period_ms, partial(buffer.expire, seconds))

    def add(self, port: HistoryPort) -> None:
        self._ports[port.machine] = port
        port.machine.keeps = True
        self._begin(port)

    def remove(self, port: HistoryPort) -> None:
        if self._ports.get(port.machine) is port:
            del self._ports[port.machine]
            port.machine.on_sync = None

    def described(self, port: HistoryPort) -> None:
        if self._session and self._session.state is State.RECORDING:
            self._set_extent(self._session.stats_of(port.machine), port.state, trace_clock.now())

    def hand_over(self) -> None:
        """Leave the sources recording, and their histories where they are, for the next host."""
        for port in self._ports.values():
            port.command(wire.HistoryCommand(hand_over=True))

    def freeze(self) -> Frozen:
        """The caller must release the result."""
        return Frozen(next(self._numbers), self._ports.values())

    async def write(
        self, frozen: Frozen, file: TraceFile, nodes: Sequence[str] = (), *, and_others: bool = True
    ) -> None:
        """Add these nodes, in this order. The file's session loses those that are not added."""
        session = file.reader.session
        places = {name: at for at, name in enumerate(nodes)}
        kept = {it for it in session.stats_by_machine if it.keeps}
        states = await frozen.states_of({it for it in kept if and_others or it.name in places})
        wanted = [
            it
            for it in sorted(kept, key=lambda it: (places.get(it.name, len(nodes)), it.name))
            if (and_others or it.name in places)
            and (it.name not in self._former_nodes or (it in states and states[it].size))
        ]
        session.leave_out(kept.difference(wanted))
        held_ms = max((it.held_ms for it in states.values()), default=0)
        oldest = frozen.time - min(held_ms + _MARGIN_MS, self._reach_ms) * _MILLISECOND
        buffer = Buffer(0, _ON_THE_WAY, streaming=False, fair=False, on_filling=lambda: None)
        file.reader.add_earlier(buffer, oldest)
        for machine in wanted:
            machine_stats, state = session.stats_of(machine), states.get(machine)
            self._set_extent(machine_stats, state or wire.HistoryState(), frozen.time)
            machine_stats.begin_again()
        for machine in wanted:
            if machine in states:
                await self._add(machine, frozen, states[machine], buffer, file)
            else:
                missing = "its history is missing, as its relay does not answer"
                session.stats_of(machine).add_shortfall(missing)

    async def _add(
        self,
        machine: Machine,
        frozen: Frozen,
        state: wire.HistoryState,
        buffer: Buffer,
        file: TraceFile,
    ) -> None:
        session = file.reader.session
        machine_stats, names = session.stats_of(machine), session.config.data_sources
        machine_stats.link_lost = False
        has_ftrace = any(it.config.name == ftrace_start.SOURCE for it in names)
        if has_ftrace and state.size and not machine_stats.sources:  # An earlier host started it.
            machine_stats.sources[ftrace_start.SOURCE] = session.duration_start
        if state.dropped:
            machine_stats.lose(LossCause.OVERWRITTEN, 0, state.dropped)
        new_id = session.sources.new_sequence_id
        replay = Replay(buffer, machine_stats, new_id, lacks_start=bool(state.dropped))
        try:
            if not file.early_end:
                await self._fetch(frozen.ports[machine], frozen.number, machine_stats, replay, file)
        except (OSError, ProtocolError, DecodeError) as error:
            why = str(error) or "its relay does not answer"
            machine_stats.add_shortfall(f"its history is cut short, as {why}")
        frozen.release([machine])
        left = state.size - replay.size
        replay.finish(goes_on=session.is_clone or left > 0)
        if left > 0:
            machine_stats.whole_since = trace_clock.now()
            machine_stats.lose(file.early_end or LossCause.MISSING_CHUNK, 0, left)
        await file.drain()

    async def _fetch(
        self,
        port: HistoryPort,
        number: int,
        machine_stats: MachineStats,
        replay: Replay,
        file: TraceFile,
    ) -> None:
        async with port.reading(number) as blocks:
            notes, _ = await anext(blocks)
            records = itertools.islice(history.records(notes), history.MOST_NOTES)
            machine_stats.alignment = self._notes.alignment([it for _, it in records])
            async for block, lost in blocks:
                if lost:
                    machine_stats.lose(LossCause.RELAY_FULL, 0, lost)
                    replay.size += lost
                if block:
                    replay.add(block)
                if replay.size > _FIRST_WRITE:
                    await file.drain()
                if file.early_end:
                    return

    def _begin(self, port: HistoryPort) -> None:
        def remember(sync: Sync) -> None:
            port.command(wire.HistoryCommand(note=self._notes.note(sync)))

        if self._session:
            port.machine.on_sync = remember
            if port.machine.sync:
                remember(port.machine.sync)
            self.described(port)

    def _set_extent(self, machine_stats: MachineStats, state: wire.HistoryState, now: int) -> None:
        machine_stats.whole_since = now - min(state.held_ms, self._reach_ms) * _MILLISECOND
        machine_stats.lacks_room = state.is_full
