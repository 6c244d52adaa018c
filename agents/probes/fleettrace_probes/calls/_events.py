# cython: language_level=3, boundscheck=False, wraparound=False, annotation_typing=False
# The structs are declared in _events.pxd, which the linters do not read.
# ruff: noqa: F821
# mypy: disable-error-code="name-defined, attr-defined, has-type"
"""Decodes the kernel's events about sockets, and hands out those of all CPUs in order of time.

Cython compiles this module; it cannot run uncompiled.
"""

from collections.abc import Sequence
from typing import Any

import cython
from cython.cimports.fleettrace_probes.ftrace._pages import Page, next_record, unsigned_at
from cython.cimports.libc.stdlib import calloc, free, realloc
from cython.cimports.libc.string import memcpy, memmove, memset

_MOST_QUEUED = cython.declare(cython.longlong, 150_000)
_NEVER = cython.declare(cython.longlong, 1 << 62)
_IN_INTERRUPT = cython.declare(cython.int, 0x58)


class Events:
    """`malformed` counts bytes that were skipped, and `dropped` events that found no room."""

    def __init__(
        self,
        page: tuple[int, int, int],
        layouts: Sequence[dict[str, int]],
        cpus: int,
        clock_offset: int,
        local_ids: memoryview | None,
        census: Any = None,
    ) -> None:
        """`page` holds a page's size, the offset of its length word and that of its records.

        With a `census`, only its namespace's threads count, and only its addresses' full windows.
        """
        self._census = census
        self._page_size, self._commit_offset, self._data_offset = page
        if not 8 <= self._commit_offset <= self._data_offset - 4 < self._page_size <= 1 << 16:
            raise ValueError(f"a page laid out as {page} is not supported")
        if len(layouts) > cython.sizeof(self._layouts) // cython.sizeof(Layout):
            raise ValueError("there are too many kinds of record")
        for layout in layouts:
            self._layouts[self._layout_count] = layout
            self._layout_count += 1
        self.malformed = self.dropped = 0
        self._clock_offset, self._translating = clock_offset, local_ids is not None
        if local_ids is not None:
            self._local = local_ids
        self._queues = cython.cast(cython.pointer(Queue), calloc(cpus, cython.sizeof(Queue)))
        if not self._queues:
            raise MemoryError
        self._cpus = cpus

    def __dealloc__(self) -> None:
        for cpu in range(self._cpus):
            free(self._queues[cpu].events)
        free(self._queues)

    @cython.locals(cpu=cython.int, size=cython.Py_ssize_t, start=cython.Py_ssize_t, page=Page)
    def add(self, cpu: int, pages: bytearray, size: int) -> tuple[int, bool]:
        """Returns how many events these pages have, and whether the kernel lost any before them."""
        if not (0 <= cpu < self._cpus and 0 <= size <= len(pages)):
            raise ValueError("there is no such CPU, or the range is outside the pages")
        data = cython.declare(cython.p_uchar, pages)
        count = cython.declare(cython.int, 0)
        commit = cython.declare(cython.ulonglong, 0)
        lost, start, self._next_other = False, 0, 0
        while start + self._page_size <= size:
            commit = unsigned_at(data + start + self._commit_offset, 4)
            lost |= commit >> 31 != 0
            commit &= 0x3FFFFFFF
            if commit > cython.cast(cython.ulonglong, self._page_size - self._data_offset):
                commit, self.malformed = 0, self.malformed + self._page_size
            page = Page(data + start + self._data_offset, cython.NULL, 0, cython.NULL, 0)
            page.end, page.time = page.at + commit, unsigned_at(data + start, 8)
            while next_record(cython.address(page)):
                self._add(self._queues + cpu, page.record, page.size, page.time & _NEVER // 2 - 1)
                count += 1
            self.malformed += page.end - page.at
            start += self._page_size
        return count, lost

    def _add(self, queue: Any, record: Any, size: int, time: int) -> int:
        it = cython.declare(cython.pointer(Layout), self._layouts)
        end = cython.declare(cython.pointer(Layout), it + self._layout_count)
        while size >= 8 and it < end and it.id != unsigned_at(record, 2):
            it += 1
        if it == end or size < max(it.extent, 8):
            self.malformed += size
            return 0
        kind = cython.declare(cython.int, it.kind)
        tid = cython.declare(cython.int, unsigned_at(record + 4, 4) & (1 << 22) - 1)
        if record[2] & _IN_INTERRUPT or (
            self._census is not None
            and not self._census.owner_of(tid, time + self._clock_offset).is_own
        ):
            tid = 0
        elif self._translating:
            tid = self._local[tid]
        if not tid and kind not in (ARRIVAL, STATE, RETRANSMIT):
            return 0
        if self._queued >= _MOST_QUEUED:
            self.dropped += 1
            return 0
        if queue.size == queue.capacity:
            _make_room(queue)
        event = cython.declare(cython.pointer(Event), queue.events + queue.size)
        queue.size += 1
        self._queued += 1
        event.time, event.kind, event.tid = time + self._clock_offset, kind, tid
        event.socket, event.cookie = _number(record, it.socket, 8), _number(record, it.cookie, 8)
        event.old_state = _number(record, it.old_state, 1)
        event.new_state = _number(record, it.new_state, 1)
        memset(cython.address(event.ends), 0, cython.sizeof(Ends))
        event.ends.local_port = _number(record, it.local_port, 2)
        event.ends.remote_port = _number(record, it.remote_port, 2)
        if kind == ARRIVAL:
            if not _number(record, it.length, 2):
                event.kind = FULL_WINDOW
                _copy_sockaddr(event.ends.local, record + it.local)
                _copy_sockaddr(event.ends.remote, record + it.remote)
                if self._census and event.ends.local[:16] not in self._census.addresses.own:
                    queue.size -= 1
                    self._queued -= 1
            return 0
        if it.local:
            memcpy(event.ends.local, record + it.local, 16)
        if kind == LOOKUP:
            memset(event.ends.remote + 10, 0xFF, 2)
            memcpy(event.ends.remote + 12, record + it.remote, 4)
        elif it.remote:
            memcpy(event.ends.remote, record + it.remote, 16)
        return 0

    def next(self, until: int) -> Any:
        """Remove the oldest event from before this time. It is valid until the next `add`."""
        queue = cython.declare(cython.pointer(Queue), self._queues + self._current)
        cpu = cython.declare(cython.int)
        if _first_time(queue) >= self._next_other:
            self._next_other = _NEVER
            for cpu in range(self._cpus):
                if _first_time(self._queues + cpu) < _first_time(queue):
                    self._next_other = _first_time(queue)
                    queue, self._current = self._queues + cpu, cpu
                elif cpu != self._current:
                    self._next_other = min(self._next_other, _first_time(self._queues + cpu))
        if _first_time(queue) >= min(until, _NEVER):
            return cython.NULL
        queue.head += 1
        self._queued -= 1
        return queue.events + queue.head - 1


def _first_time(queue: Any) -> Any:
    return queue.events[queue.head].time if queue.head < queue.size else _NEVER


def _number(record: Any, offset: int, size: int) -> Any:
    return unsigned_at(record + offset, size) if offset else 0


def _copy_sockaddr(address: Any, sockaddr: Any) -> None:
    if unsigned_at(sockaddr, 2) == 2:  # AF_INET
        memset(address + 10, 0xFF, 2)
        memcpy(address + 12, sockaddr + 4, 4)
    else:
        memcpy(address, sockaddr + 8, 16)


def _make_room(queue: Any) -> int:
    """Move the events that are left to the front, in an array that they fill by half."""
    queue.size -= queue.head
    if queue.size:
        memmove(queue.events, queue.events + queue.head, queue.size * cython.sizeof(Event))
    queue.head = 0
    events = cython.declare(cython.p_void)
    if not (events := realloc(queue.events, (2 * queue.size + 256) * cython.sizeof(Event))):
        raise MemoryError
    queue.events, queue.capacity = cython.cast(cython.pointer(Event), events), 2 * queue.size + 256
    return 0
