"""Keeps track of the node's pods and containers, from the watcher's events and from polls.

A runtime makes a container's cgroup and moves a process into it, which forks the container's first
process. `exec` works likewise. No event tells of a fork, so after each move the container's
processes are listed a dozen times, at growing intervals. Later children need no listing, since the
trace has their parents. When the oldest process exits, the counters are read at once, because the
runtime is about to remove the cgroup.
"""

import asyncio
from collections.abc import Callable, Iterator
from functools import partial

from asyncinotify import Mask

from fleettrace_common.runtime import waiting
from fleettrace_common.timing import clocks
from fleettrace_probes.containers import cgroups, forks
from fleettrace_probes.containers.cgroups import Group, Role, Tree
from fleettrace_probes.containers.meters import ContainerMeter, Output, PodMeter
from fleettrace_probes.containers.names import Links
from fleettrace_probes.containers.pods import Pod
from fleettrace_probes.containers.tracks import TracksOf
from fleettrace_probes.containers.watcher import Watcher
from fleettrace_probes.seen_tasks import NewProcess

_SHORTEST_GAP_NS = 4 * 10**6
_FOLLOW_NS = 500 * 10**6
_FOLLOW_COUNTERS_NS = 50 * 10**6
_MEMBERSHIP_FILES = ("cgroup.procs", "cgroup.threads", "cgroup.events", "tasks")
_LIMIT_FILES = ("cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us", "memory.max")
_TASKS_A_LISTING = 2
"""About how many new tasks can be looked up for the cost of listing one container."""


