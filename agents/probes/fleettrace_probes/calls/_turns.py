# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
# mypy: disable-error-code="valid-type, attr-defined"
"""Pairs the events of each connection into calls: data goes one way, and an answer comes back.

A call is written when the next one begins, the connection ends, or its answer has been quiet for a
while, since an answer can come in pieces. Cython compiles this module; it cannot run uncompiled.
Numbers are those of calls.proto.
"""

from collections.abc import Callable
from typing import Any

import cython
from cython.cimports.fleettrace_common.protobuf._sink import Sink
from cython.cimports.fleettrace_probes.calls._events import (
    ARRIVAL,
    FILE_LOCK,
    FULL_WINDOW,
    READ,
    RETRANSMIT,
    SEND,
    STATE,
    Ends,
    Event,
    Events,
)
from cython.cimports.fleettrace_probes.calls._files import Files
from cython.cimports.libc.stdlib import calloc, free
from cython.cimports.libc.string import memcmp, memcpy, memset

_SERVED = cython.declare(cython.int, 0)
_MADE = cython.declare(cython.int, 1)
_CONNECT = cython.declare(cython.int, 2)
_LOOKUP = cython.declare(cython.int, 3)
_FILE_LOCK = cython.declare(cython.int, 4)
_FULL_WINDOW = cython.declare(cython.int, 5)
_UNANSWERED = cython.declare(cython.int, 6)
_STREAM = cython.declare(cython.int, 8)
_RETRANSMITTED = cython.declare(cython.int, 16)
_FAILED = cython.declare(cython.int, 32)
_COLUMNS = cython.declare(cython.int, 12)

_IDLE = cython.declare(cython.int, 0)
_CONNECTING = cython.declare(cython.int, 1)
_ASKING = cython.declare(cython.int, 2)
_ANSWERING = cython.declare(cython.int, 3)

_SLOTS = cython.declare(cython.int, 1 << 17)
"""A socket can be in four of them. If all four are taken, the one that is quietest makes way."""
_LONGEST_CALL = cython.declare(cython.longlong, 60_000_000_000)
_PAUSE = cython.declare(cython.longlong, 20_000_000)
_PAUSES_OF_A_STREAM = cython.declare(cython.int, 3)
_QUIET = cython.declare(cython.longlong, 1_500_000_000)
_SLOW = cython.declare(cython.longlong, 20_000_000)
_LONG_UNANSWERED = cython.declare(cython.longlong, 250_000_000)
_ONE_LOOKUP = cython.declare(cython.longlong, 500_000)
_MOST_SLOW = 100
_MOST_ANSWERS = 1000
_BATCH_SIZE = cython.declare(cython.Py_ssize_t, 24 << 10)

_Connection = cython.struct(
    socket=cython.ulonglong,
    seen=cython.longlong,
    first_arrival=cython.longlong,
    last_arrival=cython.longlong,
    first_read=cython.longlong,
    read=cython.longlong,
    first_send=cython.longlong,
    last_send=cython.longlong,
    reader=cython.int,
    sender=cython.int,
    ends=Ends,
    kind=cython.uchar,
    has_kind=cython.uchar,
    flags=cython.uchar,
    phase=cython.uchar,
    pauses=cython.uchar,
    is_listed=cython.uchar,
    streak=cython.uchar,
    last_slow=cython.longlong,
)
# The quick answers that one address has had from one port.
_Client = cython.struct(
    key=cython.ulonglong, quick=cython.longlong, first=cython.longlong, last=cython.longlong
)
# The oldest data of a socket that has not been read. Old kernels name only its cookie on arrival.
_Unread = cython.struct(cookie=cython.ulonglong, since=cython.longlong)
_Address = cython.struct(bytes=cython.uchar[16], batch=cython.int, index=cython.int)


