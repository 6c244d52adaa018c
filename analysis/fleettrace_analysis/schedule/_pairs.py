# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
"""Adds up who waited behind whom. Cython compiles this module; it cannot run uncompiled."""

from collections.abc import Iterator
from typing import Any

import cython
from cython.cimports.fleettrace_analysis.schedule._consumer import Consumer
from cython.cimports.fleettrace_analysis.schedule._structs import (
    UNKNOWN,
    WAITING,
    Interval,
    Settlement,
    Stretch,
    Turn,
    hashed,
    stretch_of,
    with_one_more,
    zeroed,
)
from cython.cimports.libc.stdlib import free

from fleettrace_analysis.evidence import PART

_SHORT_TURN = cython.declare(cython.double, 100_000)
_THIRD = cython.declare(cython.longlong, PART // 3)

# An owner's pairs that wait for a Settlement are a list, which is linked by their culprits.
_Owner = cython.struct(first_unsettled=cython.int, is_listed=cython.bint)
_Pair = cython.struct(
    victim=cython.int,
    culprit=cython.int,
    whole=cython.double,  # With throttling.
    waited=cython.double,
    cost=cython.double,
    unsettled=cython.double,
    next_unsettled=cython.int,
    longest=Stretch,  # The wait of which the culprit had the longest turn.
    longest_turn=cython.float,
    culprit_tid=cython.int,
    thirds=cython.float[3],  # The waiting in each third of the newest PART, the newest first.
    third=cython.int,
    most=cython.float,  # The most waiting within one PART, and the last third of that.
    most_third=cython.int,
)


@cython.cfunc
@cython.inline
@cython.exceptval(check=False)
def _add_recent(
    pair: cython.pointer[_Pair], time: cython.longlong, length: cython.double
) -> cython.int:
    third: cython.int = time // _THIRD
    for _ in range(min(third - pair.third, 3)):
        pair.thirds[2], pair.thirds[1], pair.thirds[0] = pair.thirds[1], pair.thirds[0], 0
    pair.third = max(third, pair.third)
    pair.thirds[0] += length
    recent: cython.float = pair.thirds[0] + pair.thirds[1] + pair.thirds[2]
    if recent > pair.most:
        pair.most, pair.most_third = recent, pair.third
    return 0


@cython.final
@cython.cclass
class Pairs(Consumer):  # type: ignore[misc]
    _owner_count: cython.int
    _owners: cython.pointer[_Owner]
    _most: cython.Py_ssize_t
    _count: cython.Py_ssize_t
    _slots: cython.Py_ssize_t
    _pairs: cython.pointer[_Pair]

    def __init__(self, most: int) -> None:
        self.states, self._most = 1 << WAITING, most
        self._grow()

    def __dealloc__(self) -> None:
        free(self._owners)
        free(self._pairs)

    def add_owner(self, owner: Any) -> None:
        self._owners = cython.cast(
            cython.pointer(_Owner),
            with_one_more(self._owners, self._owner_count, cython.sizeof(_Owner)),
        )
        self._owners[self._owner_count].is_listed = owner.key is not None
        self._owner_count += 1

    def __iter__(
        self,
    ) -> Iterator[tuple[int, int, float, float, dict[str, int], float, int, float, int]]:
        """Yield who waited behind whom.

        Each has the victim, the culprit, the time, the part of it that cost the victim something,
        and of the culprit's longest turn: the wait, the length of the turn, and the culprit's tid.
        Last come the largest share of the time that fell within one PART, and the end of that.
        """
        index: cython.Py_ssize_t
        for index in range(self._slots):
            it: cython.pointer[_Pair] = self._pairs + index
            if it.victim:
                longest = (it.longest, it.longest_turn, it.culprit_tid)
                most = it.most / (it.whole or 1), (it.most_third + 1) * _THIRD
                yield it.victim, it.culprit, it.waited, it.cost, *longest, *most

    @cython.cfunc
    @cython.exceptval(-1)
    def take(self, it: cython.pointer[Interval]) -> cython.int:
        owner: cython.pointer[_Owner] = self._owners + it.owner
        turn: cython.pointer[Turn]
        pair: cython.pointer[_Pair]
        length: cython.double
        index: cython.int
        for index in range(it.turn_count if owner.is_listed else 0):
            turn = it.turns + index
            if turn.owner <= UNKNOWN:
                continue
            length = turn.end - turn.start
            pair = self._slot(it.owner, turn.owner)
            if not pair.victim:
                pair = self._new_pair(it.owner, turn.owner, length)
            _add_recent(pair, it.end, length * it.scale)
            pair.whole += length * it.scale
            if it.is_unsettled and turn.owner != it.owner:
                if not pair.unsettled:
                    pair.next_unsettled, owner.first_unsettled = owner.first_unsettled, pair.culprit
                pair.unsettled += length * it.scale
                continue
            pair.waited += length * it.scale
            pair.cost += length * it.scale
            if length > pair.longest_turn:
                pair.longest, pair.longest_turn, pair.culprit_tid = stretch_of(it), length, turn.tid
        return 0

    @cython.cfunc
    @cython.exceptval(-1)
    def settle(self, it: cython.pointer[Settlement]) -> cython.int:
        owner: cython.pointer[_Owner] = self._owners + it.owner
        while owner.first_unsettled:
            pair: cython.pointer[_Pair] = self._slot(it.owner, owner.first_unsettled)
            share: cython.double = pair.unsettled / max(it.behind_others, pair.unsettled)
            pair.waited += share * it.left
            pair.cost += share * it.costly
            pair.unsettled, owner.first_unsettled = 0, pair.next_unsettled
        return 0

    @cython.cfunc
    def _new_pair(
        self, victim: cython.int, culprit: cython.int, length: cython.double
    ) -> cython.pointer[_Pair]:
        # When there are too many pairs, first short turns and then all get no pair of their own.
        if self._count >= self._most >> (length < _SHORT_TURN):
            culprit = UNKNOWN
        if 4 * self._count >= 3 * self._slots:
            self._grow()
        pair: cython.pointer[_Pair] = self._slot(victim, culprit)
        self._count += not pair.victim
        pair.victim, pair.culprit = victim, culprit
        return pair

    @cython.cfunc
    @cython.inline
    @cython.exceptval(check=False)
    def _slot(self, victim: cython.int, culprit: cython.int) -> cython.pointer[_Pair]:
        """Return the pair's slot in the hash table, which is empty if the pair is new."""
        at: cython.Py_ssize_t = hashed(cython.cast(cython.ulonglong, victim) << 24 ^ culprit)
        pair: cython.pointer[_Pair] = self._pairs + (at & self._slots - 1)
        while pair.victim and not (pair.victim == victim and pair.culprit == culprit):
            at += 1
            pair = self._pairs + (at & self._slots - 1)
        return pair

    @cython.cfunc
    def _grow(self) -> cython.int:
        old: cython.pointer[_Pair] = self._pairs
        slots: cython.Py_ssize_t = self._slots
        self._pairs = cython.cast(
            cython.pointer(_Pair), zeroed(2 * slots or 16, cython.sizeof(_Pair))
        )
        self._slots = 2 * slots or 16
        for index in range(slots):
            if old[index].victim:
                self._slot(old[index].victim, old[index].culprit)[0] = old[index]
        free(old)
        return 0
