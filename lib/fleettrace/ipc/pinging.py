"""Finding the offset of the clock at a link's other end.

Both ends do the same: read the clock, and send the reading at once. So their own delays cancel out.
The quickest message of each direction counts, whichever round trips the two belong to.
"""

import asyncio
import heapq
from collections.abc import Callable

from fleettrace import clocks, waiting
from fleettrace.clocks import Bounds

_BATCH = 12
_MOST_ROUNDS = 480
_AGREEING = 4
_AGREEMENT_NS = 25_000
"""Pinging ends when a few messages of each direction have come this close to the quickest."""
_LONGEST_ROUND = 5.0


class Pinger:
    def __init__(self, ping: Callable[[int], None]) -> None:
        self._ping = ping
        self._turn = asyncio.Lock()
        self._done = asyncio.Event()
        self._first = asyncio.Event()
        self._rounds: list[tuple[int, int, int]] = []
        self._sent = 0
        self._measuring = False
        self._in_flight = False

    async def measure(self, budget: float, *, insist: bool) -> Bounds | None:
        """In `budget` seconds, or with `insist` as many more as one round trip takes."""
        if self._turn.locked() and not insist:
            return None
        async with self._turn:
            self._rounds, self._measuring = [], True
            self._done.clear()
            self._first.clear()
            try:
                # A second ping's answer could not be told from that of the one under way.
                if not self._in_flight:
                    self._send(clocks.now())
                if not await waiting.any_of(self._done, timeout=budget) and insist:
                    await waiting.any_of(self._first, timeout=_LONGEST_ROUND)
            finally:
                self._measuring = False
            return _bounds(self._rounds) if self._rounds else None

    def restart(self) -> None:
        """There is a new connection, and the old one's ping will not be answered."""
        self._in_flight = False
        if self._measuring:
            self._send(clocks.now())

    def answered(self, remote: int, now: int) -> None:
        sent, self._in_flight = self._sent, False
        if not self._measuring:
            return
        self._send(now)
        rounds = self._rounds
        rounds.append((sent, remote, now))
        if len(rounds) == 1:
            self._first.set()
        elif not len(rounds) % _BATCH and (len(rounds) >= _MOST_ROUNDS or _settled(rounds)):
            self._measuring = False
            self._done.set()

    def _send(self, now: int) -> None:
        self._ping(now)
        self._sent, self._in_flight = now, True


def _settled(rounds: list[tuple[int, int, int]]) -> bool:
    there = heapq.nsmallest(_AGREEING, (remote - sent for sent, remote, _ in rounds))
    back = heapq.nsmallest(_AGREEING, (arrived - remote for _, remote, arrived in rounds))
    return max(there[-1] - there[0], back[-1] - back[0]) <= _AGREEMENT_NS


def _bounds(rounds: list[tuple[int, int, int]]) -> Bounds:
    """As they hold at the end, however the clocks have drifted since each message."""
    low, low_at = max((remote - arrived, sent) for sent, remote, arrived in rounds)
    high, high_at = min((remote - sent, sent) for sent, remote, _ in rounds)
    return Bounds(low, high).moved(0, clocks.possible_drift(clocks.now() - min(low_at, high_at)))
