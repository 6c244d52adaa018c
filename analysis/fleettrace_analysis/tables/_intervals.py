# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
"""Turns one machine's intervals into rows, and adds up each thread's.

How much of a wait was throttling is known only at its Settlement, long after it has ended. So the
schedule is read twice. `Shares` notes the Settlements, and `Rows` then divides each wait by them.

Cython compiles this module; it cannot run uncompiled.
"""

from array import array
from collections.abc import Callable, Sequence
from typing import Any

import cython
from cython.cimports.fleettrace_analysis.schedule._consumer import Consumer
from cython.cimports.fleettrace_analysis.schedule._structs import (
    BLOCKED,
    INTERRUPT,
    RUNNING,
    SLEEPING,
    UNKNOWN,
    WAITING,
    Interval,
    Settlement,
    Turn,
    with_one_more,
)
from cython.cimports.fleettrace_analysis.tables._cells import Cell, Cells
from cython.cimports.libc.stdlib import free
from cython.cimports.libc.string import memset

STATES = ("Running", "Throttled", "Waiting", "Blocked", "Sleeping")
ENDERS = ("Thread", "Interrupt", "SoftInterrupt")
INTERVAL_CELLS, THREAD_CELLS = 15, 9
"""schedule.py names the cells of both kinds of row. One that stands for null is negative."""

_RUNNING = cython.declare(cython.int, STATES.index("Running"))
_THROTTLED = cython.declare(cython.int, STATES.index("Throttled"))
_WAITING = cython.declare(cython.int, STATES.index("Waiting"))
_BLOCKED = cython.declare(cython.int, STATES.index("Blocked"))
_SLEEPING = cython.declare(cython.int, STATES.index("Sleeping"))

# The share that was throttling, of the waits behind other owners and of those behind nobody.
_Share = cython.struct(behind_others=cython.double, rest=cython.double)


@cython.final
@cython.cclass
class Shares(Consumer):  # type: ignore[misc]
    by_owner = cython.declare(list, visibility="readonly")
    """For each owner, the two numbers of a _Share for each of its Settlements."""

    def __init__(self) -> None:
        self.by_owner = []

    def add_owner(self, owner: Any) -> None:
        self.by_owner.append(array("d") if owner.windows else ())

    @cython.cfunc
    @cython.exceptval(-1)
    def settle(self, it: cython.pointer[Settlement]) -> cython.int:
        behind: cython.double = it.behind_others - it.left
        rest: cython.double = it.waits - it.behind_others
        shares = self.by_owner[it.owner]
        shares.append(behind / it.behind_others if it.behind_others > 0 else 0)
        shares.append(min(max((it.throttled - behind) / rest, 0), 1) if rest > 0 else 0)
        return 0


