# cython: language_level=3, boundscheck=False, wraparound=False
"""Walks over a trace's packets, and hands Python only the few that the survey needs.

Cython compiles this module; it cannot run uncompiled. Numbers are those of Perfetto's fields.
"""

from typing import Any

import cython
from cython.cimports.fleettrace_analysis._trace_packet import Packet, read_packet, to_time
from cython.cimports.fleettrace_common.protobuf._wire import (
    Cursor,
    Field,
    copied,
    equals,
    next_field,
    read_varint,
)
from cython.cimports.libc.string import memcpy, memset

from fleettrace_common.traces.messages import TracePacket

LARGEST_PAYLOAD = 8 << 20
"""Of a packet that is decoded. Packets of other kinds are skipped, however large they are."""

_LARGEST_PAYLOAD = cython.declare(cython.Py_ssize_t, LARGEST_PAYLOAD)
_LONGEST_RANGE = cython.declare(cython.Py_ssize_t, 1 << 20)
_LARGEST_BATCH = cython.declare(cython.ulonglong, 1 << 20)
_LONGEST_RUN = cython.declare(cython.longlong, 10**9)
_OF_THE_OUTLINE = frozenset(
    {
        TracePacket.CLOCK_SNAPSHOT_FIELD_NUMBER,
        TracePacket.REMOTE_CLOCK_SYNC_FIELD_NUMBER,
        TracePacket.SERVICE_EVENT_FIELD_NUMBER,
        TracePacket.SYSTEM_INFO_FIELD_NUMBER,
        TracePacket.TRACE_CONFIG_FIELD_NUMBER,
        TracePacket.TRACE_STATS_FIELD_NUMBER,
        TracePacket.TRIGGER_FIELD_NUMBER,
    }
)


def split(data: bytes) -> tuple[list[tuple[int, int, int]], int, bool]:
    """Find the whole packets at the start of `data`.

    Returns their ranges, the size of them all, and whether what follows cannot be a packet. A range
    is (0, start, end) for framed packets, or (field number, start, end) for compressed bytes.
    """
    base: cython.p_uchar = data
    cursor = cython.declare(Cursor, Cursor(base, base + len(data)))
    body = cython.declare(Cursor)
    packet = cython.declare(Packet)
    size = cython.declare(cython.ulonglong, 0)
    ranges = []
    start: cython.Py_ssize_t = 0
    end: cython.Py_ssize_t = 0
    damaged: cython.bint = False
    while cursor.at < cursor.end:
        if damaged := cursor.at[0] != 0x0A:
            break
        cursor.at += 1
        if not read_varint(cython.address(cursor), cython.address(size)):
            damaged = cursor.at < cursor.end
            break
        if size > cython.cast(cython.ulonglong, cursor.end - cursor.at):
            break
        body = Cursor(cursor.at, cursor.at + size)
        cursor.at = body.end
        if damaged := not read_packet(body, cython.address(packet)):
            break
        if packet.payload in (50, 133):  # compressed_packets and zstd_compressed_packets
            if start < end:
                ranges.append((0, start, end))
            ranges.append((packet.payload, packet.body.at - base, packet.body.end - base))
            start = cursor.at - base
        end = cursor.at - base
        if end - start > _LONGEST_RANGE:
            ranges.append((0, start, end))
            start = end
    if start < end:
        ranges.append((0, start, end))
    return ranges, end, damaged


def call_batches(data: bytes, machines: dict[int, Any]) -> list[tuple[int, int, bytes]]:
    """Return the machine, the time and the bytes of each CallBatch of these machines."""
    base: cython.p_uchar = data
    cursor = cython.declare(Cursor, Cursor(base, base + len(data)))
    field = cython.declare(Field)
    packet = cython.declare(Packet)
    found = []
    while next_field(cython.address(cursor), cython.address(field)) > 0:
        if not read_packet(field.body, cython.address(packet)) or packet.payload != 11:
            continue
        while next_field(cython.address(packet.body), cython.address(field)) > 0:
            is_batch: cython.bint = field.number == 9480 and field.value <= _LARGEST_BATCH
            if is_batch and packet.machine in machines:
                found.append((packet.machine, packet.time, copied(field.body)))
    return found


# What a bundle holds: the times of its first and last event, whether it has a context switch, and
# how many packets the machine sent. Only the events from `earliest` to `latest` count.
_Extent = cython.struct(
    first=cython.longlong,
    last=cython.longlong,
    switches=cython.bint,
    sent=cython.int,
    earliest=cython.longlong,
    latest=cython.longlong,
)
# Measurements of one sequence that follow each other closely. Python is told of them at once.
_Run = cython.struct(
    machine=cython.uint,
    sequence=cython.uint,
    payload=cython.ulonglong,
    first=cython.longlong,
    last=cython.longlong,
    count=cython.int,
)


