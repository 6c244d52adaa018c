"""Tracks are the timeline's rows: for the process, threads, tasks and greenlets, or custom."""

import copy
import itertools
import os
import sys
import threading
import weakref
from typing import TYPE_CHECKING, Any, Literal

from fleettrace.sdk import descriptors, unpatched

if TYPE_CHECKING:
    import asyncio

Ordering = Literal["lexicographic", "chronological", "explicit"]

_numbers = itertools.count(1)


class Track:
    """A custom row of the timeline, shown under `parent` or else under this process.

    `ordering` sorts the track's children, and "explicit" sorts them by their `rank`. Tracks with
    the same parent share a row if they have the same name or the same `merge_key`, unless `merge`
    is False.

    Spans on a track may overlap. The SDK then uses lanes, which are copies of the track that share
    its row.

    Raises ValueError for an unknown `ordering`, a `rank` that does not fit a signed 32-bit integer,
    or text that cannot be encoded as UTF-8, and TypeError if a text or `rank` has the wrong type.
    `parent` is not checked: if it is not a Track, this track's events are dropped.
    """

    def __init__(
        self,
        name: str,
        parent: "Track | None" = None,
        *,
        description: str | None = None,
        ordering: Ordering | None = None,
        rank: int | None = None,
        merge: bool = True,
        merge_key: str | None = None,
    ) -> None:
        self._set_up(next(_numbers), parent or PROCESS)
        self._descriptor = descriptors.named(name, description, rank)
        self._descriptor += descriptors.arranged(ordering, merge, merge_key)

    def describe(self, pid: int) -> bytes | None:
        """Return the serialized TrackDescriptor without uuids, or None if it is not known yet.

        The SDK calls this itself. `pid` is the process's id as the node sees it.
        """
        return self._descriptor

    def _set_up(self, number: int, parent: "Track | None") -> None:
        self.number = number
        """This number plus the process's random base is the track's uuid."""
        self.parent: Track | None = parent
        self._open_spans: list[object] = []
        self._lanes: dict[Track, Track] = {}
        """The lane that each thread, task or greenlet has borrowed. It is named by its track."""
        self._borrower: Track | None = None
        self._spare: list[Track] = []
        self._unlent = [True]
        """Has one item while the track itself is a free lane. Threads can take it atomically."""
        self._side: Track | None = None

    def _borrow(self, borrower: "Track | None") -> "Track":
        """Return the borrower's lane, or else an empty one. With None the lane is never shared."""
        if borrower and (lane := self._lanes.get(borrower)):
            return lane
        try:
            self._unlent.pop()
            lane = self
        except IndexError:
            try:
                lane = self._spare.pop()
            except IndexError:
                lane = copy.copy(self)
                lane._set_up(next(_numbers), self.parent)
        lane._borrower = borrower
        if borrower:
            self._lanes[borrower] = lane
        return lane

    def _give_back(self, lane: "Track") -> None:
        if lane._borrower:
            self._lanes.pop(lane._borrower, None)
            lane._borrower = None
        if lane is self:
            self._unlent.append(True)
        else:
            self._spare.append(lane)

    def _overlapping(self) -> "Track":
        """Return the track for those of this thread's, task's or greenlet's spans that overlap."""
        if self._side is None:
            self._side = Track("overlapping spans", self if isinstance(self, Thread) else None)
        return self._side


class _Process(Track):
    def __init__(self) -> None:
        self._set_up(0, None)
        program = sys.argv[0] if sys.argv else ""
        # While `python -m` imports a package, argv[0] is still "-m".
        if program == "-m" and "-m" in sys.orig_argv[:-1]:
            program = sys.orig_argv[sys.orig_argv.index("-m") + 1]
        parts = [it for it in program.split("/") if it not in ("", ".", "__main__.py")]
        self.name = parts[-1] if parts else "python"

    def describe(self, pid: int) -> bytes:
        return descriptors.process(pid, _clean(self.name))


class Thread(Track):
    def __init__(self) -> None:
        self._set_up(next(_numbers), PROCESS)
        self.tid = threading.get_native_id()
        self.outer_tid: int | None = None
        """In a container, the thread's id on the node once it is known, or 0 if that failed."""
        self._name = _clean(threading.current_thread().name)

    def describe(self, pid: int) -> bytes | None:
        # Use the node's id. One from inside a container would name an unrelated thread there.
        own_pid = os.getpid()
        tid = self.tid if pid == own_pid else pid if self.tid == own_pid else self.outer_tid
        if tid is None:
            return None
        return descriptors.thread(pid, tid, self._name) if tid else descriptors.named(self._name)


def _clean(text: str) -> str:
    return text.encode(errors="replace").decode()


PROCESS = _Process()

threads = unpatched.local()


def of(place: Any, task: "asyncio.Task[Any] | None") -> Track:
    """Return the track of `place`, which is `threads` or a greenlet, or of a task that it runs.

    Tasks and greenlets interleave on their thread, so each needs its own track. These tracks have
    the same name, so that they share rows in the UI.
    """
    own = vars(place)
    if task is None:
        if "_fleettrace_track" not in own:
            own["_fleettrace_track"] = Thread() if place is threads else Track("greenlets")
        track: Track = own["_fleettrace_track"]
        return track
    if "_fleettrace_tasks" not in own:
        own["_fleettrace_tasks"] = weakref.WeakKeyDictionary()
    tasks: weakref.WeakKeyDictionary[asyncio.Task[Any], Track] = own["_fleettrace_tasks"]
    return tasks.get(task) or tasks.setdefault(task, Track("asyncio tasks"))


def current() -> Track:
    """Return the track of the current asyncio task, or else that of the current thread."""
    import asyncio

    loop = asyncio._get_running_loop()
    return of(threads, asyncio.current_task(loop) if loop else None)


def forget_threads() -> None:
    """Forget the threads' tracks, since a fork changes the threads' ids."""
    global threads  # noqa: PLW0603
    threads = unpatched.local()


def new_uuid_base() -> int:
    """Return a new random base for track uuids, at startup and after a fork."""
    return int.from_bytes(os.urandom(8)) >> 1
