# cython: language_level=3, boundscheck=False, wraparound=False
"""Turns OpenTelemetry's spans into framed trace packets.

Spans overlap without nesting, which slices on one track cannot. So each span goes to a lane: a
track that holds only spans that follow each other. A service's lanes have one name, and Trace
Processor shows them as one. Each batch describes the tracks that it uses, and holds both ends of
its spans, so a ring can drop any batch.

Cython compiles this module; it cannot run uncompiled. Numbers are those of Perfetto's fields where
they are written, and of OpenTelemetry's where they are read.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import cython
from cython.cimports.fleettrace_common.protobuf._otlp import Span, read_attribute, read_span
from cython.cimports.fleettrace_common.protobuf._sink import Sink
from cython.cimports.fleettrace_common.protobuf._wire import (
    Cursor,
    Field,
    copied,
    equals,
    next_field,
)
from cython.cimports.libc.stdlib import free, realloc
from cython.cimports.libc.string import memcpy, strlen

from fleettrace_common.sources.otel import SHORTEST_STREAM_NS

_MOST_LANES = cython.declare(cython.int, 2048)
_MOST_ATTRIBUTES = cython.declare(cython.int, 128)
_MOST_ELEMENTS = cython.declare(cython.int, 16)
_MOST_EVENTS = cython.declare(cython.int, 128)
_LONGEST_TEXT = cython.declare(cython.Py_ssize_t, 256)
_MOST_KEYS = cython.declare(cython.Py_ssize_t, 4096)
_CLOCK_STEP_BITS = cython.declare(cython.int, 26)
"""A node's clock is converted exactly every 67 ms, and along a straight line in between."""

_BEGIN = cython.declare(cython.int, 1)
_END = cython.declare(cython.int, 2)
_INSTANT = cython.declare(cython.int, 3)
_SERVER = cython.declare(cython.ulonglong, 2)
_CONSUMER = cython.declare(cython.ulonglong, 5)
_ERROR = cython.declare(cython.ulonglong, 2)
_PARENT_IS_REMOTE = cython.declare(cython.ulonglong, 0x200)
_KINDS = (b"internal", b"internal", b"server", b"client", b"producer", b"consumer")
_STATUS_MESSAGE = b"otel.status_description"

_Lane = cython.struct(end=cython.longlong, batch=cython.longlong)


@cython.final
@cython.cclass
class Tracks:
    """The tracks of one process's spans."""

    _parents: bytes
    _lane: bytes
    _facts: bytes
    _first_uuid: cython.ulonglong
    _extra_uuids: cython.ulonglong
    _batch: cython.longlong
    _lane_count: cython.int
    _lanes: cython.pointer[_Lane]

    def __init__(self, parents: bytes, lane: bytes, facts: bytes, first_uuid: int) -> None:
        """`parents` has the framed packets that describe the tracks above the lanes.

        `lane` is a lane's TrackDescriptor without its uuid. `facts` has the fields of TrackEvent
        that all of these spans share.
        """
        self._parents, self._lane, self._facts, self._first_uuid = parents, lane, facts, first_uuid

    def __dealloc__(self) -> None:
        free(self._lanes)

    @cython.cfunc
    @cython.exceptval(-1)
    def _free_lane(self, start: cython.longlong) -> cython.int:
        """Return the first lane that is free from `start` on, or _MOST_LANES if none is."""
        index: cython.int
        for index in range(self._lane_count):
            if self._lanes[index].end < start:
                return index
        index = self._lane_count
        if index < _MOST_LANES:
            lanes = realloc(self._lanes, (index + 1) * cython.sizeof(_Lane))
            if not lanes:
                raise MemoryError
            self._lanes = cython.cast(cython.pointer(_Lane), lanes)
            self._lanes[index] = _Lane(0, 0)
            self._lane_count += 1
        return index


