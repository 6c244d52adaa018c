# cython: language_level=3, boundscheck=False, wraparound=False
"""Finds the tracks and the values of counters among a trace's packets.

Cython compiles this module; it cannot run uncompiled. Numbers are those of Perfetto's fields.
"""

from collections.abc import Callable, Container, Sequence

import cython
from cython.cimports.fleettrace_analysis._trace_packet import Packet, read_packet
from cython.cimports.fleettrace_analysis.tables._cells import Cell, Cells
from cython.cimports.fleettrace_common.protobuf._wire import Cursor, Field, copied, next_field
from cython.cimports.libc.string import memcpy, memset

CELLS = 5
"""A row has the track's number, the time in both forms, the value and its growth."""


@cython.final
@cython.cclass
class Track:
    number: cython.longlong
    shift: cython.longlong
    origin: cython.longlong
    earliest: cython.longlong
    latest: cython.longlong
    value: cython.double
    has_value: cython.bint

    def __init__(self, number: int, clock: Sequence[int], times: tuple[int, int]) -> None:
        """A value from outside `times` is a stray."""
        self.number, (self.shift, self.origin), (self.earliest, self.latest) = number, clock, times


def describe(
    data: bytes, machines: Container[int], add: Callable[[int, int, int, bytes, bool], None]
) -> None:
    """Call `add` with each track's machine, uuid, parent and name, and whether it is a counter."""
    base: cython.p_uchar = data
    cursor = cython.declare(Cursor, Cursor(base, base + len(data)))
    field = cython.declare(Field)
    fields = cython.declare(Field[9])
    packet = cython.declare(Packet)
    while next_field(cython.address(cursor), cython.address(field)) > 0:
        if not read_packet(field.body, cython.address(packet)) or packet.payload != 60:
            continue
        if packet.machine in machines:
            memset(fields, 0, cython.sizeof(fields))
            while next_field(cython.address(packet.body), cython.address(field)) > 0:
                if field.number < 9:
                    fields[field.number] = field
            name = copied(fields[2].body)
            add(packet.machine, fields[1].value, fields[5].value, name, fields[8].number != 0)


def read(data: bytes, tracks: dict[int, Track], cells: Cells) -> None:
    """Add a row for each value of these tracks, which are given by their uuids."""
    base: cython.p_uchar = data
    cursor = cython.declare(Cursor, Cursor(base, base + len(data)))
    field = cython.declare(Field)
    packet = cython.declare(Packet)
    value = cython.declare(cython.double, 0)
    uuid: cython.ulonglong
    is_counter: cython.bint
    track: Track | None
    while next_field(cython.address(cursor), cython.address(field)) > 0:
        if not read_packet(field.body, cython.address(packet)) or packet.payload != 11:
            continue
        uuid, is_counter = 0, False
        while next_field(cython.address(packet.body), cython.address(field)) > 0:
            if field.number == 11:  # track_uuid
                uuid = field.value
            elif field.number == 44:  # double_counter_value
                is_counter = True
                memcpy(cython.address(value), cython.address(field.value), 8)
        track = tracks.get(uuid) if is_counter and 0 <= value < 2.0**63 else None
        if track is not None and track.earliest <= packet.time <= track.latest:
            row: cython.pointer[Cell] = cells.add_row()
            row[0].integer = track.number
            row[1].integer = packet.time + track.shift
            row[2].number = (packet.time - track.origin) / 1e9
            row[3].number = value
            row[4].number = value - track.value if track.has_value else 0
            track.value, track.has_value = value, True
