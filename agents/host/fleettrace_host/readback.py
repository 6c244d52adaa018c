"""Reading a session: the service's own packets, and then what the buffers hold.

A machine is described, and its clock tied to the host's, in the same read that first returns its
packets. So a node that joins late is placed like any other.
"""

import os
from collections import Counter
from collections.abc import Iterator
from typing import Any

from fleettrace import clocks, machine
from fleettrace.clocks import Sync
from fleettrace.messages import ClockSnapshot, TracePacket, TraceStats
from fleettrace_host import encoding, metatrace, triggers
from fleettrace_host.machines import HOST_ID, Machine
from fleettrace_host.runs import Run
from fleettrace_host.service import Service
from fleettrace_host.session import SERVICE_SEQUENCE_ID, Session


class Readback:
    def __init__(self, service: Service, session: Session) -> None:
        self.session = session
        self._synced: dict[Machine, Sync] = {}
        """The newest that the trace holds for each machine."""
        self._service = service
        self._builtin = session.config.builtin_data_sources
        self._opened = False
        self._described: set[Machine] = set()
        self._told: dict[str, int] = {}

    def continuing(self, other: "Readback") -> None:
        """This one's output follows the other's, so it need not repeat what that has said."""
        self._opened = other._opened
        self._synced = dict(other._synced)
        self._described = set(other._described)
        self._told = dict(other._told)

    def preface(self) -> bytes:
        """What the service has to say before the next `runs`."""
        return b"" if triggers.withholds(self.session) else _framed(self._preface())

    @metatrace.span("read buffers")
    def runs(self, limit: int, *, at_least_one: bool = True) -> list[Run]:
        runs: list[Run] = []
        if self.drained:
            return runs
        # The buffer that was read the least goes first, so that a busy one starves no other.
        for buffer in sorted(self.session.buffers, key=lambda it: it.stats["bytes_read"]):
            taken = buffer.take(limit, at_least_one=at_least_one and not runs)
            limit -= sum(len(run.data) for run in taken)
            runs += taken
        for run in runs:
            known = run.origin.tally.machine
            if run.sync and run.sync is not self._synced.get(known):
                run.data = _framed(self._sync(known, run.sync)) + run.data
        return runs

    @property
    def drained(self) -> bool:
        return triggers.withholds(self.session) or all(it.empty for it in self.session.buffers)

    def closing(self) -> bytes:
        if triggers.withholds(self.session):
            return b""
        # Only at the very end: Trace Processor takes it to mean that no older packet will follow.
        self.session.events["read_tracing_buffers_completed"] = clocks.now()
        return self.preface() + _framed(iter([TracePacket(trace_stats=self.stats())]))

    def stats(self) -> TraceStats:
        service = self._service
        producers = service.producers.values()
        counts: dict[str, Any] = service.stats + self.session.stats
        buffers = [Counter(buffer.stats) for buffer in self.session.buffers]
        return TraceStats(
            invalid_packets=sum(it.pop("invalid_packets", 0) for it in buffers),
            buffer_stats=[TraceStats.BufferStats(**it) for it in buffers],
            producers_connected=len(producers),
            data_sources_registered=sum(len(producer.sources) for producer in producers),
            tracing_sessions=len(service.sessions),
            total_buffers=sum(len(session.buffers) for session in service.sessions.values()),
            **counts,
        )

    def _preface(self) -> Iterator[TracePacket]:
        session = self.session
        if not self._opened:
            self._opened = True
            yield from self._opening()
        while session.snapshots:
            yield from self._snapshot(session.snapshots.popleft())
        for known, tally in session.tallies.items():
            if known.id != HOST_ID:
                if tally.alignment and known not in self._synced:
                    yield from self._sync(known, tally.alignment.first)
                yield from self._introduction(known)
        said = [
            TracePacket(timestamp=time, service_event={name: True})
            for name, time in session.events.items()
            if self._told.get(name) != time
        ]
        self._told = dict(session.events)
        said += session.notices
        session.notices.clear()
        for packet in sorted(said, key=lambda it: it.timestamp):
            if not (packet.HasField("service_event") and self._builtin.disable_service_events):
                yield packet

    def _opening(self) -> Iterator[TracePacket]:
        config = self.session.config
        yield from self._snapshot(self.session.first_snapshot)
        if not self._builtin.disable_trace_config:
            yield TracePacket(trace_config=config)
        msb, lsb = self.session.uuid
        yield TracePacket(trace_uuid={"msb": msb, "lsb": lsb})
        if not self._builtin.disable_system_info:
            own = machine.system_info(self._service.machines.host.name)
            yield _system_info(own.SerializeToString())

    def _snapshot(self, snapshot: clocks.Snapshot) -> Iterator[TracePacket]:
        if not self._builtin.disable_clock_snapshotting:
            primary = self._builtin.primary_trace_clock or "BUILTIN_CLOCK_BOOTTIME"
            message = ClockSnapshot(clocks=_clocks(snapshot).clocks, primary_trace_clock=primary)
            yield TracePacket(clock_snapshot=message)

    def _sync(self, remote: Machine, sync: Sync) -> Iterator[TracePacket]:
        """As an exchange that took no time, from which Trace Processor gets just this offset."""
        if remote not in self._synced or self._synced[remote].time < sync.time:
            self._synced[remote] = sync
            both = {"client_clocks": _clocks(sync.remote), "host_clocks": _clocks(sync.host)}
            yield TracePacket(machine_id=remote.id, remote_clock_sync={"synced_clocks": [both] * 2})

    def _introduction(self, remote: Machine) -> Iterator[TracePacket]:
        if remote.system_info and remote not in self._described:
            self._described.add(remote)
            if not self._builtin.disable_system_info:
                packet = _system_info(remote.system_info)
                packet.system_info.machine_name = remote.name
                packet.machine_id = remote.id
                yield packet


def _clocks(snapshot: clocks.Snapshot) -> ClockSnapshot:
    return ClockSnapshot(clocks=[{"clock_id": k, "timestamp": v} for k, v in snapshot.items()])


def _system_info(serialized: bytes) -> TracePacket:
    packet = TracePacket()
    packet.system_info.ParseFromString(serialized)
    return packet


def _framed(packets: Iterator[TracePacket]) -> bytes:
    trusted = TracePacket(trusted_uid=os.geteuid(), trusted_packet_sequence_id=SERVICE_SEQUENCE_ID)
    trailer = trusted.SerializeToString()
    return encoding.frame([packet.SerializeToString() + trailer for packet in packets])
