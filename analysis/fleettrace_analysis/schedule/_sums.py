# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
"""Adds up where each owner's time went, and how busy the machine was in each step.

An owner's peaks are the most within any five seconds, which begin at every half second. Cython
compiles this module; it cannot run uncompiled.
"""

from array import array
from collections.abc import Sequence
from typing import Any

import cython
from cython.cimports.fleettrace_analysis.schedule._consumer import Consumer
from cython.cimports.fleettrace_analysis.schedule._structs import (
    BLOCKED,
    RUNNING,
    WAITING,
    Interval,
    Settlement,
    Stretch,
    keep_longer,
    stretch_of,
    with_one_more,
    zeroed,
)
from cython.cimports.libc.stdlib import free
from cython.cimports.libc.string import memcpy, memset

from fleettrace_analysis.evidence import PERIOD

BUCKETS, BUCKETS_A_DOUBLING = 288, 8
ROWS = ("running", "runnable", "throttled", "crowded", "own", "device", "held")
"""The amounts that can be kept by step. Each has a row of totals, and then one of wall times."""

_BUCKETS = cython.declare(cython.int, BUCKETS)
_RUNNING = cython.declare(cython.int, ROWS.index("running"))
_RUNNABLE = cython.declare(cython.int, ROWS.index("runnable"))
_THROTTLED = cython.declare(cython.int, ROWS.index("throttled"))
_CROWDED = cython.declare(cython.int, ROWS.index("crowded"))
_OWN = cython.declare(cython.int, ROWS.index("own"))
_DEVICE = cython.declare(cython.int, ROWS.index("device"))
_HELD = cython.declare(cython.int, ROWS.index("held"))
_SLICES = cython.declare(cython.int, 10)
_SLICE = cython.declare(cython.longlong, PERIOD // 10)
_EARLIEST_ORIGIN = -(1 << 61)
"""A damaged trace can span centuries. From here on, no difference of times overflows."""

# A "wall" is the time in which at least one thread was so. The others are summed over threads.
_Amounts = cython.struct(
    running=cython.float,
    crowded=cython.float,
    crowded_wall=cython.float,
    own_wall=cython.float,
    device_wall=cython.float,
    held_wall=cython.float,
)
_Loss = cython.struct(total=cython.double, wall=cython.double, peak=cython.double, longest=Stretch)
_Owner = cython.struct(
    running=cython.double,
    runnable=cython.double,
    longest_wait=Stretch,
    throttled=_Loss,
    crowded=_Loss,  # The waits behind other owners that cost it something.
    own=_Loss,  # The waits behind its own threads.
    held=_Loss,  # The blocks that a thread of an app ended, as when it unlocks something.
    device=_Loss,  # All other blocks.
    device_count=cython.longlong,
    is_app=cython.bint,
    peak_running=cython.double,
    in_crowded_peak=_Amounts,
    slices=_Amounts[10],
    slice=cython.int,
    slice_end=cython.longlong,
    latencies=cython.p_uint,  # A histogram, only for an owner that the summary lists.
    has_run_on=cython.p_uchar,  # For such an owner, a bit for each CPU.
    by_step=cython.p_float,  # In seconds. An owner that is not listed has only the first of ROWS.
    rows=cython.int,
)


@cython.cfunc
@cython.exceptval(check=False)
def _advance(owner: cython.pointer[_Owner], now: cython.longlong) -> cython.int:
    """Note the peaks of the last slices, and begin the one that has this time."""
    sums = cython.declare(_Amounts, _Amounts(0, 0, 0, 0, 0, 0))
    index: cython.int
    for index in range(_SLICES):
        _add_to(cython.address(sums), owner.slices + index, 1)
    if sums.crowded_wall > owner.crowded.peak:
        owner.crowded.peak, owner.in_crowded_peak = sums.crowded_wall, sums
    owner.peak_running = max(owner.peak_running, sums.running)
    owner.own.peak = max(owner.own.peak, sums.own_wall)
    owner.device.peak = max(owner.device.peak, sums.device_wall)
    owner.held.peak = max(owner.held.peak, sums.held_wall)
    passed: cython.longlong = (now - owner.slice_end) // _SLICE + 1
    for _ in range(min(passed, _SLICES)):
        owner.slice = (owner.slice + 1) % _SLICES
        memset(owner.slices + owner.slice, 0, cython.sizeof(_Amounts))
    owner.slice_end += passed * _SLICE
    return 0


@cython.cfunc
@cython.inline
@cython.exceptval(check=False)
def _add_to(
    sums: cython.pointer[_Amounts], it: cython.pointer[_Amounts], share: cython.float
) -> cython.int:
    sums.running += it.running * share
    sums.crowded += it.crowded * share
    sums.crowded_wall += it.crowded_wall * share
    sums.own_wall += it.own_wall * share
    sums.device_wall += it.device_wall * share
    sums.held_wall += it.held_wall * share
    return 0


@cython.cfunc
@cython.inline
@cython.exceptval(check=False)
def _add_recent(
    owner: cython.pointer[_Owner],
    start: cython.longlong,
    end: cython.longlong,
    it: _Amounts,  # type: ignore[valid-type]
) -> cython.int:
    """Divide these amounts among the slices that their time covers."""
    index: cython.int
    edge: cython.longlong
    covered: cython.double
    if end >= owner.slice_end:
        _advance(owner, end)
    if start >= owner.slice_end - _SLICE:
        return _add_to(owner.slices + owner.slice, cython.address(it), 1)
    for index in range(_SLICES):
        edge = owner.slice_end - index * _SLICE
        covered = min(end, edge) - max(start, edge - _SLICE)
        if covered > 0:
            at: cython.int = (owner.slice + _SLICES - index) % _SLICES
            _add_to(owner.slices + at, cython.address(it), covered / (end - start))
    return 0


@cython.cfunc
@cython.inline
@cython.exceptval(check=False)
def _bucket(length: cython.double) -> cython.int:
    """Bucket 8 * n begins at 2 ** n ns, and the next seven divide that doubling evenly."""
    bits = cython.declare(cython.longlong, 0)
    memcpy(cython.address(bits), cython.address(length), 8)
    # These are a double's exponent, and the first three bits of its fraction.
    return min((bits >> 49) - 8 * 1023, _BUCKETS - 1)


@cython.final
@cython.cclass
class Sums(Consumer):  # type: ignore[misc]
    _cpu_count: cython.int
    _origin: cython.longlong
    _step: cython.longlong
    _steps: cython.int
    _last_step: cython.longlong
    _busy: cython.p_double
    _queue: cython.p_double
    _by_step: cython.bint
    _owner_count: cython.int
    _owners: cython.pointer[_Owner]

    def __init__(self, cpus: int, steps: tuple[int, int, int], by_step: bool) -> None:
        """`steps` has their start, length and number. With `by_step`, each owner has them too."""
        self._by_step = by_step
        self.states, self._cpu_count = 1 << RUNNING | 1 << WAITING | 1 << BLOCKED, cpus
        origin, self._step, self._steps = steps
        self._origin = max(origin, _EARLIEST_ORIGIN)
        self._busy = cython.cast(cython.p_double, zeroed(2 * self._steps, 8))
        self._queue = self._busy + self._steps

    def __dealloc__(self) -> None:
        for index in range(self._owner_count):
            free(self._owners[index].latencies)
            free(self._owners[index].has_run_on)
            free(self._owners[index].by_step)
        free(self._owners)
        free(self._busy)

    def add_owner(self, owner: Any) -> None:
        self._owners = cython.cast(
            cython.pointer(_Owner),
            with_one_more(self._owners, self._owner_count, cython.sizeof(_Owner)),
        )
        it: cython.pointer[_Owner] = self._owners + self._owner_count
        self._owner_count += 1
        it.is_app = owner.is_app
        if owner.key is not None:
            it.has_run_on = cython.cast(cython.p_uchar, zeroed(self._cpu_count // 8 + 1, 1))
            it.latencies = cython.cast(cython.p_uint, zeroed(_BUCKETS, 4))
        if self._by_step:
            it.rows = len(ROWS) if it.latencies else 1
            it.by_step = cython.cast(cython.p_float, zeroed(2 * it.rows * self._steps, 4))

    def finish(self) -> None:
        index: cython.int
        for index in range(self._owner_count):
            _advance(self._owners + index, self._owners[index].slice_end)

    def owner(self, index: int) -> dict[str, Any]:
        """Return an owner's sums, by the names of the struct's fields."""
        if not 0 <= index < self._owner_count:
            raise IndexError(index)
        it: cython.pointer[_Owner] = self._owners + cython.cast(cython.int, index)
        is_listed: cython.bint = it.latencies != cython.NULL
        return {
            "running": it.running,
            "runnable": it.runnable,
            "longest_wait": it.longest_wait,
            "throttled": it.throttled,
            "crowded": it.crowded,
            "own": it.own,
            "held": it.held,
            "device": it.device,
            "device_count": it.device_count,
            "peak_running": it.peak_running,
            "in_crowded_peak": it.in_crowded_peak,
            "has_run_on": it.has_run_on[: self._cpu_count // 8 + 1] if is_listed else b"",
            "latencies": {
                n: it.latencies[n] for n in range(_BUCKETS * is_listed) if it.latencies[n]
            },
        }

    def by_step(self, index: int) -> dict[str, tuple[Sequence[float], Sequence[float]]]:
        """Return an owner's totals and wall times for each of ROWS. They are empty if not kept."""
        if not 0 <= index < self._owner_count:
            raise IndexError(index)
        it: cython.pointer[_Owner] = self._owners + cython.cast(cython.int, index)
        kept, count = array("f"), self._steps
        if it.rows:
            kept.frombytes(cython.cast(cython.p_char, it.by_step)[: 8 * it.rows * self._steps])
        rows = [kept[at * count : (at + 1) * count] for at in range(2 * len(ROWS))]
        return dict(zip(ROWS, zip(rows[::2], rows[1::2], strict=True), strict=True))

    def steps(self) -> tuple[list[float], list[float]]:
        """Return, for each step, the time that CPUs were busy and that tasks waited behind them."""
        indexes = range(self._steps)
        return [self._busy[it] for it in indexes], [self._queue[it] for it in indexes]

    @cython.cfunc
    @cython.exceptval(-1)
    def take(self, it: cython.pointer[Interval]) -> cython.int:
        owner: cython.pointer[_Owner] = self._owners + it.owner
        length: cython.double = it.end - it.start
        if it.state == WAITING:
            return self._add_wait(owner, it)
        if it.state == BLOCKED:
            return self._add_block(owner, it)
        self._spread(self._busy, it.start, it.end, 1)
        if not it.is_cut:
            owner.running += length
            self._keep(owner, _RUNNING, it.start, it.end, length, 0)
            _add_recent(owner, it.start, it.end, _Amounts(length, 0, 0, 0, 0, 0))
            if owner.has_run_on:
                owner.has_run_on[it.cpu >> 3] |= 1 << (it.cpu & 7)
        return 0

    @cython.cfunc
    @cython.exceptval(-1)
    def settle(self, it: cython.pointer[Settlement]) -> cython.int:
        owner: cython.pointer[_Owner] = self._owners + it.owner
        wall: cython.double = it.wall / it.waits
        owner.throttled.total += it.throttled
        owner.throttled.wall += it.throttled * wall
        owner.crowded.total += it.costly
        owner.crowded.wall += it.costly * wall
        _add_recent(owner, it.start, it.end, _Amounts(0, it.costly, it.costly * wall, 0, 0, 0))
        self._keep(owner, _THROTTLED, it.start, it.end, it.throttled, it.throttled * wall)
        self._keep(owner, _CROWDED, it.start, it.end, it.costly, it.costly * wall)
        if it.throttled > 0:
            keep_longer(cython.address(owner.throttled.longest), it.longest)
        if it.left > 0:
            self._spread(self._queue, it.start, it.end, it.left / (it.end - it.start))
        return 0

    @cython.cfunc
    @cython.inline
    @cython.exceptval(check=False)
    def _add_wait(self, owner: cython.pointer[_Owner], it: cython.pointer[Interval]) -> cython.int:
        length: cython.double = it.end - it.start
        own: cython.double = it.behind_own
        others: cython.double = 0 if it.is_unsettled else it.behind_others
        owner.runnable += length
        self._keep(owner, _RUNNABLE, it.start, it.end, length, 0)
        keep_longer(cython.address(owner.longest_wait), stretch_of(it))
        if owner.latencies:
            owner.latencies[_bucket(length)] += 1
        if not own + others:
            return 0
        inverse: cython.double = 1 / length
        wall: cython.double = it.wall * inverse
        owner.crowded.total += others
        owner.crowded.wall += others * wall
        owner.own.total += own
        owner.own.wall += own * wall
        self._keep(owner, _CROWDED, it.start, it.end, others, others * wall)
        self._keep(owner, _OWN, it.start, it.end, own, own * wall)
        if own > others:
            keep_longer(cython.address(owner.own.longest), stretch_of(it))
        _add_recent(owner, it.start, it.end, _Amounts(0, others, others * wall, own * wall, 0, 0))
        return self._spread(self._queue, it.start, it.end, (own + others) * inverse)

    @cython.cfunc
    @cython.exceptval(check=False)
    def _add_block(self, owner: cython.pointer[_Owner], it: cython.pointer[Interval]) -> cython.int:
        is_held: cython.bint = (
            it.knows_interrupts and it.ended_by > 0 and self._owners[it.waker_owner].is_app
        )
        loss: cython.pointer[_Loss] = (
            cython.address(owner.held) if is_held else cython.address(owner.device)
        )
        loss.total += it.end - it.start
        loss.wall += it.wall
        keep_longer(cython.address(loss.longest), stretch_of(it))
        owner.device_count += not is_held
        self._keep(
            owner, _HELD if is_held else _DEVICE, it.start, it.end, it.end - it.start, it.wall
        )
        held: cython.double = it.wall * is_held
        return _add_recent(owner, it.start, it.end, _Amounts(0, 0, 0, 0, it.wall - held, held))

    @cython.cfunc
    @cython.inline
    @cython.exceptval(check=False)
    def _keep(
        self,
        owner: cython.pointer[_Owner],
        row: cython.int,
        start: cython.longlong,
        end: cython.longlong,
        total: cython.double,
        wall: cython.double,
    ) -> cython.int:
        """Divide these amounts among the owner's steps that their time covers."""
        if row >= owner.rows or start >= end:
            return 0
        totals: cython.p_float = owner.by_step + 2 * row * self._steps
        scale: cython.double = 1e-9 / (end - start)
        start = max(start, self._origin)
        step: cython.longlong = (start - self._origin) // self._step
        edge: cython.longlong
        while start < end and step < self._steps:
            edge = min(self._origin + (step + 1) * self._step, end)
            totals[step] += total * scale * (edge - start)
            totals[self._steps + step] += wall * scale * (edge - start)
            start, step = edge, step + 1
        return 0

    @cython.cfunc
    @cython.inline
    @cython.exceptval(check=False)
    def _spread(
        self, sums: cython.p_double, start: cython.longlong, end: cython.longlong, by: cython.double
    ) -> cython.int:
        """Add a stretch of time, multiplied by `by`, to the steps that it covers."""
        start = max(start, self._origin)
        step: cython.longlong = self._last_step
        if not 0 <= start - self._origin - step * self._step < self._step:  # Dividing is slow.
            step = self._last_step = (start - self._origin) // self._step
        edge: cython.longlong
        while start < end and step < self._steps:
            edge = min(self._origin + (step + 1) * self._step, end)
            sums[step] += (edge - start) * by
            start, step = edge, step + 1
        return 0