@cython.final
@cython.cclass
class Turns:
    dropped = cython.declare(cython.longlong, visibility="readonly")
    """How many events were left out because too many calls are open."""
    servers = cython.declare(dict, visibility="readonly")
    """For each address at which calls were served, one thread that did. The caller clears it."""
    slow = cython.declare(list, visibility="readonly")
    """The length, end, kind, tid, address and port of slow calls. The caller clears it."""
    slow_answers = cython.declare(list, visibility="readonly")
    """The fields of a `slow_calls.Answer` for each. The caller clears it."""
    _slow_answer: cython.longlong
    _asked = cython.declare(cython.pointer(_Connection)[256])
    _asked_count: cython.uint
    _clients = cython.declare(_Client[4096])
    _is_server: Any
    _files: Files
    _connections: cython.pointer[_Connection]
    _unread: cython.pointer[_Unread]
    _spare: _Connection
    _answering: cython.p_int
    _answering_count: cython.int
    _valid_from: cython.longlong
    _now: cython.longlong
    _last_moment: Event
    _rows: Sink
    _out: Sink
    _batches: list[bytes]
    _batch: cython.int
    _address_count: cython.int
    _addresses = cython.declare(_Address[256])

    def __init__(
        self, is_server: Callable[[int, int, int], bool], files: Files = None, slow_answer: int = 0
    ) -> None:
        """For a connection from before, `is_server` gets a tid, the local port and the other.

        `files` is needed if the events have system calls in place of sends. An answer is listed
        if it begins `slow_answer` or more after its request, unless that is 0.
        """
        self._slow_answer, self.slow_answers = slow_answer, []
        self._files = files
        self._is_server, self.servers, self.slow = is_server, {}, []
        self._rows, self._out, self._batch = Sink(), Sink(), 1
        self._connections = cython.cast(
            cython.pointer(_Connection), calloc(_SLOTS, cython.sizeof(_Connection))
        )
        self._unread = cython.cast(cython.pointer(_Unread), calloc(_SLOTS, cython.sizeof(_Unread)))
        self._answering = cython.cast(cython.p_int, calloc(_SLOTS, 4))
        if not (self._connections and self._unread and self._answering):
            raise MemoryError

    def __dealloc__(self) -> None:
        free(self._connections)
        free(self._unread)
        free(self._answering)

    def take(self, events: Events, now: cython.longlong, is_last: cython.bint) -> list[bytes]:
        """Follow the events up to this time, and return serialized CallBatches that count from it.

        With `is_last`, events are missing from now on, so every connection is forgotten.
        """
        self._now, self._batches = now, []
        event: cython.pointer[Event] = events.next(now)
        while event:
            if self._files is None or self._files.translate(event):
                self._follow(event)
            event = events.next(now)
        self._end_answers(now if is_last else now - _QUIET)
        if is_last:
            self._write_unanswered()
            self._valid_from = now
            if self._files is not None:
                self._files.forget()
        self._end_batch()
        return self._batches

    def working(self) -> dict[tuple[bytes, int], int]:
        """Return a thread that has a request just now, for the addresses and ports of new ones."""
        found = {}
        index: cython.uint
        for index in range(min(self._asked_count, 256)):
            it: cython.pointer[_Connection] = self._asked[index]
            if it.phase == _ASKING:
                found[it.ends.local[:16], it.ends.local_port] = it.reader
        self._asked_count = 0
        return found

    def open_calls(self, address: bytes, port: cython.int, client: bytes) -> list[int]:
        """Return when this client's calls to this port began, if they still have no answer."""
        starts = []
        index: cython.int
        for index in range(_SLOTS):
            it: cython.pointer[_Connection] = self._connections + index
            if (
                it.phase == _ASKING
                and it.ends.local_port == port
                and it.seen >= self._valid_from
                and (it.ends.local[:16], it.ends.remote[:16]) == (address, client)
            ):
                starts.append(it.last_arrival)
        return starts

    @cython.cfunc
    def _follow(self, event: cython.pointer[Event]) -> cython.int:
        unread: cython.pointer[_Unread] = self._unread + (event.cookie & _SLOTS - 1)
        if event.kind == ARRIVAL:
            if unread.cookie != event.cookie or unread.since <= self._valid_from:
                unread[0] = _Unread(event.cookie, event.time)
            return 0
        if not event.socket:
            return self._write_moment(event)
        it: cython.pointer[_Connection] = self._connection(event.socket)
        if event.kind == READ:
            is_new: cython.bint = unread.cookie == event.cookie and unread.since > self._valid_from
            self._read(it, event, unread.since if is_new else 0)
            unread.since *= not is_new
        elif event.kind == SEND:
            self._send(it, event)
        elif event.kind == STATE:
            self._change_state(it, event)
        elif event.kind == RETRANSMIT:
            it.flags |= _RETRANSMITTED
        it.seen = event.time
        return 0

    @cython.cfunc
    def _connection(self, socket: cython.ulonglong) -> cython.pointer[_Connection]:
        mixed: cython.ulonglong = socket * cython.cast(cython.ulonglong, 0x9E3779B97F4A7C15)
        mixed = (mixed ^ mixed >> 32) * cython.cast(cython.ulonglong, 0x9E3779B97F4A7C15)
        first: cython.pointer[_Connection] = self._connections + (mixed >> 47 & _SLOTS - 4)
        it: cython.pointer[_Connection] = first
        index: cython.int
        for index in range(4):
            if first[index].socket == socket:
                it = first + index
                break
            if _in_use_until(first + index) < _in_use_until(it):
                it = first + index
        if it.seen < self._valid_from:
            _clear(it, socket)
        elif it.socket != socket:
            if _in_use_until(it) > self._now:
                self.dropped += 1
                it = cython.address(self._spare)
            self._end_answer(it)
            _clear(it, socket)
        return it

    @cython.cfunc
    def _read(
        self, it: cython.pointer[_Connection], event: cython.pointer[Event], since: cython.longlong
    ) -> cython.int:
        """`since` is when the data came, or 0 if it was there at the last read."""
        it.ends = event.ends
        if not it.has_kind:
            is_server = self._is_server(event.tid, it.ends.local_port, it.ends.remote_port)
            it.kind, it.has_kind = _SERVED if is_server else _MADE, True
            it.phase = _IDLE if is_server else it.phase
        is_first: cython.bint = self._turn(it, it.kind == _MADE, event.time - it.read)
        if is_first:
            it.first_arrival, it.first_read = since or event.time, event.time
            if self._slow_answer and it.kind == _SERVED:
                self._asked[self._asked_count & 255] = it
                self._asked_count += 1
        if is_first or since:
            it.last_arrival, it.read, it.reader = since or event.time, event.time, event.tid
        return 0

    @cython.cfunc
    def _send(self, it: cython.pointer[_Connection], event: cython.pointer[Event]) -> cython.int:
        if self._turn(it, it.has_kind and it.kind == _SERVED, event.time - it.last_send):
            it.first_send = event.time
            if self._slow_answer and it.phase == _ANSWERING:
                self._time_answer(it, event)
        it.last_send, it.sender = event.time, event.tid
        return 0

    @cython.cfunc
    def _time_answer(
        self, it: cython.pointer[_Connection], event: cython.pointer[Event]
    ) -> cython.int:
        key: cython.ulonglong = it.ends.local_port
        index: cython.int
        for index in range(16):
            key = (key * 257 + it.ends.local[index]) * 257 + it.ends.remote[index]
        slot: cython.int = key * cython.cast(cython.ulonglong, 0x9E3779B97F4A7C15) >> 52
        client: cython.pointer[_Client] = cython.address(self._clients[slot])
        if client.key != key:
            client[0] = _Client(key, 0, event.time, 0)
        if event.time - it.last_arrival < self._slow_answer:
            it.streak += it.streak < 255
            client.quick, client.last = client.quick + 1, event.time
            return 0
        if len(self.slow_answers) < _MOST_ANSWERS:
            call = it.last_arrival, event.time, event.tid
            ends = it.ends.local[:16], it.ends.local_port, it.ends.remote[:16]
            quick = client.quick, client.first, client.last
            self.slow_answers.append((*call, *ends, it.streak, it.last_slow, *quick))
        it.streak, it.last_slow = 0, event.time - it.last_arrival
        return 0

    @cython.cfunc
    @cython.exceptval(-1)
    def _turn(
        self, it: cython.pointer[_Connection], is_answer: cython.bint, pause: cython.longlong
    ) -> cython.bint:
        """Take a piece of a request or of an answer. Returns whether it is the first."""
        if not is_answer:
            if it.phase == _ASKING:
                return False
            self._end_answer(it)
            it.phase, it.flags, it.pauses = _ASKING, 0, 0
            return True
        if it.phase == _ASKING:
            it.phase = _ANSWERING
            if not it.is_listed:
                it.is_listed = True
                self._answering[self._answering_count] = it - self._connections
                self._answering_count += 1
            return True
        it.pauses += pause >= _PAUSE
        if it.phase == _ANSWERING and it.pauses >= _PAUSES_OF_A_STREAM:
            it.flags |= _STREAM
            if it.kind == _SERVED:
                it.last_send = it.first_send
            else:
                it.last_arrival, it.read = it.first_arrival, it.first_read
            self._end_answer(it)
        elif pause >= _QUIET:
            self._end_answer(it)
        return False

    @cython.cfunc
    def _change_state(
        self, it: cython.pointer[_Connection], event: cython.pointer[Event]
    ) -> cython.int:
        is_waiting: cython.bint = it.phase == _CONNECTING or (
            it.phase == _ASKING and it.has_kind and it.kind == _MADE
        )
        if event.new_state not in (1, 2, 4, 7, 9):  # ESTABLISHED, SYN_SENT, and three of closing
            return 0
        is_refused: cython.bint = it.phase == _CONNECTING and event.new_state != 1
        if is_waiting and it.sender and (is_refused or event.time - it.last_send >= _SLOW):
            it.kind = _CONNECT if it.phase == _CONNECTING else _MADE
            it.flags |= _FAILED * (event.new_state != 1)
            it.first_arrival = it.last_arrival = it.read = event.time
            it.reader, it.ends = it.sender, event.ends
            self._write(it)
        self._end_answer(it)
        _clear(it, it.socket)
        if event.new_state <= 2:
            it.kind, it.has_kind = _SERVED if event.old_state == 3 else _MADE, True  # SYN_RECV
        if event.new_state == 2:
            it.phase, it.sender = _CONNECTING, event.tid
            it.first_send = it.last_send = event.time
        return 0

    @cython.cfunc
    def _write_moment(self, event: cython.pointer[Event]) -> cython.int:
        """Write what is no call, but tells what a sleep is for.

        One DNS query takes several lookups of its route.
        """
        it = cython.declare(_Connection)
        last: cython.pointer[Event] = cython.address(self._last_moment)
        is_same: cython.bint = event.tid == last.tid and event.kind == last.kind
        if is_same and event.kind != FILE_LOCK and event.time - last.time < _ONE_LOOKUP:
            return 0
        last[0] = event[0]
        memset(cython.address(it), 0, cython.sizeof(_Connection))
        it.kind, it.ends, it.reader, it.sender = _LOOKUP, event.ends, event.tid, event.tid
        if event.kind in (FILE_LOCK, FULL_WINDOW):
            it.kind = _FILE_LOCK if event.kind == FILE_LOCK else _FULL_WINDOW
        it.first_arrival = it.last_arrival = it.read = it.first_send = it.last_send = event.time
        return self._write(cython.address(it))

    @cython.cfunc
    def _write_unanswered(self) -> cython.int:
        """Data that came piece after piece is a stream, and not a request."""
        index: cython.int
        for index in range(_SLOTS):
            it: cython.pointer[_Connection] = self._connections + index
            if (
                it.phase == _ASKING
                and it.has_kind
                and it.kind == _SERVED
                and it.last_arrival - it.first_arrival < _PAUSE
                and self._valid_from < it.last_arrival < self._now - _LONG_UNANSWERED
            ):
                it.kind, it.phase, it.sender = _UNANSWERED, _IDLE, it.reader
                it.first_send = it.last_send = self._now
                self._write(it)
        return 0

    @cython.cfunc
    def _end_answer(self, it: cython.pointer[_Connection]) -> cython.int:
        if it.phase == _ANSWERING:
            it.phase = _IDLE
            self._write(it)
        return 0

    @cython.cfunc
    def _end_answers(self, quiet_since: cython.longlong) -> cython.int:
        kept: cython.int = 0
        index: cython.int
        for index in range(self._answering_count):
            it: cython.pointer[_Connection] = self._connections + self._answering[index]
            if it.seen <= quiet_since:
                self._end_answer(it)
            it.is_listed = it.phase == _ANSWERING
            self._answering[kept] = self._answering[index]
            kept += it.is_listed
        self._answering_count = kept
        return 0

    @cython.cfunc
    def _write(self, it: cython.pointer[_Connection]) -> cython.int:
        rows: Sink = self._rows
        is_served: cython.bint = it.kind == _SERVED
        rows.varint(it.kind | it.flags)
        rows.varint(self._address(it.ends.local, it.reader * is_served))
        rows.varint(it.ends.local_port)
        rows.varint(self._address(it.ends.remote, 0))
        rows.varint(it.ends.remote_port)
        rows.varint(it.reader)
        rows.varint(it.sender)
        rows.varint((self._now - it.first_arrival) // 1000)
        rows.varint((self._now - it.last_arrival) // 1000)
        rows.varint((self._now - it.read) // 1000)
        rows.varint((self._now - it.first_send) // 1000)
        rows.varint((self._now - it.last_send) // 1000)
        length: cython.longlong = (
            it.last_send - it.last_arrival if is_served else it.read - it.last_send
        )
        if length >= _SLOW and it.kind != _UNANSWERED and len(self.slow) < _MOST_SLOW:
            end, tid = (it.last_send, it.sender) if is_served else (it.read, it.reader)
            port = it.ends.local_port if is_served else it.ends.remote_port
            self.slow.append((length, end, it.kind, tid, it.ends.remote[:16], port))
        if rows.size + self._out.size > _BATCH_SIZE:
            self._end_batch()
        return 0

    @cython.cfunc
    def _address(self, address: cython.p_uchar, server: cython.int) -> cython.int:
        """Return its index in this batch. One that has left the cache is simply listed again."""
        slot: cython.int = address[15] + 31 * address[14] + 128 * (server != 0) & 255
        it: cython.pointer[_Address] = cython.address(self._addresses[slot])
        if it.batch != self._batch or memcmp(it.bytes, address, 16):
            memcpy(it.bytes, address, 16)
            it.batch, it.index = self._batch, self._address_count
            self._address_count += 1
            self._out.delimited(3, address, 16)
            if server:
                self.servers[address[:16]] = server
        return it.index

    @cython.cfunc
    def _end_batch(self) -> cython.int:
        if self._rows.size:
            self._out.number(2, _COLUMNS)
            self._out.delimited(1, self._rows.data, self._rows.size)
            self._batches.append(self._out.copy())
            self._rows.size = self._out.size = self._address_count = 0
            self._batch += 1
        return 0


@cython.cfunc
@cython.exceptval(check=False)
def _in_use_until(it: cython.pointer[_Connection]) -> cython.longlong:
    return it.seen + _LONGEST_CALL * (it.phase in (_CONNECTING, _ASKING))


@cython.cfunc
@cython.exceptval(check=False)
def _clear(it: cython.pointer[_Connection], socket: cython.ulonglong) -> cython.int:
    is_listed: cython.uchar = it.is_listed
    memset(it, 0, cython.sizeof(_Connection))
    it.socket, it.is_listed = socket, is_listed
    return 0
