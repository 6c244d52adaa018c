# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
"""Finds out which waits were throttling, and tells the consumers that follow it.

No event marks throttling. A container's cpu.stat says how much there was in each window between two
readings, summed over CPUs. On one CPU, a container can only be throttled while it is stalled: it
has a task that waits there, and none that runs. The window's throttled time over its stalled time
is therefore the share of those waits that was throttling. That is known when the window ends.

It is too little if the limit of the pod's cgroup takes turns with the container's. But a task
that waits while its CPU is idle is certainly throttled, and has been since its wait began, so at
least that much is counted.

Cython compiles this module; it cannot run uncompiled.
"""

from typing import Any

import cython
from cython.cimports.fleettrace_analysis.schedule._consumer import Consumer
from cython.cimports.fleettrace_analysis.schedule._structs import (
    IDLE,
    WAITING,
    Interval,
    Settlement,
    Turn,
    keep_longer,
    stretch_of,
    with_one_more,
    zeroed,
)
from cython.cimports.libc.stdlib import free
from cython.cimports.libc.string import memset

_LONGEST_WAKEUP = cython.declare(cython.longlong, 1_000_000)

_Range = cython.struct(start=cython.longlong, end=cython.longlong)
_Window = cython.struct(
    start=cython.longlong, end=cython.longlong, throttled=cython.double, period_share=cython.double
)
_Owner = cython.struct(
    windows=cython.pointer(_Window),
    count=cython.int,
    current=cython.int,
    counted=cython.pointer(_Range),  # For each CPU, the newest stretch that `stalled` includes.
    stalled=cython.double,
    open=Settlement,
    left_over=cython.double,  # Throttled time of the last window, whose waits had not ended yet.
)


@cython.cfunc
@cython.inline
@cython.exceptval(check=False)
def _outside(
    start: cython.longlong, end: cython.longlong, other: cython.pointer[_Range]
) -> cython.longlong:
    return end - start - max(min(end, other.end) - max(start, other.start), 0)


@cython.final
@cython.cclass
class Throttling(Consumer):  # type: ignore[misc]
    _cpu_count: cython.int
    _owner_count: cython.int
    _owners: cython.pointer[_Owner]

    def __init__(self, cpus: int) -> None:
        self.states, self._cpu_count = 1 << WAITING, cpus

    def __dealloc__(self) -> None:
        for index in range(self._owner_count):
            free(self._owners[index].windows)
            free(self._owners[index].counted)
        free(self._owners)

    def add_owner(self, owner: Any) -> None:
        """Its windows are in order, and do not overlap."""
        self._owners = cython.cast(
            cython.pointer(_Owner),
            with_one_more(self._owners, self._owner_count, cython.sizeof(_Owner)),
        )
        it: cython.pointer[_Owner] = self._owners + self._owner_count
        self._owner_count += 1
        if owner.windows:
            it.windows = cython.cast(
                cython.pointer(_Window), zeroed(len(owner.windows), cython.sizeof(_Window))
            )
        for start, end, throttled, share in owner.windows:
            it.windows[it.count] = _Window(start, end, throttled, share)
            it.count += 1

    def finish(self) -> None:
        for index in range(self._owner_count):
            while self._owners[index].current < self._owners[index].count:
                self._close_window(index)

    @cython.cfunc
    @cython.exceptval(-1)
    def take(self, it: cython.pointer[Interval]) -> cython.int:
        owner: cython.pointer[_Owner] = self._owners + it.owner
        while owner.current < owner.count and it.end > owner.windows[owner.current].end:
            self._close_window(it.owner)
        if owner.current < owner.count and it.end > owner.windows[owner.current].start:
            self._add_wait(owner, it)
        return 0

    @cython.cfunc
    def _add_wait(self, owner: cython.pointer[_Owner], it: cython.pointer[Interval]) -> cython.int:
        if not owner.counted:
            owner.counted = cython.cast(
                cython.pointer(_Range), zeroed(self._cpu_count, cython.sizeof(_Range))
            )
        counted: cython.pointer[_Range] = owner.counted + it.cpu
        length: cython.double = it.end - it.start
        known_from: cython.longlong = it.end
        is_certain: cython.bint = False
        turn: cython.pointer[Turn]
        index: cython.int
        for index in range(it.turn_count):
            turn = it.turns + index
            known_from = turn.start
            if turn.owner != it.owner:
                owner.stalled += _outside(turn.start, turn.end, counted)
                is_certain |= turn.owner == IDLE and turn.end - turn.start > _LONGEST_WAKEUP
                turn.is_throttled = is_certain
                owner.open.certain += (turn.end - turn.start) * it.scale * is_certain
        share: cython.double = 1 - it.behind_own / length
        owner.stalled += _outside(it.start, known_from, counted) * share
        counted.start = min(counted.start, it.start) if it.start <= counted.end else it.start
        counted.end = it.end
        owner.open.waits += length * share
        owner.open.wall += it.wall * share
        owner.open.behind_others += it.behind_others
        keep_longer(cython.address(owner.open.longest), stretch_of(it))
        it.is_unsettled = True
        return 0

    @cython.cfunc
    def _close_window(self, index: cython.int) -> cython.int:
        owner: cython.pointer[_Owner] = self._owners + index
        window: cython.pointer[_Window] = owner.windows + owner.current
        it: cython.pointer[Settlement] = cython.address(owner.open)
        budget: cython.double = window.throttled + owner.left_over
        share: cython.double = budget / owner.stalled if budget < owner.stalled else 1
        it.start, it.end, it.owner = window.start, window.end, index
        it.throttled = max(share * it.waits, it.certain)
        it.left = max(min(it.waits - it.throttled, it.behind_others), 0)
        it.costly = it.left * (1 - window.period_share)
        consumer: Consumer = self.following
        while it.waits > 0 and consumer is not None:
            consumer.settle(it)
            consumer = consumer.following
        owner.left_over = max(min(budget - owner.stalled, window.throttled), 0)
        owner.stalled = 0
        owner.current += 1
        memset(it, 0, cython.sizeof(Settlement))
        return 0