def visit(data: bytes, survey: Any, details: Any, *, outline: bool) -> None:
    """Call the methods of the Details, if any, and with `outline` those of the Survey."""
    base: cython.p_uchar = data
    cursor = cython.declare(Cursor, Cursor(base, base + len(data)))
    field = cython.declare(Field)
    walk: _Walk = _Walk(survey, details, outline)
    while next_field(cython.address(cursor), cython.address(field)) > 0:
        if read_packet(field.body, cython.address(walk.packet)):
            walk.take(field.body)
    walk.end_run()


@cython.final
@cython.cclass
class _Walk:
    packet: Packet
    _survey: Any
    _details: Any
    _outline: cython.bint
    _run: _Run  # type: ignore[valid-type]
    # These are about the machine of the last packet.
    _machine: cython.longlong
    _is_detailed: cython.bint
    _earliest: cython.longlong
    _latest: cython.longlong

    def __init__(self, survey: Any, details: Any, outline: bool) -> None:
        self._survey, self._details, self._outline, self._machine = survey, details, outline, -1

    @cython.cfunc
    def take(self, whole: Cursor) -> cython.int:
        packet: cython.pointer[Packet] = cython.address(self.packet)
        if packet.machine != self._machine:
            self._machine = packet.machine
            self._is_detailed = self._details is not None and self._details.wants(packet.machine)
            self._earliest, self._latest = self._survey.bounds.get(packet.machine, (0, 1 << 62))
        if not (self._outline or self._is_detailed):
            return 0
        if packet.payload == 1:
            self._bundle()
        elif packet.payload == 11:
            self._track_event(whole)
        elif packet.payload == 60:  # track_descriptor
            self._track_descriptor(whole)
        elif packet.payload == 7:  # sys_stats
            self._hand_on(whole, False, self._measured())
        elif packet.payload == 66:  # perf_sample
            self._measured()
        elif packet.payload in (2, 9):  # process_tree and process_stats
            self._hand_on(whole, False, True)
        elif packet.payload in _OF_THE_OUTLINE:
            self._hand_on(whole, True, False)
        return 0

    @cython.cfunc
    def end_run(self) -> cython.int:
        it: cython.pointer[_Run] = cython.address(self._run)
        if it.count:
            self._survey.add_times(it.machine, it.sequence, it.payload, it.first, it.last, it.count)
            it.count = 0
        return 0

    @cython.cfunc
    def _check_size(self) -> cython.int:
        if self.packet.body.end - self.packet.body.at > _LARGEST_PAYLOAD:
            self._survey.refuse(f"a packet has more than {LARGEST_PAYLOAD >> 20} MiB")
        return 0

    @cython.cfunc
    def _hand_on(
        self, whole: Cursor, to_outline: cython.bint, to_details: cython.bint
    ) -> cython.int:
        self._check_size()
        if to_outline and self._outline:
            self._survey.add_packet(copied(whole))
        if to_details and self._is_detailed:
            self._details.add_packet(copied(whole))
        return 0

    @cython.cfunc
    @cython.exceptval(-1)
    def _measured(self) -> cython.bint:
        """Note the packet's time, and return whether it counts."""
        it: cython.pointer[Packet] = cython.address(self.packet)
        run: cython.pointer[_Run] = cython.address(self._run)
        if not self._earliest <= it.time <= self._latest:
            return False
        if not self._outline:
            return True
        if not (
            run.count
            and (run.machine == it.machine and run.sequence == it.sequence)
            and run.payload == it.payload
            and run.last - _LONGEST_RUN < it.time < run.first + _LONGEST_RUN
        ):
            self.end_run()
            run[0] = _Run(it.machine, it.sequence, it.payload, it.time, it.time, 0)
        run.first, run.last = min(run.first, it.time), max(run.last, it.time)
        run.count += 1
        return True

    @cython.cfunc
    def _track_descriptor(self, whole: Cursor) -> cython.int:
        field = cython.declare(Field)
        fields = cython.declare(Field[9])
        body = cython.declare(Cursor, self.packet.body)
        memset(fields, 0, cython.sizeof(fields))
        while next_field(cython.address(body), cython.address(field)) > 0:
            if field.number < 9:
                fields[field.number] = field
        is_counter: cython.bint = fields[8].number != 0
        self._hand_on(whole, not is_counter, False)
        if self._is_detailed:
            describe = self._details.describe_counter if is_counter else self._details.describe
            # These are uuid, parent_uuid and name.
            describe(self.packet.machine, fields[1].value, fields[5].value, copied(fields[2].body))
        return 0

    @cython.cfunc
    def _track_event(self, whole: Cursor) -> cython.int:
        field = cython.declare(Field)
        body = cython.declare(Cursor, self.packet.body)
        track: cython.ulonglong = 0
        value = cython.declare(cython.double, 0)
        is_counter: cython.bint = False
        self._check_size()
        while next_field(cython.address(body), cython.address(field)) > 0:
            if field.number == 11:  # track_uuid
                track = field.value
            elif field.number == 44:  # double_counter_value
                is_counter = True
                memcpy(cython.address(value), cython.address(field.value), 8)
            elif field.number != 22:  # categories
                continue
            elif equals(field.body, b"otlp.spans"):
                self._survey.has_spans = True
                return 0
            elif equals(field.body, b"k8s.calls"):
                self._survey.machine(self.packet.machine).has_calls = True
                return 0
            elif equals(field.body, b"k8s.events") or equals(field.body, b"excerpt"):
                return self._hand_on(whole, True, False)
            elif equals(field.body, b"k8s.containers") or equals(field.body, b"linux.blocked"):
                return self._hand_on(whole, False, True)
        if is_counter and self._measured() and self._is_detailed:
            if (counter := self._details.counters.get(track)) is not None:
                counter.add(self.packet.time, value)
            else:
                self._details.add_early(track, self.packet.time, value)
        return 0

    @cython.cfunc
    def _bundle(self) -> cython.int:
        field = cython.declare(Field)
        extent = cython.declare(_Extent, _Extent(1 << 62, -1, 0, 0, self._earliest, self._latest))
        cpu: cython.ulonglong = 0
        previous_end: cython.longlong = 0
        self._check_size()
        machine = self._survey.machine(self.packet.machine)
        while next_field(cython.address(self.packet.body), cython.address(field)) > 0:
            if field.number == 1:
                cpu = field.value
            elif field.number == 2:
                _event(field.body, cython.address(extent), machine if self._is_detailed else None)
            elif field.number == 4 and self._outline:
                _compact(field.body, cython.address(extent))
            elif field.number == 10:
                previous_end = to_time(field.value)
        if self._outline and extent.last >= 0:
            machine.add_bundle(cpu, extent.first, extent.last, previous_end, extent.switches)
        if self._is_detailed and extent.sent:
            machine.tcp.packets_sent += extent.sent
        return 0