@cython.final
@cython.cclass
class Encoder:
    recorded = cython.declare(cython.longlong, visibility="readonly")
    outside = cython.declare(cython.longlong, visibility="readonly")
    """How many spans ended before `since`, or began after `until`."""
    future = cython.declare(cython.longlong, visibility="readonly")
    """How many spans end after `latest`, which they cannot on their node's clock."""
    cut = cython.declare(cython.longlong, visibility="readonly")
    """How many attributes, elements of arrays and events were beyond the limits for one span."""
    earliest = cython.declare(cython.longlong, visibility="public")
    """A span that began before this time is shown from here on."""
    since = cython.declare(cython.longlong, visibility="public")
    until = cython.declare(cython.longlong, visibility="public")
    latest = cython.declare(cython.longlong, visibility="public")
    decisions = cython.declare(dict, visibility="readonly")
    """Whether each attribute is recorded, for the first names that were seen."""

    _exact: frozenset[bytes]
    _prefixes: tuple[bytes, ...]
    _emit: Any
    _trusted: bytes
    _batch_size: cython.Py_ssize_t
    _out: Sink
    _packets: cython.Py_ssize_t
    _batch: cython.longlong
    _to_host: Any
    _step: cython.longlong
    _step_start: cython.longlong
    _step_end: cython.longlong
    _steps: dict[int, tuple[int, int]]

    def __init__(
        self,
        attributes: Iterable[str],
        emit: Callable[[bytes, int], None],
        trusted: bytes,
        batch_size: int,
    ) -> None:
        """`attributes` are the names to record. One that ends with * is a prefix."""
        self._exact = frozenset(it.encode() for it in attributes)
        self._prefixes = tuple(it.removesuffix(b"*") for it in self._exact if it.endswith(b"*"))
        self._emit, self._trusted, self._batch_size = emit, trusted, batch_size
        self._out, self._batch, self.decisions = Sink(), 1, {}

    def write(
        self,
        spans: bytes,
        tracks: Tracks,
        to_host: Callable[[int], int],
        conditions: Sequence[tuple[int, bool, bytes]],
    ) -> dict[int, tuple[int, bool, bytes, bytes]]:
        """Write a serialized ScopeSpans. `to_host` converts the node's wall clock.

        A condition has a length, whether a failure suffices, and a name or none. For each that a
        span meets, its index is returned with the longest such span's length, whether it failed,
        its name and its trace's id.
        """
        base: cython.p_uchar = spans
        cursor = cython.declare(Cursor, Cursor(base, base + len(spans)))
        field = cython.declare(Field)
        span = cython.declare(Span)
        start: cython.longlong
        end: cython.longlong
        length: cython.longlong
        met: dict[int, tuple[int, bool, bytes, bytes]] = {}
        self._to_host, self._step, self._steps = to_host, -1, {}
        while next_field(cython.address(cursor), cython.address(field)) > 0:
            if not read_span(field.body, cython.address(span)):
                continue
            start, end = self._convert(span.start), self._convert(span.end)
            length = span.end - span.start
            if abs(end - start - length) > length // 8:  # The wall clock was stepped meanwhile.
                end = start + length
            if end > self.latest:
                self.future += 1
            elif end < self.since or start > self.until:
                self.outside += 1
            else:
                self._span(field.body, cython.address(span), tracks, start, end)
                self.recorded += 1
                if conditions:
                    _check(cython.address(span), conditions, met)
                if self._out.size >= self._batch_size:
                    self.flush()
        return met

    @cython.ccall
    def flush(self) -> None:
        if self._packets:
            data, packets = self._out.copy(), self._packets
            self._out.size = self._packets = 0
            self._batch += 1
            self._emit(data, packets)

    @cython.cfunc
    def _convert(self, time: cython.longlong) -> cython.longlong:
        step: cython.longlong = time >> _CLOCK_STEP_BITS
        length: cython.longlong = 1 << _CLOCK_STEP_BITS
        if step != self._step:
            if step not in self._steps:
                self._steps[step] = self._to_host(step * length), self._to_host((step + 1) * length)
            self._step = step
            self._step_start, self._step_end = self._steps[step]
        converted: cython.longlong = self._step_end - self._step_start
        if abs(converted - length) > length // 8:
            return self._to_host(time)
        return self._step_start + ((time - step * length) * converted >> _CLOCK_STEP_BITS)

    @cython.cfunc
    def _span(
        self,
        whole: Cursor,
        span: cython.pointer[Span],
        tracks: Tracks,
        began: cython.longlong,
        end: cython.longlong,
    ) -> cython.int:
        out: Sink = self._out
        start: cython.longlong = max(began, self.earliest)
        track: cython.ulonglong = self._track(tracks, start, end)
        packet: cython.Py_ssize_t = self._open_packet(start)
        event: cython.Py_ssize_t = self._open_event(_BEGIN, track)
        out.put(tracks._facts, len(tracks._facts))
        _text(out, 23, span.name)
        _id(out, b"trace_id", span.trace_id)
        _id(out, b"span_id", span.span_id)
        if span.parent_id.at:
            _id(out, b"parent_span_id", span.parent_id)
        _word(out, b"kind", _KINDS[span.kind if span.kind <= _CONSUMER else 0])
        if span.status:
            _word(out, b"status", b"error" if span.status == _ERROR else b"ok")
        _amount(out, b"duration_ns", end - began)
        if began < start:
            _amount(out, b"cut_off_ns", start - began)
        self._attributes(whole, 9, span.status_message)
        _fixed(out, 47, _flow(span, span.span_id))  # flow_ids
        out.number(52, _number(span.trace_id.at + 8))  # correlation_id
        self._close(packet, event)

        self._events(whole, track, start, end, began - cython.cast(cython.longlong, span.start))

        packet = self._open_packet(end)
        event = self._open_event(_END, track)
        # The flow ends with the span's end, because its start can seem to precede its parent's.
        if span.parent_id.at and (
            span.kind in (_SERVER, _CONSUMER) or span.flags & _PARENT_IS_REMOTE
        ):
            _fixed(out, 48, _flow(span, span.parent_id))  # terminating_flow_ids
        return self._close(packet, event)

    @cython.cfunc
    def _track(
        self, tracks: Tracks, start: cython.longlong, end: cython.longlong
    ) -> cython.ulonglong:
        """Pick a span's lane, describe it if this batch has not, and return its uuid."""
        out: Sink = self._out
        index: cython.int = tracks._free_lane(start)
        uuid: cython.ulonglong = tracks._first_uuid + index
        if tracks._batch != self._batch:
            tracks._batch = self._batch
            out.put(tracks._parents, len(tracks._parents))
            self._packets += 2
        if index == _MOST_LANES:
            uuid += tracks._extra_uuids
            tracks._extra_uuids += 1
        else:
            tracks._lanes[index].end = end
            if tracks._lanes[index].batch == self._batch:
                return uuid
            tracks._lanes[index].batch = self._batch
        packet: cython.Py_ssize_t = _open(out, 1)
        descriptor: cython.Py_ssize_t = _open(out, 60)
        out.number(1, uuid)
        out.put(tracks._lane, len(tracks._lane))
        self._close(packet, descriptor)
        return uuid

    @cython.cfunc
    def _events(
        self,
        cursor: Cursor,
        track: cython.ulonglong,
        start: cython.longlong,
        end: cython.longlong,
        offset: cython.longlong,
    ) -> cython.int:
        field = cython.declare(Field)
        inner = cython.declare(Field)
        rest = cython.declare(Cursor)
        name = cython.declare(Cursor)
        time: cython.longlong
        count: cython.int = 0
        while next_field(cython.address(cursor), cython.address(field)) > 0:
            if field.number != 11:
                continue
            count += 1
            if count > _MOST_EVENTS:
                self.cut += 1
                continue
            rest, name, time = field.body, Cursor(cython.NULL, cython.NULL), start
            while next_field(cython.address(rest), cython.address(inner)) > 0:
                if inner.number == 1 and not inner.value >> 62:
                    time = cython.cast(cython.longlong, inner.value) + offset
                elif inner.number == 2:
                    name = inner.body
            # An instant at the very end of a slice would not be counted as inside it.
            packet: cython.Py_ssize_t = self._open_packet(max(min(time, end - 1), start))
            event: cython.Py_ssize_t = self._open_event(_INSTANT, track)
            _text(self._out, 22, _literal(b"otlp.events"))
            _text(self._out, 23, name)
            self._attributes(field.body, 3, Cursor(cython.NULL, cython.NULL))
            self._close(packet, event)
        return 0

    @cython.cfunc
    def _attributes(self, cursor: Cursor, number: cython.uint, message: Cursor) -> cython.int:
        """Write the attributes in a message's field of this number, and a status's message."""
        out: Sink = self._out
        field = cython.declare(Field)
        value = cython.declare(Field)
        key = cython.declare(Cursor)
        before: cython.Py_ssize_t = out.size
        whole: cython.Py_ssize_t = _open_annotation(out, b"attributes")
        count: cython.int = 0
        while next_field(cython.address(cursor), cython.address(field)) > 0:
            if field.number == number:
                key = read_attribute(field.body, cython.address(value))
                if value.number and self._allows(copied(key)):
                    if count < _MOST_ATTRIBUTES:
                        count += self._attribute(key, cython.address(value))
                    else:
                        self.cut += 1
        if message.at != message.end and self._allows(_STATUS_MESSAGE):
            value.number, value.body = 1, message
            count += self._attribute(_literal(_STATUS_MESSAGE), cython.address(value))
        if count:
            return out.close(whole)
        out.size = before
        return 0

    @cython.cfunc
    def _attribute(self, key: Cursor, value: cython.pointer[Field]) -> cython.int:
        """Write a scalar or an array of scalars, and return 1. Count anything else as cut."""
        out: Sink = self._out
        element = cython.declare(Field)
        inner = cython.declare(Field)
        before: cython.Py_ssize_t = out.size
        entry: cython.Py_ssize_t = _open(out, 11)  # dict_entries
        count: cython.int = 0
        _text(out, 10, key)
        if 1 <= value.number <= 4:
            count = _scalar(out, value)
        elif value.number == 5:  # array_value
            while next_field(cython.address(value.body), cython.address(element)) > 0:
                if (
                    count < _MOST_ELEMENTS
                    and next_field(cython.address(element.body), cython.address(inner)) > 0
                    and inner.number <= 4
                ):
                    start: cython.Py_ssize_t = _open(out, 12)  # array_values
                    count += _scalar(out, cython.address(inner))
                    out.close(start)
                else:
                    self.cut += 1
        else:
            self.cut += 1
        if not count:
            out.size = before
            return 0
        out.close(entry)
        return 1

    @cython.cfunc
    @cython.exceptval(-1)
    def _allows(self, key: bytes) -> cython.bint:
        allowed = self.decisions.get(key)
        if allowed is None:
            allowed = len(key) <= _LONGEST_TEXT and bool(key)
            allowed = allowed and (key in self._exact or key.startswith(self._prefixes))
            if len(self.decisions) < _MOST_KEYS and len(key) <= _LONGEST_TEXT:
                self.decisions[key] = allowed
        return allowed

    @cython.cfunc
    @cython.inline
    def _open_packet(self, time: cython.longlong) -> cython.Py_ssize_t:
        packet: cython.Py_ssize_t = _open(self._out, 1)
        self._out.number(8, time)
        return packet

    @cython.cfunc
    @cython.inline
    def _open_event(self, kind: cython.int, track: cython.ulonglong) -> cython.Py_ssize_t:
        event: cython.Py_ssize_t = _open(self._out, 11)
        self._out.number(9, kind)
        self._out.number(11, track)
        return event

    @cython.cfunc
    @cython.inline
    def _close(self, packet: cython.Py_ssize_t, payload: cython.Py_ssize_t) -> cython.int:
        self._out.close(payload)
        self._out.put(self._trusted, len(self._trusted))
        self._packets += 1
        return self._out.close(packet)