class Inventory:
    def __init__(
        self,
        tracks_of: TracksOf,
        tree: Tree,
        links: Links,
        output: Output,
        on_pids: Callable[[list[int]], None],
    ) -> None:
        self.watcher = Watcher(self._on_overflow)
        self.has_news = asyncio.Event()
        """Set when `follow` has something to do."""
        self._tracks_of = tracks_of
        self._tree = tree
        self._links = links
        self._output = output
        self._on_pids = on_pids
        self._groups: dict[Group, set[Group]] = {}
        """Every cgroup that is watched, and its children."""
        self._pods: dict[str, Pod] = {}
        self._containers: dict[str, ContainerMeter] = {}
        self._unplaced: dict[Group, bool] = {}
        """The cgroups outside of their pod's that were found before it, and whether each is new."""
        self._following: dict[ContainerMeter, tuple[int, int]] = {}
        """When a process last joined each container, and when to list its processes next."""
        self._exited: set[ContainerMeter] = set()
        self._has_new_links = False
        self._must_walk = False
        self._forks = forks.Forks()
        self._polls = 0
        self._began = 0
        self._totals: dict[Group, tuple[int, int]] = {}
        """The first and the last CPU time of each cgroup that holds all pods."""
        self._attributed_to_gone = 0

    def begin(self) -> None:
        """Find what is there. Like `poll`, this raises OSError if pods' names cannot be read."""
        self.watcher.watch(str(self._links.directory), Mask.CREATE | Mask.MOVED_TO, self._on_link)
        self._walk(cgroups.ROOT)
        self._began = clocks.now()

    async def close(self) -> None:
        self._tree.close()
        await self.watcher.close()

    def forget(self) -> None:
        for pod in self._pods.values():
            for meter in (pod.meter, *pod.containers.values()):
                meter.forget()

    async def find_forks(self) -> set[str] | None:
        """Return the ids of the containers that may have new processes, or None if any may."""
        if self.watcher.trouble or not self._containers:  # Only inotify tells of moved processes.
            return None
        most = len(self._containers) * _TASKS_A_LISTING
        return await asyncio.to_thread(self._forks.containers, most)

    def poll(self, turns: int, forked: set[str] | None, *, last: bool = False) -> Iterator[None]:
        """Read every pod, and yield after each. One pod in `turns` is read in full."""
        is_first = self._polls == 0
        self._polls += 1
        if last or self._must_walk or self.watcher.trouble or self._polls % turns == 0:
            self._must_walk = False
            self._walk(cgroups.ROOT)
        if self._pods:
            self._links.refresh()
        # The total is read after the pods at first and before them later, so that time which
        # passes during a poll is never taken for time without a pod.
        self._read_totals()
        for index, pod in enumerate(list(self._pods.values())):
            is_due = last or (index + self._polls) % turns == 0
            for container in pod.containers.values():
                container.is_stale |= is_due
                if not container.ended_at:
                    has_forked = _has_forked(container.group, forked)
                    self._found(container, container.read(has_forked=has_forked))
            if not pod.meter.ended_at:
                pod.meter.is_stale |= is_due
                pod.meter.read()
            self._give_names(pod, last=last)
            yield
        if is_first:
            self._totals.clear()
            self._read_totals()

    def cpu_time(self, *, last: bool = False) -> tuple[int, int]:
        """Return the CPU time that pods have used in the session, and how much has no pod."""
        now = clocks.now()
        total = sum(latest - first for first, latest in self._totals.values())
        attributed = sum(it.attributed(now, last=last) for it in self._pods.values())
        return total, max(total - attributed - self._attributed_to_gone, 0)

    def mark(self, processes: list[NewProcess]) -> None:
        """Mark processes just after their descriptions."""
        for time, pid, cgroup_file in processes:
            found = map(self._containers.get, forks.container_ids(cgroup_file))
            if container := next(filter(None, found), None):
                container.mark(time + 1, pid)
                self.has_news.set()

    async def wait_for_news(self) -> None:
        due = min((due for _, due in self._following.values()), default=None)
        timeout = None if due is None else max(due - clocks.now(), 10**6) / 1e9
        await waiting.any_of(self.has_news, timeout=timeout)

    def follow(self) -> None:
        """Read what the watcher has told of."""
        self.has_news.clear()
        now = clocks.now()
        while self._exited:
            container = self._exited.pop()
            self._read(container)
            pod_meter = self._pods[container.group.pod_uid].meter
            pod_meter.is_stale = True
            pod_meter.read()
        for container, (since, due) in list(self._following.items()):
            if due > now:
                continue
            self._found(container, container.read_pids(early=True))
            if now - since > _FOLLOW_COUNTERS_NS and since - container.found_at < _FOLLOW_NS:
                container.is_stale = True  # The runtime sets the limits after it moves a process.
                self._read(container)
            if now - since < _FOLLOW_NS:
                self._following[container] = since, now + max((now - since) // 2, _SHORTEST_GAP_NS)
            else:
                del self._following[container]
        if self._has_new_links:
            self._has_new_links = False
            self._links.refresh()
            for pod in list(self._pods.values()):
                self._give_names(pod)

    def _read(self, container: ContainerMeter) -> None:
        self._found(container, container.read())

    def _found(self, container: ContainerMeter, new_pids: list[int]) -> None:
        if new_pids:
            self._on_pids(new_pids)
        if oldest := next(iter(container.pids), None):
            self.watcher.watch_exit(container, oldest, partial(self._on_exit, container))

    def _read_totals(self) -> None:
        for group in self._groups:
            if not group.pod_uid and group.holds_all_pods:
                used = self._tree.cpu_time(group)
                if used is not None:
                    self._totals[group] = self._totals.get(group, (used,))[0], used

    def _give_names(self, pod: Pod, *, last: bool = False) -> None:
        uid, now = pod.meter.group.pod_uid, clocks.now()
        pod.give_names(self._links.by_pod.get(uid, ()), now, self._began, last=last)
        if pod.meter.ended_at and not pod.containers and self._pods.get(uid) is pod:
            self._attributed_to_gone += self._pods.pop(uid).attributed(now, last=True)

    def _walk(self, group: Group) -> None:
        """Add this cgroup if it is new, and bring what is below it up to date."""
        if group not in self._groups:
            self._add(group)
        children = self._tree.children(group)
        for gone in self._groups[group].difference(children):
            self._remove(gone)
        self._groups[group] = set(children)
        for child in children:
            self._walk(child)

    def _add(self, group: Group) -> None:
        self._groups[group] = set()
        is_new = bool(self._began)
        if group.role is not Role.GUEST:  # That one's directory is watched as its pod's.
            modify = Mask.MODIFY if group.pod_uid or group.container_id else Mask.ZERO
            listener = partial(self._on_event, group)
            self.watcher.watch(
                self._tree.directory(group), Mask.CREATE | Mask.DELETE | modify, listener
            )
        if group.is_outside:
            self._unplaced[group] = is_new
        elif group.container_id:
            self._add_container(group, is_new=is_new)
        elif group.pod_uid:
            meter = PodMeter(self._tree, group, self._output, is_new=is_new)
            pod = Pod(self._tracks_of, self._tree, meter)
            if earlier := self._pods.get(group.pod_uid):  # A static pod keeps its uid.
                self._attributed_to_gone += earlier.attributed(clocks.now(), last=True)
                pod.containers = {k: it for k, it in earlier.containers.items() if not it.ended_at}
            self._pods[group.pod_uid] = pod
        self._place()

    def _place(self) -> None:
        """Give the cgroups outside of pods to their pods. An overhead's is that of its sandbox."""
        for group in sorted(self._unplaced, key=lambda it: it.role is Role.OVERHEAD):
            placed = group
            if group.role is Role.OVERHEAD and (sandbox := self._containers.get(group.runtime_id)):
                placed = group._replace(
                    pod_uid=sandbox.group.pod_uid, sandbox_path=sandbox.group.path
                )
            if (pod := self._pods.get(placed.pod_uid)) and not pod.meter.ended_at:
                self._add_container(placed, is_new=self._unplaced.pop(group))

    def _add_container(self, group: Group, *, is_new: bool) -> None:
        container = ContainerMeter(self._tree, group, self._output, is_new=is_new)
        self._containers[group.container_id] = container
        self._pods[group.pod_uid].containers[group.container_id] = container
        if self._tree.is_v2:
            # A runtime can start a process in a v2 cgroup without moving it. But first it opens
            # this file, to see whether the container is paused.
            freeze = f"{self._tree.directory(group)}/cgroup.freeze"
            self.watcher.watch(freeze, Mask.OPEN, lambda *_: self._on_join(container))
        if is_new:
            self._on_join(container)

    def _remove(self, group: Group) -> None:
        for child in self._groups.pop(group):
            self._remove(child)
        if group.role is not Role.GUEST:
            self.watcher.unwatch(self._tree.directory(group))
        self._tree.release(group)
        self._unplaced.pop(group, None)
        if container := self._containers.get(group.container_id):
            self._end(container)
        elif (pod := self._pods.get(group.pod_uid)) and pod.meter.group == group:
            for outside in [it for it in pod.containers.values() if not it.ended_at]:
                self._end(outside)
            pod.meter.end()
        self.has_news.set()

    def _end(self, container: ContainerMeter) -> None:
        group = container.group
        self._containers.pop(group.container_id, None)
        self.watcher.unwatch(f"{self._tree.directory(group)}/cgroup.freeze")
        self.watcher.unwatch_exit(container)
        self._following.pop(container, None)
        self._exited.discard(container)
        container.end()
        if pod := self._pods.get(group.pod_uid):
            pod.meter.read()

    def _on_event(self, group: Group, mask: Mask, name: str) -> None:
        if container := self._containers.get(group.container_id):
            if Mask.ISDIR in mask or name in _MEMBERSHIP_FILES:
                self._on_join(container)
            container.is_stale |= name in _LIMIT_FILES
        elif Mask.ISDIR not in mask:
            if pod := self._pods.get(group.pod_uid):
                pod.meter.is_stale |= name in _LIMIT_FILES
                if name == "cgroup.procs":  # gVisor joins the pod's own cgroup.
                    self._walk(group)
        elif child := group.child(name):
            if Mask.CREATE in mask:
                self._groups[group].add(child)
                self._walk(child)
            elif child in self._groups[group]:
                self._groups[group].remove(child)
                self._remove(child)

    def _on_join(self, container: ContainerMeter) -> None:
        now = clocks.now()
        _, due = self._following.get(container, (now, now))
        self._following[container] = now, min(due, now + _SHORTEST_GAP_NS)
        self.has_news.set()

    def _on_exit(self, container: ContainerMeter) -> None:
        container.is_stale = True
        self._exited.add(container)
        self.has_news.set()

    def _on_link(self, _: Mask, name: str) -> None:
        self._links.forget(name)
        self._has_new_links = True
        self.has_news.set()

    def _on_overflow(self) -> None:
        self._must_walk = True


def _has_forked(group: Group, forked: set[str] | None) -> bool | None:
    """A pod's own cgroup has no container's id in its name, so `forked` says nothing of it."""
    return None if forked is None or group.role is Role.GUEST else group.runtime_id in forked
