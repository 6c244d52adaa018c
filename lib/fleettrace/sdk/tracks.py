"""Tracks: the process's, each thread's and each asyncio task's, and those that a program makes."""

import asyncio
import itertools
import os
import secrets
import sys
import threading
import weakref
from pathlib import Path
from typing import Any, Literal

from fleettrace.messages import TrackDescriptor

Ordering = Literal["lexicographic", "chronological", "explicit"]

_numbers = itertools.count(1)


class Track:
    """A row of the timeline, under another or else under this process.

    Its children are in the given `ordering`, where "explicit" goes by their `rank`. Siblings share
    a row when they have the same name, or the same `merge_key`, unless `merge` is False.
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
        self.number = next(_numbers)
        """With the process's own random number, it makes the track's uuid."""
        self.parent: Track | None = parent or PROCESS
        behavior = "NONE" if not merge else "BY_SIBLING_MERGE_KEY" if merge_key else "BY_TRACK_NAME"
        self._descriptor = TrackDescriptor(
            name=name,
            description=description,
            child_ordering=ordering and ordering.upper(),
            sibling_order_rank=rank,
            sibling_merge_behavior=f"SIBLING_MERGE_BEHAVIOR_{behavior}",
            sibling_merge_key=merge_key,
        )

    def describe(self, pid: int) -> bytes | None:
        """Its TrackDescriptor without uuids, or None for not yet. `pid` is as the node knows it."""
        return self._descriptor.SerializeToString()


class _Process(Track):
    def __init__(self) -> None:
        self.number, self.parent = 0, None
        self.name = Path(sys.argv[0]).name if sys.argv and sys.argv[0] else "python"

    def describe(self, pid: int) -> bytes:
        return TrackDescriptor(
            process={"pid": pid, "process_name": _clean(self.name)}
        ).SerializeToString()


class Thread(Track):
    def __init__(self) -> None:
        self.number, self.parent = next(_numbers), PROCESS
        self.tid = threading.get_native_id()
        self.outer_tid: int | None = None
        """In a container, its id on the node once the relay has been asked. 0 if that failed."""
        self._name = _clean(threading.current_thread().name)

    def describe(self, pid: int) -> bytes | None:
        # An id from inside a container would take over the node's thread of that number.
        own_pid = os.getpid()
        tid = self.tid if pid == own_pid else pid if self.tid == own_pid else self.outer_tid
        if tid is None:
            return None
        if not tid:
            return TrackDescriptor(name=self._name).SerializeToString()
        return TrackDescriptor(
            thread={"pid": pid, "tid": tid, "thread_name": self._name}
        ).SerializeToString()


def _clean(text: str) -> str:
    return text.encode(errors="replace").decode()


PROCESS = _Process()

_threads = threading.local()
_tasks: weakref.WeakKeyDictionary[asyncio.Task[Any], Track] = weakref.WeakKeyDictionary()
_running_loop = asyncio._get_running_loop


def current() -> Track:
    """Tasks interleave on their thread, so each has a track of its own. They share rows."""
    if (loop := _running_loop()) and (task := asyncio.current_task(loop)):
        if (track := _tasks.get(task)) is None:
            track = _tasks[task] = Track("asyncio tasks")
        return track
    try:
        own: Track = _threads.track
    except AttributeError:
        own = _threads.track = Thread()
    return own


def new_uuid_base() -> int:
    """For a process, and anew after a fork, when its thread has another id too."""
    vars(_threads).clear()
    return secrets.randbits(63)