@cython.final
@cython.cclass
class Rows(Consumer):  # type: ignore[misc]
    _intervals: Cells
    _threads: Cells
    _thread_rows: dict[int, int]
    _pid_of: Any
    _first_owner: cython.longlong
    _first_name: cython.longlong
    _shift: cython.longlong
    _origin: cython.longlong
    _coming: list[Any]
    _owner_count: cython.int
    _shares: cython.pointer[_Share]
    # These are the row of the present interval's thread, and that interval's newest row.
    _thread: cython.pointer[Cell]
    _row: cython.pointer[Cell]

    def __init__(
        self,
        cells: tuple[Any, Any, dict[int, int]],
        firsts: tuple[int, int],
        clock: Sequence[int],
        shares: Sequence[Sequence[float]],
        pid_of: Callable[[int], int],
    ) -> None:
        """All machines share `cells`: the intervals, the threads, and an index of the latter.

        So this machine's owners and names are numbered from `firsts` on.
        """
        self.states = 1 << RUNNING | 1 << WAITING | 1 << BLOCKED | 1 << SLEEPING
        self._intervals, self._threads, self._thread_rows = cells
        self._first_owner, self._first_name = firsts
        self._shift, self._origin = clock
        self._coming, self._pid_of = [iter(it) for it in shares], pid_of

    def __dealloc__(self) -> None:
        free(self._shares)

    def add_owner(self, owner: Any) -> None:
        if self._owner_count >= len(self._coming):
            raise OSError("the trace changed while it was read")
        self._shares = cython.cast(
            cython.pointer(_Share),
            with_one_more(self._shares, self._owner_count, cython.sizeof(_Share)),
        )
        self._owner_count += 1
        self._next_share(self._owner_count - 1)

    @cython.cfunc
    @cython.exceptval(-1)
    def settle(self, it: cython.pointer[Settlement]) -> cython.int:
        return self._next_share(it.owner)

    @cython.cfunc
    @cython.exceptval(-1)
    def take(self, it: cython.pointer[Interval]) -> cython.int:
        if it.is_cut or it.start >= it.end:
            return 0
        self._find_thread(it)
        if it.state == WAITING:
            return self._add_wait(it)
        if it.state == RUNNING:
            return self._add(it, _RUNNING, it.start, it.end)
        self._add(it, _BLOCKED if it.state == BLOCKED else _SLEEPING, it.start, it.end)
        if it.ended_by > 0:
            self._row[12].integer = 0
            self._row[13].integer = self._first_owner + it.waker_owner
            self._row[14].integer = it.ended_by
        elif it.ended_by:
            self._row[12].integer = 1 if it.ended_by == INTERRUPT else 2
        return 0

    @cython.cfunc
    def _next_share(self, owner: cython.int) -> cython.int:
        coming = self._coming[owner]
        self._shares[owner].behind_others = next(coming, 0)
        self._shares[owner].rest = next(coming, 0)
        return 0

    @cython.cfunc
    def _find_thread(self, it: cython.pointer[Interval]) -> cython.int:
        owner: cython.longlong = self._first_owner + it.owner
        key = owner << 32 | cython.cast(cython.uint, it.tid)
        index: cython.Py_ssize_t = self._thread_rows.get(key, -1)
        if index >= 0:
            self._thread = self._threads.first + index * self._threads.width
        else:
            self._thread = self._threads.add_row()
            self._thread_rows[key] = self._threads.count - 1
            memset(self._thread, 0, self._threads.width * cython.sizeof(Cell))
            self._thread[0].integer = owner
            self._thread[1].integer = self._pid_of(it.tid)
            self._thread[2].integer = it.tid
        self._thread[3].integer = self._first_name + it.name
        return 0

    @cython.cfunc
    def _add_wait(self, it: cython.pointer[Interval]) -> cython.int:
        """If the oldest turns are forgotten, the others are stretched, as the sums have them."""
        at: cython.longlong = it.start
        turn: cython.pointer[Turn]
        index: cython.int
        for index in range(it.turn_count - 1, -1, -1):
            turn = it.turns + index
            if index == it.turn_count - 1 and it.scale == 1:
                at = self._add_turn(it, UNKNOWN, at, turn.start)
            before: cython.longlong = cython.cast(cython.longlong, (it.end - turn.end) * it.scale)
            at = self._add_turn(it, turn.owner, at, it.end - before)
        self._add_turn(it, UNKNOWN, at, it.end)
        self._row[10].number = (it.end - it.start) / 1e9
        self._row[11].integer = self._intervals.count - 1
        return 0

    @cython.cfunc
    def _add_turn(
        self,
        it: cython.pointer[Interval],
        behind: cython.int,
        start: cython.longlong,
        end: cython.longlong,
    ) -> cython.longlong:
        """Returns the time up to which the wait now has rows."""
        if end <= start:
            return start
        shares: cython.pointer[_Share] = self._shares + it.owner
        middle: cython.longlong = start
        if it.is_unsettled and behind != it.owner:
            share: cython.double = shares.behind_others if behind > UNKNOWN else shares.rest
            middle += min(cython.cast(cython.longlong, (end - start) * share + 0.5), end - start)
        if start < middle:
            self._add(it, _THROTTLED, start, middle)
        if middle < end:
            self._add(it, _WAITING, middle, end)
            self._row[9].integer = self._first_owner + behind
        return end

    @cython.cfunc
    def _add(
        self,
        it: cython.pointer[Interval],
        state: cython.int,
        start: cython.longlong,
        end: cython.longlong,
    ) -> cython.int:
        row: cython.pointer[Cell] = self._intervals.add_row()
        index: cython.int
        for index in range(4):
            row[index] = self._thread[index]
        row[4].integer = state
        row[5].integer = start + self._shift
        row[6].number = (start - self._origin) / 1e9
        row[7].number = (end - start) / 1e9
        row[8].integer = it.cpu
        for index in range(9, 15):
            row[index].integer = -1
        self._thread[4 + state].number += row[7].number
        self._row = row
        return 0
