"""Says whose a task of a kernel event was, even if that task has exited or its id is used again.

A session's own events are read one CPU after the other, so a task can appear there before its fork
does. The forks and renames of all CPUs therefore come from a tracefs instance of their own, and are
followed in order of time before anything else is decoded. A pod's child is that pod's. Any other
task is looked up in /proc, and again when it is renamed, since a runtime moves a process into its
pod before that process runs the container's program.
"""

from pathlib import Path

from fleettrace_common.timing import clocks
from fleettrace_probes import processes
from fleettrace_probes.counters import NS_PER_TICK
from fleettrace_probes.ftrace import formats
from fleettrace_probes.ftrace.pid_namespace import LocalIds
from fleettrace_probes.ftrace.reader import SideReader
from fleettrace_probes.ftrace.tracefs import Instance
from fleettrace_probes.scope.addresses import Addresses
from fleettrace_probes.scope.pods import KERNEL, NODE, UNPLACED, Owner, Pods

_EVENTS = formats.EventName("task", "task_newtask"), formats.EventName("task", "task_rename")
_BUFFER_KB = 512
_MOST_TASKS = 50_000
_RECENT = 10 * 10**9


class Census:
    def __init__(
        self, namespace: str, host_root: Path, instance: Instance, local_ids: LocalIds | None
    ) -> None:
        """`instance` must not be shared. This blocks, so use a thread."""
        self.tasks: dict[int, tuple[Owner, int]] = {0: (KERNEL, 0)}
        """By the kernel's id, the owner of each task that was met, and when the task began."""
        self._pods = Pods(namespace, host_root)
        self._local_ids = local_ids
        self._most_tasks = _MOST_TASKS
        self._reader = SideReader(instance, _EVENTS, _BUFFER_KB)
        for event in _EVENTS:
            instance.write(f"events/{event}/enable", "1")
        for process in filter(None, map(processes.Process.read, processes.numbered("/proc"))):
            self._pods.owner_of(process)
        self.addresses = Addresses(self._pods)

    def update(self) -> None:
        """Call this between reading events and asking about them."""
        if self._local_ids:
            self._local_ids.update()
        events = self._reader.events()
        if self._reader.take_overruns():  # The id of any task may be another's by now.
            events = []
            self._keep_since(clocks.now())
        for it in events:
            if it.HasField("task_newtask"):
                self._add_child(it.task_newtask.pid, it.pid, it.timestamp)
            else:
                renamed = it.task_rename.pid
                self._look_up_again(renamed, *self.tasks.get(renamed, (UNPLACED, 0)))
        if len(self.tasks) > self._most_tasks:
            self._keep_since(clocks.now() - _RECENT)
            self._most_tasks = len(self.tasks) + _MOST_TASKS
        self._pods.refresh()
        self.addresses.update()

    def owner_of(self, kernel_id: int, time: int) -> Owner:
        owner, began = self.tasks.get(kernel_id) or self.add(kernel_id)
        return owner if began <= time else UNPLACED

    def add(self, kernel_id: int) -> tuple[Owner, int]:
        """Look up a task that is not among `tasks`."""
        found = self.tasks[kernel_id] = self._look_up(kernel_id)
        return found

    def _add_child(self, child: int, parent: int, time: int) -> None:
        owner = self.owner_of(parent, time)
        if owner.is_pod:
            self.tasks[child] = owner, time
        else:
            self._look_up_again(child, owner, time)

    def _look_up_again(self, kernel_id: int, before: Owner, began: int) -> None:
        """If it has exited, it stays what it was. But a kernel thread's child can be a program."""
        owner, since = self._look_up(kernel_id)
        if before.is_pod or owner is UNPLACED:
            owner, since = NODE if before is KERNEL else before, 0
        self.tasks[kernel_id] = owner, max(began, since)

    def _look_up(self, kernel_id: int) -> tuple[Owner, int]:
        tid = self._local_ids.table[kernel_id] if self._local_ids else kernel_id
        if not (tid and (task := processes.Process.read(tid))):
            return UNPLACED, 0
        return self._pods.owner_of(task), task.started_by - NS_PER_TICK

    def _keep_since(self, time: int) -> None:
        for old in [key for key, (_, began) in self.tasks.items() if key and began < time]:
            del self.tasks[old]
