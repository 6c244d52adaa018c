# cython: language_level=3, boundscheck=False, wraparound=False
"""Finds the OpenTelemetry spans among a trace's packets, as a host's otlp.spans writes them.

Cython compiles this module; it cannot run uncompiled. Numbers are those of Perfetto's fields.
"""

from collections.abc import Callable, Container

import cython
from cython.cimports.fleettrace_analysis._trace_packet import Packet, read_packet, to_time
from cython.cimports.fleettrace_common.protobuf._wire import (
    Cursor,
    Field,
    copied,
    equals,
    next_field,
)
from cython.cimports.libc.string import memset

_Span = cython.struct(
    trace_id=Cursor, service=Cursor, name=Cursor, length=cython.longlong, is_entry=cython.bint
)


def entries(data: bytes, add: Callable[[bytes, bytes, bytes, int], None]) -> int:
    """Count the spans among framed packets, and call `add` for each that enters a service.

    It gets the span's service, its name, its trace's id and its length.
    """
    base: cython.p_uchar = data
    cursor = cython.declare(Cursor, Cursor(base, base + len(data)))
    field = cython.declare(Field)
    span = cython.declare(_Span)
    count: cython.Py_ssize_t = 0
    while next_field(cython.address(cursor), cython.address(field)) > 0:
        if _read(field.body, cython.address(span)):
            count += 1
            if span.is_entry:
                add(copied(span.service), copied(span.name), copied(span.trace_id), span.length)
    return int(count)


def of_traces(data: bytes, trace_ids: Container[bytes] | None) -> list[bytes]:
    """Return the packets that begin a span of one of these traces, or with None of any."""
    base: cython.p_uchar = data
    cursor = cython.declare(Cursor, Cursor(base, base + len(data)))
    field = cython.declare(Field)
    span = cython.declare(_Span)
    found = []
    while next_field(cython.address(cursor), cython.address(field)) > 0:
        if _read(field.body, cython.address(span)) and (
            trace_ids is None or copied(span.trace_id) in trace_ids
        ):
            found.append(copied(field.body))
    return found


@cython.cfunc
@cython.exceptval(check=False)
def _read(whole: Cursor, span: cython.pointer[_Span]) -> cython.bint:
    packet = cython.declare(Packet)
    field = cython.declare(Field)
    inner = cython.declare(Field)
    value = cython.declare(Field)
    key = cython.declare(Cursor)
    is_span: cython.bint = False
    has_parent: cython.bint = False
    if not read_packet(whole, cython.address(packet)) or packet.payload != 11:  # track_event
        return False
    memset(span, 0, cython.sizeof(_Span))
    while next_field(cython.address(packet.body), cython.address(field)) > 0:
        if field.number == 22:  # categories
            is_span = equals(field.body, b"otlp.spans")
        elif field.number == 23:
            span.name = field.body
        elif field.number == 4:  # debug_annotations
            memset(cython.address(value), 0, cython.sizeof(Field))
            key = value.body
            while next_field(cython.address(field.body), cython.address(inner)) > 0:
                if inner.number == 10:
                    key = inner.body
                else:
                    value = inner
            if equals(key, b"trace_id"):
                span.trace_id = value.body
            elif equals(key, b"service"):
                span.service = value.body
            elif equals(key, b"duration_ns"):
                span.length = to_time(value.value)
            elif equals(key, b"kind"):
                span.is_entry = equals(value.body, b"server") or equals(value.body, b"consumer")
            else:
                has_parent |= equals(key, b"parent_span_id")
    span.is_entry |= not has_parent
    return is_span