@cython.cfunc
def _check(
    span: cython.pointer[Span],
    conditions: Sequence[tuple[int, bool, bytes]],
    met: dict[int, tuple[int, bool, bytes, bytes]],
) -> cython.int:
    length, failed = span.end - span.start, span.status == _ERROR
    for index, (longest, on_failure, name) in enumerate(conditions):
        if length >= SHORTEST_STREAM_NS and not (name or SHORTEST_STREAM_NS <= longest < length):
            continue  # A stream is long, and often ends in an error, whenever it reconnects.
        if (length > longest or (failed and on_failure)) and (not name or equals(span.name, name)):
            found = (length, failed, copied(_shortened(span.name)), copied(span.trace_id))
            met[index] = max(found, met.get(index, found))
    return 0


@cython.cfunc
@cython.inline
@cython.exceptval(check=False)
def _number(at: cython.pointer[cython.const[cython.uchar]]) -> cython.ulonglong:
    value = cython.declare(cython.ulonglong, 0)
    memcpy(cython.address(value), at, 8)
    return value


@cython.cfunc
@cython.inline
@cython.exceptval(check=False)
def _flow(span: cython.pointer[Span], span_id: Cursor) -> cython.ulonglong:
    """A span's id is unique only within its trace, and neither need be random."""
    trace: cython.ulonglong = _mixed(_number(span.trace_id.at)) ^ _number(span.trace_id.at + 8)
    return _mixed(trace) ^ _number(span_id.at)


