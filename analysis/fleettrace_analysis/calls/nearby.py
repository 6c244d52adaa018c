"""The calls that went on at the same times as those that are explained, and how to find them."""

import bisect
import itertools
import statistics
from collections import Counter, defaultdict
from collections.abc import Iterable

from fleettrace_analysis.calls.records import (
    CONNECT,
    FILE_LOCK,
    FULL_WINDOW,
    LOOKUP,
    MADE,
    SERVED,
    Call,
)
from fleettrace_analysis.calls.services import place
from fleettrace_analysis.paths import Party

MOST_CALLS = 50_000

_Thread = tuple[int, int]
"""The id of a machine, and a tid."""
_CLOCK_ERROR = 5_000_000
_LONG = 5_000_000
_FEWEST_TURNS, _SHORTEST_TURN, _AT_ONCE = 3, 5_000_000, 1_000_000
_UNEVEN = 0.05
_LOOKUP_LASTS = 50_000_000
_WINDOW_OPENS = 20_000_000
"""A writer is woken only when much of what it had written is acknowledged."""


class Nearby:
    def __init__(self) -> None:
        self._moved: Counter[Party] = Counter()
        self._of_party: defaultdict[tuple[Party, int], list[Call]] = defaultdict(list)
        self._loops: set[_Thread] = set()
        self._reads: defaultdict[_Thread, list[Call]] = defaultdict(list)
        self._sends: defaultdict[_Thread, list[Call]] = defaultdict(list)
        self._connections: defaultdict[tuple[str, int, bool], list[Call]] = defaultdict(list)
        self._windows: defaultdict[int, list[Call]] = defaultdict(list)

    def add(self, call: Call) -> None:
        if call.kind == FULL_WINDOW:
            self._windows[call.machine.id].append(call)
            return
        self._sends[call.machine.id, call.sender].append(call)
        if call.kind == SERVED and call.end - call.read >= _LONG:
            self._moved[call.party] += 4 if call.reader != call.sender else -1
        if call.kind in (SERVED, MADE):
            self._of_party[call.party, call.kind].append(call)
        if call.kind in (SERVED, MADE, CONNECT):
            self._reads[call.machine.id, call.reader].append(call)
            self._connections[place(call), call.client[1], call.kind == SERVED].append(call)

    def finish(self) -> None:
        for index, key in ((self._reads, _read), (self._sends, _sent), (self._connections, _began)):
            for calls in index.values():
                calls.sort(key=key)
        for calls in (*self._of_party.values(), *self._windows.values()):
            calls.sort(key=_end)
        for thread, calls in self._reads.items():
            served = (it for it in calls if it.kind == SERVED)
            if any(after.read < it.end for it, after in itertools.pairwise(served)):
                self._loops.add(thread)

    def is_event_loop(self, machine: int, tid: int) -> bool:
        """Whether this thread has read a request before an earlier one was answered."""
        return (machine, tid) in self._loops

    def served_at(self, parties: Iterable[Party], start: int, end: int) -> Call | None:
        """Return the one call that was read and answered at these times of the host's clock."""
        found = [
            it
            for party in parties
            for it in self._of_party.get((party, SERVED), ())
            if abs(it.machine.to_host_time(it.read) - start) < _CLOCK_ERROR
            and abs(it.machine.to_host_time(it.end) - end) < _CLOCK_ERROR
        ]
        return found[0] if len(found) == 1 else None

    def just_answered(self, party: Party, time: int) -> Call | None:
        """Return the answer that any of its threads has just read, if there was only one."""
        found = self._ended(party, MADE, time - _AT_ONCE, time)
        return found[0] if len(found) == 1 else None

    def took_turns(self, call: Call, inner: Call) -> bool:
        """Whether `call` could make `inner` only once another request was done with that peer.

        Meanwhile each call to it followed the answer to the last at once, which a lock or a full
        pool brings about. They must be too few for that to be chance.
        """
        if not (before := self._turns_before(call, inner)):
            return False
        ends = [it.end for it in before]
        starts = [it.start for it in (*before, inner) if it.start > ends[0]]
        at_once = sum(it - ends[bisect.bisect(ends, it) - 1] < _AT_ONCE for it in starts)
        answered = self._ended(call.party, SERVED, ends[-1], ends[-1] + _AT_ONCE)
        is_anothers = any(it.read <= before[-1].start for it in answered)
        return is_anothers and at_once >= max(0.8 * len(starts), _FEWEST_TURNS)

    def pace(self, call: Call, inner: Call) -> int:
        """Return the time between the calls to a peer, if `call` waited for a rate limit to it.

        Meanwhile those left evenly, each for one other request. A fixed sleep under an even load
        does that too, but then all requests wait equally long.
        """
        turns = [*self._turns_before(call, inner), inner]
        gaps = [after.start - it.start for it, after in itertools.pairwise(turns)]
        if not gaps or statistics.pstdev(gaps) > _UNEVEN * statistics.fmean(gaps):
            return 0
        waits = [inner.start - call.read]
        for turn in turns[:-1]:
            answered = self._ended(call.party, SERVED, turn.end, turn.end + _AT_ONCE)
            waits += [turn.start - it.read for it in answered if it.read < turn.start]
        is_one_each = abs(len(waits) - len(turns)) <= len(turns) // 5
        vary = statistics.pstdev(waits) > 3 * statistics.pstdev(gaps) + _AT_ONCE
        is_idle = statistics.median(it.length for it in turns) < min(gaps) / 2
        return round(statistics.fmean(gaps)) if is_one_each and vary and is_idle else 0

    def _turns_before(self, call: Call, inner: Call) -> list[Call]:
        """Return the other calls to its peer, if a few were spread over the wait for `inner`."""
        wait = inner.start - call.read
        made = self._ended(call.party, MADE, call.read, inner.start)
        found = [it for it in made if it.remote == inner.remote]
        if not _FEWEST_TURNS <= len(found) <= wait / _SHORTEST_TURN:
            return []
        return found if found[0].start - call.read < wait / 2 else []

    def _ended(self, party: Party, kind: int, start: int, end: int) -> list[Call]:
        calls = self._of_party.get((party, kind), [])
        return calls[bisect.bisect(calls, start, key=_end) : bisect.bisect(calls, end, key=_end)]

    def moves_calls(self, party: Party) -> bool:
        """Whether over a fifth of its long calls end on another thread, as they do in Go."""
        return self._moved[party] > 0

    def reads(self, machine: int, tid: int, start: int, end: int) -> list[Call]:
        """Return what a thread read after `start`, and until `end`."""
        calls = self._reads.get((machine, tid), [])
        return calls[bisect.bisect(calls, start, key=_read) : bisect.bisect(calls, end, key=_read)]

    def last_read(self, machine: int, tid: int, time: int) -> Call | None:
        calls = self._reads.get((machine, tid), [])
        return calls[at - 1] if (at := bisect.bisect(calls, time, key=_read)) else None

    def next_read(self, machine: int, tid: int, time: int) -> Call | None:
        calls = self._reads.get((machine, tid), [])
        return calls[at] if (at := bisect.bisect(calls, time, key=_read)) < len(calls) else None

    def last_send(self, machine: int, tid: int, time: int) -> Call | None:
        calls = self._sends.get((machine, tid), [])
        return calls[at - 1] if (at := bisect.bisect(calls, time, key=_sent)) else None

    def serving(self, machine: int, tid: int, start: int, end: int) -> Call | None:
        """Return the request that a thread had read last, if it was open for most of this time.

        A thread that is not preempted runs on for a moment after it has answered.
        """
        calls = self._reads.get((machine, tid), [])
        at = bisect.bisect(calls, start, key=_read)
        last = next((it for it in reversed(calls[max(at - 50, 0) : at]) if it.kind == SERVED), None)
        return last if last and last.end >= (start + end) // 2 else None

    def lookup_before(self, machine: int, tid: int, time: int) -> Call | None:
        """Return a DNS query that the thread has just sent, if it has not gone on since."""
        last = self.last_send(machine, tid, time)
        if not (last and last.kind == LOOKUP and time - last.last_send < _LOOKUP_LASTS):
            return None
        return None if self.reads(machine, tid, last.last_send, time) else last

    def waits_for_a_file(self, machine: int, tid: int, time: int) -> bool:
        """Whether a thread that goes to sleep at this time has just been refused a file's lock."""
        last = self.last_send(machine, tid, time)
        return bool(last and last.kind == FILE_LOCK and time - last.last_send < _AT_ONCE)

    def opened_window(self, call: Call, start: int, end: int) -> Call | None:
        """Return a connection of this call's pod whose peer had room again as a sleep ended."""
        calls = self._windows.get(call.machine.id, [])
        since = max(start, end - _WINDOW_OPENS)
        found = calls[bisect.bisect(calls, since, key=_end) : bisect.bisect(calls, end, key=_end)]
        own = (call.local[0], "127.0.0.1", "::1")
        return next((it for it in reversed(found) if it.local[0] in own), None)

    def other_end(self, call: Call) -> Call | None:
        """Return the same call as its peer saw it or, for a connect, the first that followed."""
        calls = self._connections.get((place(call), call.client[1], call.kind != SERVED), [])
        start = _began(call)
        end = start + call.length
        at = bisect.bisect(calls, end + _CLOCK_ERROR, key=_began)

        def distance(it: Call) -> int:
            return abs(_began(it) - start) + abs(_began(it) + it.length - end)

        close = (
            it
            for it in calls[max(at - 50, 0) : at]
            if _began(it) + it.length > start - _CLOCK_ERROR
        )
        return min(close, key=distance, default=None)


def _read(call: Call) -> int:
    return call.read


def _end(call: Call) -> int:
    return call.end


def _sent(call: Call) -> int:
    return call.first_send


def _began(call: Call) -> int:
    return call.machine.to_host_time(call.start)
