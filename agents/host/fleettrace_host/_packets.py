# cython: language_level=3, boundscheck=True, wraparound=False
"""The host's per-byte loop: from a chunk's fragments to the bytes of a trace file.

Cython compiles this module; it cannot run uncompiled. Producers' bytes are read through checked
indexing only.
"""

import cython
from cython.cimports.libc.string import memcpy

# What `_inspect` finds, as bits.
_INVALID = cython.declare(cython.int, 1)
_DROPPED_BEFORE = cython.declare(cython.int, 2)
_FIRST = cython.declare(cython.int, 4)
_TIMESTAMP = cython.declare(cython.int, 8)
_OWN_CLOCK = cython.declare(cython.int, 16)
_DEFAULTS = cython.declare(cython.int, 32)


@cython.cclass
class Stamper:
    """For one sequence. `clock` follows `trusted` where nothing else names a packet's clock."""

    _suffix: bytes
    _trusted_length: cython.Py_ssize_t
    _has_defaults: cython.int

    def __init__(self, trusted: bytes, clock: bytes = b"") -> None:
        self._suffix = trusted + clock
        self._trusted_length = len(trusted)
        self._has_defaults = 0

    def stamp(
        self, chunk: bytes, offset: cython.Py_ssize_t, count: cython.int
    ) -> tuple[bytes, int, int, int, int, int, int]:
        """Check `count` whole packets from `offset` on, append the trailer to each, and frame them.

        Returns the output; the packets in it; the offset reached; how many fragments were left
        unread, because a size was wrong; the number and the bytes of invalid packets; and the
        number of packets whose producer says that it dropped data before them.
        """
        length: cython.Py_ssize_t = len(chunk)
        trailer_length: cython.Py_ssize_t
        if not 0 <= offset <= length or count < 0:
            raise ValueError("the offset or the count is out of range")
        # A packet grows by its trailer, a tag and at most five bytes of length.
        scratch = bytearray(length - offset + count * (len(self._suffix) + 6))
        out: cython.p_char = scratch
        source: cython.p_char = chunk
        suffix: cython.p_char = self._suffix
        written: cython.Py_ssize_t = 0
        packets: cython.int = 0
        invalid: cython.int = 0
        invalid_bytes: cython.Py_ssize_t = 0
        gaps: cython.int = 0
        size = cython.declare(cython.ulonglong, 0)
        start: cython.Py_ssize_t
        found: cython.int
        rest: cython.ulonglong

        while count:
            start = _varint(chunk, offset, min(offset + 4, length), cython.address(size))
            if start < 0 or size > cython.cast(cython.ulonglong, length - start):
                break
            count -= 1
            offset = start + size
            if not size:
                continue
            found = _inspect(chunk, start, offset)
            if found & _INVALID:
                invalid += 1
                invalid_bytes += size
                continue
            gaps += found & (_DROPPED_BEFORE | _FIRST) == _DROPPED_BEFORE
            self._has_defaults |= found & _DEFAULTS
            trailer_length = self._trusted_length
            if found & (_TIMESTAMP | _OWN_CLOCK) == _TIMESTAMP and not self._has_defaults:
                trailer_length = len(self._suffix)
            packets += 1
            out[written] = 0x0A  # Trace.packet
            written += 1
            rest = size + trailer_length
            while rest > 0x7F:
                out[written] = rest & 0x7F | 0x80
                written += 1
                rest >>= 7
            out[written] = rest
            memcpy(out + written + 1, source + start, size)
            written += 1 + size
            memcpy(out + written, suffix, trailer_length)
            written += trailer_length
        return out[:written], packets, offset, count, invalid, invalid_bytes, gaps


@cython.cfunc
@cython.exceptval(-2)
def _inspect(data: bytes, position: cython.Py_ssize_t, end: cython.Py_ssize_t) -> cython.int:
    """Walk a packet's top-level fields. One that runs past the end could swallow the trailer."""
    tag = cython.declare(cython.ulonglong, 0)
    value = cython.declare(cython.ulonglong, 0)
    field: cython.ulonglong
    wire_type: cython.int
    found: cython.int = 0
    while position < end:
        position = _varint(data, position, end, cython.address(tag))
        field = tag >> 3
        if position < 0 or field == 0 or field >> 29 or _is_reserved(field):
            return _INVALID
        wire_type = tag & 7
        if wire_type == 1:
            position += 8
        elif wire_type == 5:
            position += 4
        elif wire_type in (0, 2):
            position = _varint(data, position, end, cython.address(value))
            if position < 0:
                return _INVALID
            if wire_type == 2:
                if value > cython.cast(cython.ulonglong, end - position):
                    return _INVALID
                position += value
            found |= _meaning(field, value)
        else:
            return _INVALID
    return found if position == end else _INVALID


@cython.cfunc
@cython.inline
@cython.exceptval(check=False)
def _meaning(field: cython.ulonglong, value: cython.ulonglong) -> cython.int:
    if field == 8:  # timestamp
        return _TIMESTAMP
    if field in (58, 5, 51):  # timestamp_clock_id, and Chrome's packets, which imply another clock
        return _OWN_CLOCK
    if field == 59:  # trace_packet_defaults, which can name the clock of all that follow
        return _DEFAULTS
    if field == 42 and value:  # previous_packet_dropped
        return _DROPPED_BEFORE
    if field == 87 and value:  # first_packet_on_sequence
        return _FIRST
    return 0


@cython.cfunc
@cython.inline
@cython.exceptval(check=False)
def _is_reserved(field: cython.ulonglong) -> cython.bint:
    """The fields of TracePacket that only the service may write."""
    return field in (
        3,  # trusted_uid
        10,  # trusted_packet_sequence_id
        33,  # trace_config
        35,  # trace_stats
        36,  # synchronization_marker
        50,  # compressed_packets
        69,  # service_event
        79,  # trusted_pid
        98,  # machine_id
        107,  # remote_clock_sync
        124,  # trace_provenance
        125,  # protovms
        133,  # zstd_compressed_packets
    )


@cython.cfunc
@cython.inline
@cython.exceptval(-2)
def _varint(
    data: bytes, position: cython.Py_ssize_t, end: cython.Py_ssize_t, value: cython.p_ulonglong
) -> cython.Py_ssize_t:
    """Returns the position behind the varint, or -1 if it does not end before `end`."""
    result: cython.ulonglong = 0
    shift: cython.int = 0
    byte: cython.ulonglong
    while position < end and shift < 64:
        byte = data[position]
        position += 1
        result |= (byte & 0x7F) << shift
        if byte < 0x80:
            value[0] = result
            return position
        shift += 7
    return -1