@cython.cfunc
@cython.inline
@cython.exceptval(check=False)
def _mixed(value: cython.ulonglong) -> cython.ulonglong:
    for _ in range(2):
        value = (value ^ value >> 32) * cython.cast(cython.ulonglong, 0x9E3779B97F4A7C15)
    return value ^ value >> 32


@cython.cfunc
@cython.inline
@cython.exceptval(check=False)
def _literal(text: cython.p_char) -> Cursor:
    start: cython.p_uchar = cython.cast(cython.p_uchar, text)
    return Cursor(start, start + strlen(text))


@cython.cfunc
@cython.inline
@cython.exceptval(check=False)
def _shortened(text: Cursor) -> Cursor:
    """Cut a long text, between two characters of UTF-8."""
    if text.end - text.at > _LONGEST_TEXT:
        text.end = text.at + _LONGEST_TEXT
        while text.end > text.at and text.end[0] & 0xC0 == 0x80:
            text.end -= 1
    return text


@cython.cfunc
@cython.inline
def _open(out: Sink, number: cython.int) -> cython.Py_ssize_t:
    out.varint(number << 3 | 2)
    return out.open()


@cython.cfunc
@cython.inline
def _open_annotation(out: Sink, name: cython.p_char) -> cython.Py_ssize_t:
    start: cython.Py_ssize_t = _open(out, 4)  # debug_annotations
    _text(out, 10, _literal(name))
    return start


