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
from cython.cimports.libc.string import memcmp, memcpy, memset

LARGEST_PAYLOAD = 8 << 20
"""Of a packet that is decoded. Packets of other kinds are skipped, however large they are."""

_LARGEST_PAYLOAD = cython.declare(cython.Py_ssize_t, LARGEST_PAYLOAD)
_LONGEST_RANGE = cython.declare(cython.Py_ssize_t, 1 << 20)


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


def visit(data: bytes, survey: Any) -> None:
    """Call the survey's methods for these framed packets."""
    base: cython.p_uchar = data
    cursor = cython.declare(Cursor, Cursor(base, base + len(data)))
    field = cython.declare(Field)
    packet = cython.declare(Packet)
    wanted: frozenset[int] = survey.PAYLOADS
    while next_field(cython.address(cursor), cython.address(field)) > 0:
        if not read_packet(field.body, cython.address(packet)):
            continue
        if packet.body.end - packet.body.at > _LARGEST_PAYLOAD and (
            packet.payload in (1, 11) or packet.payload in wanted
        ):
            survey.refuse(f"a packet has more than {LARGEST_PAYLOAD >> 20} MiB")
        if packet.payload == 1:
            _bundle(cython.address(packet), survey)
        elif packet.payload == 11:
            _track_event(cython.address(packet), field.body, survey)
        elif packet.payload == 66:
            survey.has_samples = True
        elif packet.payload in wanted:
            survey.add_packet(copied(field.body))


@cython.cfunc
def _track_event(packet: cython.pointer[Packet], whole: Cursor, survey: Any) -> cython.int:
    field = cython.declare(Field)
    track: cython.ulonglong = 0
    value = cython.declare(cython.double, 0)
    is_counter: cython.bint = False
    while next_field(cython.address(packet.body), cython.address(field)) > 0:
        if field.number == 11:  # track_uuid
            track = field.value
        elif field.number == 44:  # double_counter_value
            is_counter = True
            memcpy(cython.address(value), cython.address(field.value), 8)
        elif field.number == 22 and equals(field.body, b"otlp.spans"):  # categories
            survey.has_spans = True
            return 0
        elif (
            field.number == 22
            and field.body.end - field.body.at > 4
            and not memcmp(field.body.at, cython.cast(cython.p_char, b"k8s."), 4)
        ):
            survey.add_packet(copied(whole))
            return 0
    if is_counter:
        survey.add_counter(track, packet.time, value)
    return 0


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


@cython.cfunc
def _bundle(packet: cython.pointer[Packet], survey: Any) -> cython.int:
    field = cython.declare(Field)
    extent = cython.declare(_Extent, _Extent(1 << 62, -1, False, 0, 0, 1 << 62))
    if packet.machine in survey.bounds:
        extent.earliest, extent.latest = survey.bounds[packet.machine]
    cpu: cython.ulonglong = 0
    previous_end: cython.longlong = 0
    while next_field(cython.address(packet.body), cython.address(field)) > 0:
        if field.number == 1:
            cpu = field.value
        elif field.number == 2:
            _event(field.body, cython.address(extent), packet.machine, survey)
        elif field.number == 4:
            _compact(field.body, cython.address(extent))
        elif field.number == 10:
            previous_end = to_time(field.value)
    if extent.last >= 0:
        machine = survey.machine(packet.machine)
        machine.add_bundle(cpu, extent.first, extent.last, previous_end, extent.switches)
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
def _event(
    cursor: Cursor, extent: cython.pointer[_Extent], machine: cython.uint, survey: Any
) -> cython.int:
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
    if kind not in (45, 334, 362, 363):
        return 0
    memset(values, 0, cython.sizeof(values))
    while next_field(cython.address(body), cython.address(field)) > 0:
        if field.number < 10:
            values[field.number] = field.value
    if kind == 45:  # block_rq_issue
        survey.machine(machine).add_disk_request(tid, time, values[4])
    elif kind == 334:  # mark_victim
        survey.machine(machine).add_oom_victim(values[1], time)
    elif kind == 363:  # tcp_retransmit_skb
        survey.machine(machine).tcp.add_retransmit(
            time, values[4], values[3], values[1], values[2], values[7] == 2
        )
    elif values[4] == 2:  # inet_sock_set_state, to SYN_SENT
        survey.machine(machine).tcp.add_connect(tid, time, values[8], values[7])
    elif values[4] == 1 and values[5] == 3:  # From SYN_RECV to ESTABLISHED.
        survey.machine(machine).tcp.add_connection(values[7])
    return 0
