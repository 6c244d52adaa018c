"""Decides whose time a task's time is: a container's, a process's or a program's."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from fleettrace_analysis.evidence import IDLE, OTHER
from fleettrace_analysis.survey import cgroups
from fleettrace_analysis.survey.machine import Machine
from fleettrace_analysis.survey.processes import ContainerId, program_name
from fleettrace_common.sources import scoping

OwnerKey = str | int
"""A pod as NAMESPACE/NAME or, on a machine without pods, a pid."""


_FOREIGN = 10_000_000
"""On a node that shares its kernel, the probes add this to the id of a task that is not its own."""
_MOST_PROCESSES = 2000
"""So many are owners from their start. As many again become owners once they have lasted."""
_MOST_PROGRAMS = 3000


@dataclass(eq=False, slots=True)
class Owner:
    program: str = ""
    pid: int | None = None
    """Set only on a machine without pods, where each process is an owner."""
    container: ContainerId | None = None
    is_provisional: bool = False
    """Whether it stands for a program's processes only until they have lasted a while."""
    windows: Sequence[cgroups.Window] = ()
    """When a container was throttled. They are kept only until the consumers have seen them."""

    @property
    def key(self) -> OwnerKey | None:
        """It is None for an owner that the summary does not list."""
        return self.name if self.container else self.pid

    @property
    def is_app(self) -> bool:
        return self.key is not None or scoping.is_other_pod(self.program)

    @property
    def name(self) -> str:
        if self.container:
            return f"{self.container.namespace}/{self.container.pod}"
        return self.program if self.pid is None else f"{self.program}[{self.pid}]"


class Owners:
    def __init__(self, machine: Machine, names: Sequence[bytes]) -> None:
        """`names` has the task names that the schedule refers to by index."""
        self.all = [Owner(IDLE), Owner(OTHER)]
        """By the schedule's index. _structs.pxd calls the first two IDLE and UNKNOWN."""
        self._announce: Callable[[Owner], None] = lambda _: None
        self._machine = machine
        self._names = names
        self._indexes: dict[ContainerId | int | tuple[str, bool], int] = {}
        self._processes = self._programs = 0

    def announce_to(self, announce: Callable[[Owner], None]) -> None:
        """Call this for each owner, in the order of their indexes."""
        self._announce = announce
        for owner in self.all:
            announce(owner)

    def resolve(self, tid: int, name_index: int, time: int, parent: int, lasts: bool) -> int:
        """Return a task's owner. `parent` is -1 unless the task is a newly forked process.

        `lasts` says that the task has a provisional owner, and has lived for a while.
        """
        processes = self._machine.processes
        if hidden := self._machine.hidden_owner(self._names[name_index]):
            # What the trace says of this id may be about an earlier task. But a pod's first tasks
            # have no names either.
            inherited = self.all[parent].container if parent >= 0 else None
            container = processes.container_of_new(tid, time) or inherited
            return self._of_container(container) if container else self._of_program(hidden, False)
        if parent < 0:
            pid = processes.pid_of(tid)
            container = processes.container_of(pid, time)
        else:
            pid = tid
            container = processes.container_of_new(pid, time) or self.all[parent].container
            self._indexes.pop(pid, None)
        if container:
            return self._of_container(container)
        program = processes.name_of(pid) or program_name(self._names[name_index])
        is_listed = not (self._machine.pods or tid >= _FOREIGN or processes.is_kernel_thread(pid))
        if is_listed and pid in self._indexes:
            self.all[self._indexes[pid]].program = program
            return self._indexes[pid]
        is_listed &= program != "kworker"
        if is_listed and self._processes < _MOST_PROCESSES * (1 + lasts):
            self._processes += 1
            return self._add(pid, Owner(program, pid))
        processes.overflowed |= is_listed and lasts
        return self._of_program(program, is_listed)

    def _of_container(self, container: ContainerId) -> int:
        return self._indexes.get(container) or self._add_container(container)

    def _of_program(self, program: str, is_listed: bool) -> int:
        if self._programs >= _MOST_PROGRAMS and (program, is_listed) not in self._indexes:
            program = "(other programs)"
        if (program, is_listed) not in self._indexes:
            self._programs += 1
            self._add((program, is_listed), Owner(program, is_provisional=is_listed))
        return self._indexes[program, is_listed]

    def find(self, tid: int, time: int) -> Owner | None:
        """Return the container or process of a task that an event outside the schedule names."""
        processes = self._machine.processes
        pid = processes.pid_of(tid)
        if container := processes.container_of(pid, time):
            return Owner(container=container)
        if pid in self._indexes:
            return self.all[self._indexes[pid]]
        name = processes.name_of(pid)
        is_listed = not (self._machine.pods or processes.is_kernel_thread(pid))
        return Owner(name, pid if is_listed else None) if name else None

    def _add_container(self, container: ContainerId) -> int:
        """A container that has restarted has a cgroup for each of its lives, under one name."""
        machine = self._machine
        same = container._replace(id="")
        if same not in self._indexes:
            pod = machine.pods[container.namespace, container.pod]
            lives = [it for name, it in pod.containers.values() if name == container.name]
            windows = cgroups.windows(lives, pod.own, machine.schedule_first, machine.schedule_end)
            self._add(same, Owner(container=same, windows=windows))
        self._indexes[container] = self._indexes[same]
        return self._indexes[same]

    def _add(self, key: ContainerId | int | tuple[str, bool], owner: Owner) -> int:
        self._indexes[key] = len(self.all)
        self.all.append(owner)
        self._announce(owner)
        owner.windows = ()
        return self._indexes[key]