@cython.cfunc
@cython.inline
def _text(out: Sink, number: cython.int, text: Cursor) -> cython.int:
    text = _shortened(text)
    return out.delimited(number, text.at, text.end - text.at)


@cython.cfunc
@cython.inline
def _fixed(out: Sink, number: cython.int, value: cython.ulonglong) -> cython.int:
    out.varint(number << 3 | 1)
    return out.put(cython.cast(cython.p_uchar, cython.address(value)), 8)


@cython.cfunc
def _word(out: Sink, name: cython.p_char, word: cython.p_char) -> cython.int:
    start: cython.Py_ssize_t = _open_annotation(out, name)
    _text(out, 6, _literal(word))
    return out.close(start)


@cython.cfunc
def _amount(out: Sink, name: cython.p_char, value: cython.longlong) -> cython.int:
    start: cython.Py_ssize_t = _open_annotation(out, name)
    out.number(4, value)
    return out.close(start)


@cython.cfunc
def _id(out: Sink, name: cython.p_char, raw: Cursor) -> cython.int:
    digits: cython.p_char = b"0123456789abcdef"
    text = cython.declare(cython.char[33])
    index: cython.int
    for index in range(raw.end - raw.at):
        text[2 * index], text[2 * index + 1] = (
            digits[raw.at[index] >> 4],
            digits[raw.at[index] & 15],
        )
    text[2 * (raw.end - raw.at)] = 0
    return _word(out, name, text)


@cython.cfunc
def _scalar(out: Sink, value: cython.pointer[Field]) -> cython.int:
    """Write an AnyValue's string, bool, int or double into a DebugAnnotation, and return 1."""
    if value.number == 1:
        _text(out, 6, value.body)
    elif value.number == 4:
        _fixed(out, 5, value.value)
    else:
        out.number(2 if value.number == 2 else 4, value.value)
    return 1
