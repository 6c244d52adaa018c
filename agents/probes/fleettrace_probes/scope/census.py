"""Says whose a task of a kernel event was, even if that task has exited or its id is used again.

A session's own events are read one CPU after the other, so a task can appear there before its fork
does. The forks, renames and ends of all CPUs' tasks therefore come from a tracefs instance of their
own, and are followed in order of time before anything else is decoded. A pod's child is that pod's.
Any other task is looked up in /proc, and again when it is renamed, since a runtime moves a process
into its pod before that process runs the container's program.
"""

from pathlib import Path
from typing import NamedTuple

from fleettrace_common.timing import clocks
from fleettrace_common.traces.messages import FtraceEvent
from fleettrace_probes import processes
from fleettrace_probes.counters import NS_PER_TICK
from fleettrace_probes.ftrace import formats
from fleettrace_probes.ftrace.pid_namespace import LocalIds
from fleettrace_probes.ftrace.reader import SideReader
from fleettrace_probes.ftrace.tracefs import Instance
from fleettrace_probes.scope.addresses import Addresses
from fleettrace_probes.scope.pods import KERNEL, NODE, UNPLACED, Owner, Pods

_EVENTS = (
    formats.EventName("task", "task_newtask"),
    formats.EventName("task", "task_rename"),
    formats.EventName("sched", "sched_process_free"),
)
_BUFFER_KB = 512
_MOST_TASKS = 50_000
_RECENT = 10 * 10**9
_FRESH = 10 * 10**6
"""An update reads every CPU's buffer, so one serves for this long. No id is used again so soon."""
_LAST_EVENTS = 10**6
_NEVER = 1 << 62


class Task(NamedTuple):
    owner: Owner
    began: int = 0
    ended: int = _NEVER


class Census:
    def __init__(
        self, namespace: str, host_root: Path, instance: Instance, local_ids: LocalIds | None
    ) -> None:
        """`instance` must not be shared. This blocks, so use a thread."""
        self.tasks = {0: Task(KERNEL)}
        """Those that were met, by the kernel's id."""
        self._pods = Pods(namespace, host_root)
        self._local_ids = local_ids
        self._most_tasks = _MOST_TASKS
        self._updated_at = 0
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
        if (now := clocks.now()) - self._updated_at < _FRESH:
            return
        events = self._reader.events()
        if self._reader.take_overruns():  # The id of any task may be another's by now.
            events = []
            self._keep_since(_NEVER)
        for it in events:
            self._follow(it)
        if len(self.tasks) > self._most_tasks:
            self._keep_since(now - _RECENT)
            self._most_tasks = len(self.tasks) + _MOST_TASKS
        self._pods.refresh()
        self.addresses.update()
        self._updated_at = clocks.now()

    def owner_of(self, kernel_id: int, time: int) -> Owner:
        return self.task_at(kernel_id, time).owner

    def task_at(self, kernel_id: int, time: int) -> Task:
        if not (task := self.tasks.get(kernel_id)):
            task = self.tasks[kernel_id] = self._look_up(kernel_id)
        elif time > task.ended:  # Its fork comes with the next update.
            found = self._look_up(kernel_id)
            task = found._replace(began=max(found.began, task.ended + 1))
        return task if task.began <= time else Task(UNPLACED, 0, task.began - 1)

    def _follow(self, event: FtraceEvent) -> None:
        time = event.timestamp
        if event.HasField("task_newtask"):
            task = Task(self.owner_of(event.pid, time), time)
            child = event.task_newtask.pid
            self.tasks[child] = task if task.owner.is_pod else self._confirmed(child, task)
        elif event.HasField("task_rename"):
            renamed = event.task_rename.pid
            self.tasks[renamed] = self._confirmed(renamed, self.tasks.get(renamed, Task(UNPLACED)))
        elif ended := self.tasks.get(event.sched_process_free.pid):
            self.tasks[event.sched_process_free.pid] = ended._replace(ended=time + _LAST_EVENTS)

    def _confirmed(self, kernel_id: int, assumed: Task) -> Task:
        """If it has exited, it stays what it was. But a kernel thread's child can be a program."""
        found = self._look_up(kernel_id)
        if assumed.owner.is_pod or found.owner is UNPLACED:
            return assumed._replace(owner=NODE) if assumed.owner is KERNEL else assumed
        return found._replace(began=max(assumed.began, found.began))

    def _look_up(self, kernel_id: int) -> Task:
        tid = self._local_ids.table[kernel_id] if self._local_ids else kernel_id
        if not (tid and (process := processes.Process.read(tid))):
            return Task(UNPLACED)
        return Task(self._pods.owner_of(process), process.started_by - NS_PER_TICK)

    def _keep_since(self, time: int) -> None:
        for old in [key for key, it in self.tasks.items() if key and it.began < time]:
            del self.tasks[old]
