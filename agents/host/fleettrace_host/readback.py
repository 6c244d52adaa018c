"""Reading a session: the service's own packets, and then what the buffers hold.

A machine is described, and its clock tied to the host's, in the same read that first returns its
packets. So a node that joins late is placed like any other.
"""

import os
import uuid
from collections import Counter
from collections.abc import Iterator
from typing import Any

from fleettrace import clocks, machine
from fleettrace.messages import ClockSnapshot, TracePacket, TraceStats
from fleettrace_host import encoding
from fleettrace_host.machines import HOST_ID, Exchange, Machine
from fleettrace_host.sequences import Run
from fleettrace_host.service import Service
from fleettrace_host.session import SERVICE_SEQUENCE_ID, Session


class Readback:
    def __init__(self, service: Service, session: Session) -> None:
        self.session = session
        self.synced: dict[Machine, Exchange] = {}
        """The exchange that the trace holds for each machine."""
        self._service = service
        self._builtin = session.config.builtin_data_sources
        self._opened = False
        self._described: set[Machine] = set()
        self._told: set[str] = set()

    def preface(self) -> bytes:
        """What the service has to say before the next `runs`."""
        return _framed(self._preface())

    def runs(self, limit: int, *, at_least_one: bool = True) -> list[Run]:
        runs: list[Run] = []
        # The buffer that was read the least goes first, so that a busy one starves no other.
        for buffer in sorted(self.session.buffers, key=lambda it: it.stats["bytes_read"]):
            taken = buffer.take(limit, at_least_one=at_least_one and not runs)
            limit -= sum(len(run.data) for run in taken)
            runs += taken
        return runs

    @property
    def drained(self) -> bool:
        return all(buffer.empty for buffer in self.session.buffers)

    def closing(self) -> bytes:
        return _framed(iter([TracePacket(trace_stats=self.stats())]))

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
        for known in session.tallies:
            if known.id != HOST_ID:
                yield from self._introduction(known)
        if not self._builtin.disable_service_events:
            for name in [it for it in session.events if it not in self._told]:
                self._told.add(name)
                yield TracePacket(timestamp=session.events[name], service_event={name: True})

    def _opening(self) -> Iterator[TracePacket]:
        config = self.session.config
        yield from self._snapshot(self.session.first_snapshot)
        if not self._builtin.disable_trace_config:
            yield TracePacket(trace_config=config)
        msb, lsb = config.trace_uuid_msb, config.trace_uuid_lsb
        if not (msb or lsb):
            random = uuid.uuid4().bytes
            msb, lsb = (int.from_bytes(half, signed=True) for half in (random[:8], random[8:]))
        yield TracePacket(trace_uuid={"msb": msb, "lsb": lsb})
        if not self._builtin.disable_system_info:
            own = machine.system_info(self._service.machines.host.name)
            yield _system_info(own.SerializeToString())

    def _snapshot(self, snapshot: clocks.Snapshot) -> Iterator[TracePacket]:
        if not self._builtin.disable_clock_snapshotting:
            primary = self._builtin.primary_trace_clock or "BUILTIN_CLOCK_BOOTTIME"
            message = ClockSnapshot(clocks=_clocks(snapshot).clocks, primary_trace_clock=primary)
            yield TracePacket(clock_snapshot=message)

    def _introduction(self, remote: Machine) -> Iterator[TracePacket]:
        if remote.exchange and remote not in self.synced:
            self.synced[remote] = remote.exchange
            packet = TracePacket(machine_id=remote.id)
            for reading in remote.exchange:
                packet.remote_clock_sync.synced_clocks.add(
                    client_clocks=_clocks(reading.remote), host_clocks=_clocks(reading.host)
                )
            yield packet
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
