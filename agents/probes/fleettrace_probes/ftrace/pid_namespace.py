"""Translates task ids on a node that runs inside a PID namespace, as kind and k3d nodes do.

ftrace reports the kernel's own ids, which such a node's /proc does not show. But calling waitid()
on a task emits the event sched_process_wait with that task's kernel id, even if the task is not a
child of the caller. So this module waits on each task, and reads those events from a second tracefs
instance that records only the calling thread.
"""

import contextlib
import mmap
import os
import time
from collections.abc import Sequence
from pathlib import Path

from fleettrace_probes import processes, sampling
from fleettrace_probes.ftrace import formats
from fleettrace_probes.ftrace._decoder import MAX_PID
from fleettrace_probes.ftrace.reader import SideReader
from fleettrace_probes.ftrace.tracefs import Instance, TracefsError

_WAIT = formats.EventName("sched", "sched_process_wait")
_INITIAL_NAMESPACE = 0xEFFFFFFC
_BATCH = 1000
_BUFFER_KB = 128
_RESCAN_PERIOD = 10.0


def is_nested() -> bool:
    return Path("/proc/self/ns/pid").stat().st_ino != _INITIAL_NAMESPACE


class LocalIds:
    def __init__(self, instance: Instance) -> None:
        """`instance` is used only for these lookups, and must not be shared."""
        self.table = memoryview(mmap.mmap(-1, 4 * MAX_PID)).cast("i")
        """Maps the kernel's id of each task to this node's, or to 0 for a task outside the node."""
        self._instance = instance
        self._known: set[int] = set()
        self._dying: set[int] = set()
        self._last_id = 0
        self._next_rescan = 0.0
        self._reader = SideReader(instance, (_WAIT, formats.PRINT), _BUFFER_KB)

    def bind(self) -> None:
        """Limit the instance to the calling thread, which must be the one that calls `update`."""
        self._instance.write("trace_marker", "who is this?")
        (marker,) = self._reader.events()
        self._instance.write(f"events/{_WAIT}/filter", f"common_pid == {marker.pid}")
        self._instance.write(f"events/{_WAIT}/enable", "1")
        self.update()

    def update(self) -> None:
        """Look up the tasks started since the last call. One that has already exited is missed."""
        previous, self._last_id = self._last_id, int(sampling.read("/proc/loadavg").split()[-1])
        if previous <= self._last_id < previous + _BATCH and time.monotonic() < self._next_rescan:
            self._known |= self._look_up(range(previous + 1, self._last_id + 1))
            return
        self._next_rescan = time.monotonic() + _RESCAN_PERIOD
        pids = processes.numbered("/proc")
        alive = self._look_up(
            [tid for pid in pids for tid in processes.numbered(f"/proc/{pid}/task")]
        )
        # Keep an exited task's id until the next rescan, since its events may still be unread.
        for kernel_id in self._dying - alive:
            self.table[kernel_id] = 0
        self._dying, self._known = self._known - alive, alive

    def add(self, local_ids: Sequence[int]) -> None:
        """Look up these tasks at once, because they may exit before the next `update`."""
        if self._last_id:  # Lookups work only after `bind`.
            self._known |= self._look_up(local_ids)

    def _look_up(self, local_ids: Sequence[int]) -> set[int]:
        found = set()
        for start in range(0, len(local_ids), _BATCH):
            batch = local_ids[start : start + _BATCH]
            self._reader.events()  # Discard those of this thread's lookups for other sessions.
            for local_id in batch:
                with contextlib.suppress(ChildProcessError):
                    os.waitid(os.P_PID, local_id, os.WEXITED | os.WNOHANG | os.WNOWAIT)
            answers = self._reader.events()
            if len(answers) != len(batch):
                raise TracefsError("the kernel's ids of this node's tasks cannot be learned")
            for local_id, answer in zip(batch, answers, strict=True):
                if kernel_id := answer.sched_process_wait.pid:
                    self.table[kernel_id] = local_id
                    found.add(kernel_id)
        return found