@cython.cfunc
@cython.exceptval(check=False)
def _compact(cursor: Cursor, extent: cython.pointer[_Extent]) -> cython.int:
    field = cython.declare(Field)
    delta = cython.declare(cython.ulonglong, 0)
    times = cython.declare(Cursor)
    time: cython.ulonglong
    while next_field(cython.address(cursor), cython.address(field)) > 0:
        # These are switch_timestamp and waking_timestamp.
        if field.number in (1, 7):
            extent.switches |= field.number == 1 and field.body.at != field.body.end
            times, time = field.body, 0
            while read_varint(cython.address(times), cython.address(delta)):
                time += delta
                _note(extent, to_time(time))
    return 0


@cython.cfunc
@cython.inline
@cython.exceptval(check=False)
def _note(extent: cython.pointer[_Extent], time: cython.longlong) -> cython.bint:
    """Returns whether the time counts."""
    if not extent.earliest <= time <= extent.latest:
        return False
    extent.first, extent.last = min(extent.first, time), max(extent.last, time)
    return True


@cython.cfunc
def _event(cursor: Cursor, extent: cython.pointer[_Extent], machine: Any) -> cython.int:
    """`machine` is None unless its details are wanted."""
    field = cython.declare(Field)
    body = cython.declare(Cursor, cursor)
    values = cython.declare(cython.ulonglong[10])
    time: cython.longlong = 0
    tid: cython.int = 0
    kind: cython.ulonglong = 0
    while next_field(cython.address(cursor), cython.address(field)) > 0:
        if field.number == 1:
            time = to_time(field.value)
        elif field.number == 2:
            tid = cython.cast(cython.int, field.value)
        elif field.number != 5:  # common_flags
            kind, body = field.number, field.body
    if not _note(extent, time):
        return 0
    extent.switches |= kind == 4
    extent.sent += kind == 361  # net_dev_xmit
    if kind not in (45, 334, 362, 363) or machine is None:
        return 0
    memset(values, 0, cython.sizeof(values))
    name = cython.declare(Cursor, Cursor(body.at, body.at))
    while next_field(cython.address(body), cython.address(field)) > 0:
        if field.number < 10:
            values[field.number] = field.value
        if field.number == 6:
            name = field.body
    if kind == 45:  # block_rq_issue
        machine.add_disk_request(tid, time, values[4], name.at[: name.end - name.at])
    elif kind == 334:  # mark_victim
        machine.add_oom_victim(values[1], time)
    elif kind == 363:  # tcp_retransmit_skb
        machine.tcp.add_retransmit(time, values[4], values[3], values[1], values[2], values[7] == 2)
    elif values[4] == 2:  # inet_sock_set_state, to SYN_SENT
        machine.tcp.add_connect(tid, time, values[8], values[7])
    elif values[4] == 1 and values[5] == 3:  # From SYN_RECV to ESTABLISHED.
        machine.tcp.add_connection(values[7])
    return 0
