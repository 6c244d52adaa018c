# cython: language_level=3, boundscheck=True, wraparound=False, initializedcheck=False
"""Takes what is not the namespace's out of the kernel's pages, so that the decoder never sees it.

A record is dropped by giving it the id 0, which no event has. So is every record that has no rules,
or that is too short for them. Cython compiles this module; it cannot run uncompiled.
"""

import array
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import cython
from cython.cimports.fleettrace_probes.ftrace._pages import Page, next_record, unsigned_at
from cython.cimports.libc.string import memcpy, memset

_MOST_IDS = cython.declare(cython.int, 1 << 22)


@cython.final
@cython.cclass
class Censor:
    _page_size: cython.int
    _commit_offset: cython.int
    _data_offset: cython.int
    _clock_offset: cython.longlong
    _starts = cython.declare(cython.int[::1])
    _rules = cython.declare(cython.int[::1])
    _census: Any
    _tasks: dict[int, Any]
    _addresses: set[bytes]

    def __init__(
        self,
        page: tuple[int, int, int],
        rules: Mapping[int, Iterable[Sequence[int]]],
        census: Any,
        clock_offset: int,
    ) -> None:
        """`page` is as for the decoder. `rules` has the `rules.Rule`s of each event's id."""
        self._page_size, self._commit_offset, self._data_offset = page
        if not 8 <= self._commit_offset <= self._data_offset - 4 < self._page_size <= 1 << 16:
            raise ValueError(f"a page laid out as {page} is not supported")
        starts, flat = array.array("i", [-1]) * (1 << 16), array.array("i", [0])
        for event_id, its in rules.items():
            starts[event_id] = len(flat)
            for rule in its:
                flat.extend(rule)
            flat.append(0)
        self._starts, self._rules, self._clock_offset = starts, flat, clock_offset
        self._census, self._tasks, self._addresses = census, census.tasks, census.addresses.own

    def apply(self, pages: bytearray, size: cython.Py_ssize_t) -> None:
        if not 0 <= size <= len(pages):
            raise ValueError("the range is outside the pages")
        data: cython.p_uchar = pages
        start: cython.Py_ssize_t = 0
        length: cython.Py_ssize_t
        first: cython.p_uchar
        it = cython.declare(Page)
        while start + self._page_size <= size:
            length = unsigned_at(data + start + self._commit_offset, 4) & 0x3FFFFFFF
            first = data + start + self._data_offset
            if self._data_offset + length <= self._page_size:  # The decoder skips any other.
                it = Page(first, first + length, unsigned_at(data + start, 8), first, 0)
                while next_record(cython.address(it)):
                    if it.size >= 2 and not self._keeps(it.record, it.size, it.time):
                        memset(it.record, 0, 2)
            start += self._page_size

    @cython.cfunc
    @cython.exceptval(-1)
    def _keeps(
        self, record: cython.p_uchar, length: cython.int, time: cython.ulonglong
    ) -> cython.bint:
        """Apply one event's rules. The numbers are Action of rules.py."""
        at: cython.int = self._starts[unsigned_at(record, 2)]
        action: cython.int
        offset: cython.int
        size: cython.int
        alias: bytes
        if at < 0:
            return False
        while action := self._rules[at]:
            offset, size = self._rules[at + 1], self._rules[at + 2]
            if offset + size > length or self._rules[at + 4] + 4 > length:
                return False
            if action == 3:
                if record[offset : offset + size] not in self._addresses:
                    return False
            else:
                alias = b"?"
                if action == 1:
                    alias = self._alias(unsigned_at(record + self._rules[at + 4], 4), time)
                if alias and not _write(alias, record, length, offset, size, self._rules[at + 3]):
                    return False
            at += 5
        return True

    @cython.cfunc
    def _alias(self, kernel_id: cython.uint, time: cython.ulonglong) -> bytes:
        """This is `Census.owner_of`, without a call into Python for the usual event."""
        known = self._tasks.get(kernel_id % _MOST_IDS)
        now: cython.longlong = time + self._clock_offset
        if known is None or not (
            cython.cast(cython.longlong, known[1]) <= now <= cython.cast(cython.longlong, known[2])
        ):
            return bytes(self._census.owner_of(kernel_id % _MOST_IDS, now).alias)
        return bytes(known[0].alias)


@cython.cfunc
@cython.exceptval(-1)
def _write(
    alias: bytes,
    record: cython.p_uchar,
    length: cython.int,
    offset: cython.int,
    size: cython.int,
    place: cython.int,
) -> cython.bint:
    """Replace a text. `place` is as in operations.py. Returns False if it is outside the record."""
    located: cython.uint
    if place == 1:
        size = length - offset
    elif place:
        located = unsigned_at(record + offset, min(size, 4))
        offset = (located & 0xFFFF) + (offset + size if place == 3 else 0)
        size = located >> 16
    if offset + size > length:
        return False
    if len(alias) >= size:
        alias = b"?"
    memset(record + offset, 0, size)
    if size > 1:
        memcpy(record + offset, cython.cast(cython.p_char, alias), len(alias))
    return True
