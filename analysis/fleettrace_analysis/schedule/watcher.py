"""Keeps what the threads of a few pods did during a few stretches of time, for the requests there.

Times are on the machine's clock.
"""

import bisect
import itertools
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from fleettrace.summary import Cause
from fleettrace_analysis.schedule.owners import Owner, OwnerKey
from fleettrace_analysis.survey.machine import NEVER

LONG_SLEEP = 10_000_000
INTERRUPT, SOFT_INTERRUPT = -1, -2
"""In place of a waker's tid, as in _structs.pxd."""

_MOST_STRETCHES = 250_000


class Windows:
    def __init__(self, stretches: Iterable[tuple[int, int]]) -> None:
        self._starts: list[int] = []
        self._ends: list[int] = []
        for start, end in sorted(stretches):
            if self._ends and start <= self._ends[-1]:
                self._ends[-1] = max(self._ends[-1], end)
            else:
                self._starts.append(start)
                self._ends.append(end)

    def around(self, time: int) -> tuple[int, int]:
        """Return the end of the last window that has begun by then, and the start of the next."""
        at = bisect.bisect(self._starts, time)
        following = self._starts[at] if at < len(self._starts) else NEVER
        return self._ends[at - 1] if at else 0, following

    def overlap(self, start: int, end: int) -> bool:
        return start < self.around(end)[0]


class Stretch(NamedTuple):
    start: int
    end: int
    tid: int
    owner: int
    cause: Cause
    """RUNNING, DISK, SLEEPING, THROTTLED if that is certain, or else WAITING."""
    detail: int = 0
    """For RUNNING the index of the thread's name, for WAITING the owner that had the CPU, and for
    SLEEPING the waker's tid.
    """
    wait_end: int = 0
    waker_owner: int = 0


@dataclass
class Room:
    """What the watchers of one trace have kept so far."""

    stretches: int = 0
    make: Callable[[], bool] = lambda: False
    """It narrows the watchers, and returns whether it could."""


