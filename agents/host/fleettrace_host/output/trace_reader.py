"""Reads a session's trace: first the service's own packets, and then what the buffers hold.

A machine is described, and its clock tied to the host's, in the same read that first returns its
packets. So a node that joins late is aligned like any other.
"""

import os
from collections import Counter
from collections.abc import Iterator
from typing import Any

from fleettrace_common.linux import machine
from fleettrace_common.timing import clocks
from fleettrace_common.timing.clocks import Sync
from fleettrace_common.traces import encoding
from fleettrace_common.traces.messages import ClockSnapshot, TracePacket, TraceStats
from fleettrace_host import metatrace
from fleettrace_host.buffer import ftrace_start
from fleettrace_host.buffer.buffer import Buffer
from fleettrace_host.buffer.packet_batch import PacketBatch
from fleettrace_host.machines.machine import HOST_ID, Machine
from fleettrace_host.machines.stats import MachineStats
from fleettrace_host.service import triggers
from fleettrace_host.service.service import Service
from fleettrace_host.service.session import Session
from fleettrace_host.service.sources import SERVICE_SEQUENCE_ID


class TraceReader:
    def __init__(self, service: Service, session: Session) -> None:
        self.session = session
        self._synced: set[Machine] = set()
        """The machines whose clock offset the trace holds."""
        self.buffers = list(session.buffers)
        self._service = service
        self._earliest: int | None = None
        self._builtin = session.config.builtin_data_sources
        self._opened = False
        self._described: set[Machine] = set()
        self._ftrace_opened: set[Machine] = set()
        self._written_events: dict[str, int] = {}

    def continue_from(self, other: "TraceReader") -> None:
        """Skip what `other` has already returned, because this reader's output follows that."""
        self._opened = other._opened
        self._synced = set(other._synced)
        self._described = set(other._described)
        self._ftrace_opened = set(other._ftrace_opened)
        self._written_events = dict(other._written_events)

    def add_earlier(self, buffer: Buffer, start: int) -> None:
        """Also read this buffer, whose data can be from as early as `start`. Call it first."""
        self.buffers.append(buffer)
        self._earliest = max(start, 0)

    def service_packets(self) -> bytes:
        """Return the service's own packets that must precede the next `read_batches`."""
        return b"" if triggers.hides_trace(self.session) else _framed(self._service_packets())

    @metatrace.span("read buffers")
    def read_batches(self, limit: int, *, at_least_one: bool = True) -> list[PacketBatch]:
        batches: list[PacketBatch] = []
        if self.drained:
            return batches
        # The buffer that was read the least goes first, so that a busy one starves no other.
        for buffer in sorted(self.buffers, key=lambda it: it.stats["bytes_read"]):
            taken = buffer.take(limit, at_least_one=at_least_one and not batches)
            limit -= sum(len(batch.data) for batch in taken)
            batches += taken
        return batches

    @property
    def drained(self) -> bool:
        return triggers.hides_trace(self.session) or all(it.empty for it in self.buffers)

    def final_packets(self) -> bytes:
        if triggers.hides_trace(self.session):
            return b""
        # This event comes last, as Trace Processor takes it to mean that no older packet follows.
        self.session.metadata.note_event("read_tracing_buffers_completed")
        return self.service_packets() + _framed(iter([TracePacket(trace_stats=self.stats())]))

    def stats(self) -> TraceStats:
        service = self._service
        producers = service.producers.values()
        counts: dict[str, Any] = service.stats + Counter(self.session.metadata.stats)
        buffers = [Counter(buffer.stats) for buffer in self.buffers]
        return TraceStats(
            invalid_packets=sum(it.pop("invalid_packets", 0) for it in buffers),
            buffer_stats=[TraceStats.BufferStats(**it) for it in buffers],
            producers_connected=len(producers),
            data_sources_registered=sum(len(producer.sources) for producer in producers),
            tracing_sessions=len(service.sessions),
            total_buffers=sum(len(session.buffers) for session in service.sessions.values()),
            **counts,
        )

    def _service_packets(self) -> Iterator[TracePacket]:
        session = self.session
        if not self._opened:
            self._opened = True
            yield from self._opening()
        for snapshot in session.metadata.take_snapshots():
            yield from self._snapshot(snapshot)
        for known, machine_stats in session.stats_by_machine.items():
            if known.id != HOST_ID:
                if machine_stats.alignment.first and known not in self._synced:
                    yield self._sync(known, machine_stats.alignment.first)
                yield from self._describe_machine(known)
            if known not in self._ftrace_opened and self._would_cut_others(machine_stats):
                self._ftrace_opened.add(known)
                yield from ftrace_start.empty_bundles(known)
        for known in self._service.machines.with_relay():
            is_invited = self._service.is_invited(known) and known.name not in session.left_out
            if is_invited and known not in self._described:
                yield from self._describe_machine(known)
        events = dict(session.metadata.events)
        if self._earliest is not None:
            # Trace Processor ignores the kernel's events from before these.
            for name in events.keys() & ("tracing_started", "all_data_sources_started"):
                events[name] = self._earliest
        packets = [
            TracePacket(timestamp=time, service_event={name: True})
            for name, time in events.items()
            if self._written_events.get(name) != time
        ]
        self._written_events = events
        packets += session.metadata.take_packets()
        for packet in sorted(packets, key=lambda it: it.timestamp):
            if not (packet.HasField("service_event") and self._builtin.disable_service_events):
                yield packet

    def _would_cut_others(self, machine_stats: MachineStats) -> bool:
        """Whether this machine's first ftrace bundles can claim to begin after the session did.

        They do if earlier ones were dropped. Stock probes otherwise claim the machine's boot.
        """
        session = self.session
        if ftrace_start.SOURCE not in machine_stats.sources or len(session.stats_by_machine) < 2:
            return False
        boot = -first.offset if (first := machine_stats.alignment.first) else 0
        return bool(machine_stats.losses) or boot > session.metadata.first_snapshot[clocks.BOOTTIME]

    def _opening(self) -> Iterator[TracePacket]:
        config = self.session.config
        yield from self._snapshot(self.session.metadata.first_snapshot)
        if not self._builtin.disable_trace_config:
            yield TracePacket(trace_config=config)
        msb, lsb = self.session.metadata.uuid
        yield TracePacket(trace_uuid={"msb": msb, "lsb": lsb})
        if not self._builtin.disable_system_info:
            own = machine.system_info(self._service.machines.host.name)
            yield _system_info(own.SerializeToString())

    def _snapshot(self, snapshot: clocks.Snapshot) -> Iterator[TracePacket]:
        if not self._builtin.disable_clock_snapshotting:
            primary = self._builtin.primary_trace_clock or "BUILTIN_CLOCK_BOOTTIME"
            message = ClockSnapshot(clocks=_clocks(snapshot).clocks, primary_trace_clock=primary)
            yield TracePacket(clock_snapshot=message)

    def _sync(self, remote: Machine, sync: Sync) -> TracePacket:
        """Write a clock offset as an exchange that took no time.

        From that, Trace Processor computes exactly this offset. A machine needs only one, because
        the drift is already taken out of its timestamps.
        """
        self._synced.add(remote)
        both = {"client_clocks": _clocks(sync.remote), "host_clocks": _clocks(sync.host)}
        return TracePacket(machine_id=remote.id, remote_clock_sync={"synced_clocks": [both] * 2})

    def _describe_machine(self, remote: Machine) -> Iterator[TracePacket]:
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
