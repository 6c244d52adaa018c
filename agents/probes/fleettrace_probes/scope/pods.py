"""Says whose a process is: the namespace's, another pod's, the node's or the kernel's.

A pod's namespace is known only once the kubelet has made a symlink for one of its containers. Until
then, the pod counts as another namespace's.
"""

import contextlib
import itertools
import time
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

from fleettrace_common.linux import cgroups
from fleettrace_common.sources import scoping
from fleettrace_probes import sampling
from fleettrace_probes.containers.names import Links
from fleettrace_probes.processes import Process

_WHILE_STARTING, _OTHERWISE = 0.05, 2.0
"""The seconds between two listings of the symlinks."""
_STARTING = 120.0
"""For so many seconds, a pod without a symlink is expected to get one."""
_MOST_UNNAMED = 500
_MOST_PROCESSES = 16


@dataclass(eq=False, slots=True)
class Owner:
    alias: bytes
    """The name that its tasks get. It is empty if they keep their own."""
    is_pod: bool = False
    oldest: list[tuple[int, int]] = field(default_factory=list)
    """The start time and the pid of a pod's first processes."""

    @property
    def is_own(self) -> bool:
        return self.is_pod and not self.alias


KERNEL = Owner(b"")
NODE = Owner(scoping.NODE_PROGRAMS.encode())
UNPLACED = Owner(scoping.UNPLACED.encode())


class Pods:
    def __init__(self, namespace: str, host_root: Path) -> None:
        self.revision = 0
        """It grows when a pod turns out to be the namespace's, after its tasks were hidden."""
        self._namespace = namespace
        self._links = Links(host_root / "var/log/containers")
        self._listed_at = -_OTHERWISE
        self._by_uid: dict[str, Owner] = {}
        self._unnamed: dict[str, float] = {}
        """When each pod was met that has not had a symlink yet."""
        self._numbers = itertools.count(1)
        self._own_cgroups = sampling.read("/proc/self/cgroup").decode(errors="replace")

    def owner_of(self, process: Process) -> Owner:
        if process.is_kernel_thread:
            return KERNEL
        if not (listing := sampling.read(f"{process.directory}/cgroup")):
            return UNPLACED
        if not (uid := cgroups.of_cgroups(listing.decode(errors="replace"), self._own_cgroups)):
            return NODE
        owner = self._by_uid.get(uid) or self._add(uid)
        if (entry := (process.started_by, process.pid)) not in owner.oldest:
            owner.oldest = sorted([*owner.oldest, entry])[:_MOST_PROCESSES]
        return owner

    def shows(self, process: Process) -> bool:
        return not self.owner_of(process).alias

    def owners(self) -> Iterable[Owner]:
        return self._by_uid.values()

    def refresh(self) -> None:
        """Learn the namespaces of new pods, and forget the pods that are gone."""
        now = time.monotonic()
        is_starting = any(now - it < _STARTING for it in self._unnamed.values())
        if now - self._listed_at < (_WHILE_STARTING if is_starting else _OTHERWISE):
            return
        self._list()
        for uid in self._unnamed.keys() & self._links.by_pod.keys():
            del self._unnamed[uid]
            if self._is_own(uid):
                self._by_uid[uid].alias = b""
                self.revision += 1
        for uid in list(self._unnamed)[:-_MOST_UNNAMED]:
            del self._unnamed[uid]
        for uid in self._by_uid.keys() - self._links.by_pod.keys() - self._unnamed.keys():
            del self._by_uid[uid]

    def _add(self, uid: str) -> Owner:
        if uid not in self._links.by_pod:
            self._list()
        if uid not in self._links.by_pod:
            self._unnamed[uid] = -_STARTING if uid == cgroups.OWN else time.monotonic()
        alias = "" if self._is_own(uid) else scoping.other_pod(next(self._numbers))
        return self._by_uid.setdefault(uid, Owner(alias.encode(), is_pod=True))

    def _is_own(self, uid: str) -> bool:
        return {it.name.namespace for it in self._links.by_pod.get(uid, ())} == {self._namespace}

    def _list(self) -> None:
        self._listed_at = time.monotonic()
        with contextlib.suppress(OSError):  # k8s.containers reports it.
            self._links.refresh()