class Watcher:
    def __init__(self, wanted: dict[OwnerKey, list[tuple[int, int]]], room: Room) -> None:
        """`wanted` has the stretches of time that are of interest for each pod."""
        self.windows = Windows(itertools.chain(*wanted.values()))
        self.windows_of = {key: Windows(it) for key, it in wanted.items()}
        self.keys: dict[int, OwnerKey] = {}
        """The key of each owner that is watched, by its index."""
        self.gaps: list[tuple[int, int]] = []
        self.full_from = NEVER
        """From this time on stretches are missing, because there were too many."""
        self.sleeps: defaultdict[int, list[Stretch]] = defaultdict(list)
        """Each owner's sleeps, in order of their ends."""
        self.handovers: defaultdict[int, list[int]] = defaultdict(list)
        """For each tid, the times at which it may have given work to another of its owner's."""
        self.owners: dict[int, Owner] = {}
        self.names: dict[int, bytes] = {}
        """The owners and the task names that the stretches refer to by index."""
        self._woken_by_sibling: set[int] = set()
        self._room = room
        self._stretches: defaultdict[OwnerKey, list[Stretch]] = defaultdict(list)
        self._latest_ends: dict[OwnerKey, list[int]] = {}
        self._throttling: defaultdict[int, list[tuple[int, int, float]]] = defaultdict(list)

    def narrow(self, wanted: dict[OwnerKey, list[tuple[int, int]]]) -> None:
        """Want less of the same pods, and forget the rest."""
        self.windows = Windows(itertools.chain(*wanted.values()))
        self.windows_of = {key: Windows(it) for key, it in wanted.items()}
        for kept in (*self._stretches.values(), *self.sleeps.values()):
            self._room.stretches -= len(kept)
            kept[:] = filter(self._is_wanted, kept)
            self._room.stretches += len(kept)
        for times in self.handovers.values():
            times[:] = (it for it in times if self.windows.overlap(it, it))

    def add_run(self, owner: int, tid: int, start: int, end: int, name: int) -> None:
        self._add(Stretch(start, end, tid, owner, Cause.RUNNING, name))

    def add_sleep(
        self, owner: int, tid: int, start: int, end: int, waker: int, waker_owner: int
    ) -> None:
        """`start` is 0 if the sleep began before the schedule."""
        if not self.windows_of[self.keys[owner]].overlap(start, end) or not self._has_room(end):
            return
        self.sleeps[owner].append(
            Stretch(start, end, tid, owner, Cause.SLEEPING, waker, 0, waker_owner)
        )
        sibling = max(waker, 0) * (waker_owner == owner)
        # Threads that take turns, as with Python's interpreter lock, wake each other all the time.
        if sibling and not (sibling in self._woken_by_sibling and end - start < LONG_SLEEP):
            self.handovers[sibling].append(end)
        (self._woken_by_sibling.add if sibling else self._woken_by_sibling.discard)(tid)

    def add_block(self, owner: int, tid: int, start: int, end: int) -> None:
        self._add(Stretch(start, end, tid, owner, Cause.DISK))

    def add_wait(
        self, owner: int, tid: int, start: int, end: int, behind: int, wait_end: int, certain: bool
    ) -> None:
        """Add the part of a wait during which one owner had the CPU."""
        cause = Cause.THROTTLED if certain else Cause.WAITING
        self._add(Stretch(start, end, tid, owner, cause, behind, wait_end))

    def add_throttling(self, owner: int, start: int, end: int, share: float) -> None:
        """Say what share of the uncertain waits that ended in this time was throttling."""
        if share > 0:
            self._throttling[owner].append((start, end, min(share, 1)))

    def add_gap(self, start: int, end: int) -> None:
        if self.windows.overlap(start, end) and self._has_room(start):
            self.gaps.append((start, end))

    def finish(self, owners: Sequence[Owner], names: Sequence[bytes]) -> None:
        """Keep what the stretches refer to, so that the schedule can be let go."""
        self.owners = {it: owners[it] for it in self.keys}
        for it in self.all_stretches():
            if it.cause is Cause.RUNNING:
                self.names[it.detail] = names[it.detail]
            elif it.cause is Cause.WAITING:
                self.owners[it.detail] = owners[it.detail]
            elif it.cause is Cause.SLEEPING:
                self.owners[it.waker_owner] = owners[it.waker_owner]

    def all_stretches(self) -> Iterator[Stretch]:
        return itertools.chain(*self._stretches.values(), *self.sleeps.values())

    def throttled_share(self, wait: Stretch) -> float:
        windows = self._throttling.get(wait.owner, ())
        at = bisect.bisect_left(windows, wait.wait_end, key=lambda it: it[1])
        is_inside = at < len(windows) and windows[at][0] < wait.wait_end
        return windows[at][2] if is_inside and wait.detail != wait.owner else 0

    def stretches(
        self, key: OwnerKey, owners: Collection[int], start: int, end: int
    ) -> Iterator[Stretch]:
        """Yield these owners' stretches that overlap this time. Call it once all are added."""
        found = self._stretches[key]
        if key not in self._latest_ends:
            found.sort()
            self._latest_ends[key] = list(itertools.accumulate((it.end for it in found), max))
        for at in range(bisect.bisect(self._latest_ends[key], start), len(found)):
            if found[at].start >= end:
                return
            if found[at].end > start and found[at].owner in owners:
                yield found[at]

    def _add(self, it: Stretch) -> None:
        if self._is_wanted(it) and self._has_room(it.start):
            self._stretches[self.keys[it.owner]].append(it)

    def _is_wanted(self, it: Stretch) -> bool:
        return self.windows_of[self.keys[it.owner]].overlap(it.start, it.end)

    def _has_room(self, start: int) -> bool:
        while self._room.stretches >= _MOST_STRETCHES:
            if not self._room.make():
                self.full_from = min(self.full_from, start)
                return False
        self._room.stretches += 1
        return True
