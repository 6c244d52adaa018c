# cython: language_level=3, boundscheck=True, wraparound=False, initializedcheck=False
# mypy: disable-error-code="valid-type, attr-defined"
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

_MOST_IDS = cython.declare(cython.uint, 1 << 22)

# What the census has said of a task during one batch of pages. An alias of size 0 is none.
_Alias = cython.struct(
    batch=cython.ulonglong,
    kernel_id=cython.uint,
    began=cython.longlong,
    ended=cython.longlong,
    size=cython.int,
    text=cython.char[16],
)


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
    _batch: cython.ulonglong
    _aliases = cython.declare(_Alias[1024])
    _blank: _Alias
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
        self._census, self._addresses = census, census.addresses.own
        self._blank.size, self._blank.text[0] = 1, ord("?")

    def apply(self, pages: bytearray, size: cython.Py_ssize_t) -> None:
        if not 0 <= size <= len(pages):
            raise ValueError("the range is outside the pages")
        data: cython.p_uchar = pages
        start: cython.Py_ssize_t = 0
        length: cython.Py_ssize_t
        first: cython.p_uchar
        it = cython.declare(Page)
        self._batch += 1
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
        place: cython.int
        alias: cython.pointer[_Alias]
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
                alias = cython.address(self._blank)
                if action == 1:
                    alias = self._alias(unsigned_at(record + self._rules[at + 4], 4), time)
                place = self._rules[at + 3]
                if alias.size and not _write(alias, record, length, offset, size, place):
                    return False
            at += 5
        return True

    @cython.cfunc
    def _alias(self, kernel_id: cython.uint, time: cython.ulonglong) -> cython.pointer[_Alias]:
        kernel_id &= _MOST_IDS - 1
        now: cython.longlong = time + self._clock_offset
        it: cython.pointer[_Alias] = cython.address(self._aliases[kernel_id & 1023])
        if it.batch != self._batch or it.kernel_id != kernel_id or not it.began <= now <= it.ended:
            owner, it.began, it.ended = self._census.task_at(kernel_id, now)
            text: bytes = owner.alias[:15]
            it.batch, it.kernel_id, it.size = self._batch, kernel_id, len(text)
            memcpy(it.text, cython.cast(cython.p_char, text), it.size)
        return it


@cython.cfunc
@cython.exceptval(-1)
def _write(
    alias: cython.pointer[_Alias],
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
    memset(record + offset, 0, size)
    if alias.size < size:
        memcpy(record + offset, alias.text, alias.size)
    elif size > 1:
        record[offset] = ord("?")
    return True
